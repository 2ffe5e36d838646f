"""From stratum areas and placed plots to the tables of a result. No rasters here."""
