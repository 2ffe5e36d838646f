"""The grid, the band stack, zones, pixel areas, the chunked scan and the GeoTIFF writer."""
