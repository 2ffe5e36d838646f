"""Add plots and dates to a scene: `python tree_inputs.py SCENE FOLDER PLOTS DATES`."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from inputs import BANDS, PATCH, TRANSFORM
from scipy.special import expit

from epse_gis.simulation.landscape import texture


def study(scene, folder, plots, dates):
    with rasterio.open(scene / "red.tif") as band:
        side = band.width
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(1)
    canopy = expit(2.5 * texture(rng, (PATCH, PATCH), 150, 1.0))  # the scene's own
    row, column = rng.integers(0, side, (2, plots))
    x, y = rasterio.transform.xy(TRANSFORM, row, column)
    forest = rng.binomial(1, canopy[row % PATCH, column % PATCH])
    for name in BANDS:
        (folder / f"{name}.tif").unlink(missing_ok=True)
        os.link(scene / f"{name}.tif", folder / f"{name}.tif")
        for date in range(1, dates):
            another_date(rng, scene / f"{name}.tif", folder / f"{name}_{date}.tif")
    table = pd.DataFrame({"x": x, "y": y, "forest": forest})
    table.to_csv(folder / "plots.csv", index_label="id")
    return folder


def another_date(rng, first, path):
    """Brighter or darker, with noise of its own."""
    with rasterio.open(first) as source, rasterio.open(path, "w", **source.profile) as copy:
        gain = rng.uniform(0.8, 1.2)
        for _, window in source.block_windows():
            values = source.read(window=window) * gain
            copy.write(
                values.astype("uint16") + rng.integers(0, 200, values.shape, "uint16"),
                window=window,
            )


if __name__ == "__main__":
    study(*map(Path, sys.argv[1:3]), *map(int, sys.argv[3:]))
