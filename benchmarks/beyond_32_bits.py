"""One run on more than 2^32 pixels, checked exactly: `python benchmarks/beyond_32_bits.py`.

A VRT repeats one scene 17 x 17 times, so the true counts are 289 times those of the scene. One
stratum alone passes 2^32. Needs 7 GB of disk and a few minutes.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from inputs import CRS, TRANSFORM, scene

import epse_gis

SIDE, REPEATS = 4096, 17


def write_mosaic(path):
    size = f'xSize="{SIDE}" ySize="{SIDE}"'
    sources = "".join(
        '<SimpleSource><SourceFilename relativeToVRT="1">red.tif</SourceFilename>'
        f'<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
        f'<DstRect xOff="{across * SIDE}" yOff="{down * SIDE}" {size}/></SimpleSource>'
        for down, across in np.ndindex(REPEATS, REPEATS)
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{SIDE * REPEATS}" rasterYSize="{SIDE * REPEATS}">'
        f"<SRS>{CRS}</SRS><GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="UInt16" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )


def main(folder):
    scene(folder, SIDE)
    write_mosaic(folder / "mosaic.vrt")
    start = time.perf_counter()
    result = epse_gis.run(
        raster={"red": folder / "mosaic.vrt"},
        plots=folder / "plots.csv",
        plots_crs=CRS,
        model="forest ~ red",
        breaks=[0.92, 0.95],
        out=folder / "out",
    )
    seconds = time.perf_counter() - start

    with rasterio.open(folder / "red.tif") as dataset:
        linear = result.coefficients["Intercept"] + result.coefficients["red"] * dataset.read(1)
    expected = (np.searchsorted(result.breaks, 1 / (1 + np.exp(-linear))) + 1).astype(np.uint8)
    counts = np.bincount(expected.ravel())[1:] * REPEATS**2
    assert counts.max() > 2**32
    assert pd.read_csv(folder / "out" / "strata.csv")["pixels"].tolist() == counts.tolist()
    with rasterio.open(folder / "out" / "strata.tif") as written:
        assert written.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        for down, across in np.ndindex(REPEATS, REPEATS):
            window = tuple((k * SIDE, (k + 1) * SIDE) for k in (down, across))
            assert (written.read(1, window=window) == expected).all()
        overview = written.read(1, out_shape=(REPEATS * 64, REPEATS * 64))
        assert (overview == np.tile(expected[::64, ::64], (REPEATS, REPEATS))).all()
    print(
        f"{counts.sum():,} pixels in {seconds:.0f} s. Counts {counts.tolist()}: exact, as is the "
        "map."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
