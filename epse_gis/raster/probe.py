"""A quick look at a raster: a few windows, never a scan."""

from contextlib import closing

import numpy as np

from epse_gis.arrays import Array
from epse_gis.raster.bands import Source
from epse_gis.raster.grid import Window
from epse_gis.raster.reader import Reader

_SIDE = 128
_WINDOWS_A_SIDE = 5


def probe(source: Source) -> dict[str, Array]:
    """Stored values of valid pixels. The last window is the corner, which a cut-off file lacks."""
    grid = source.grid
    tops, lefts = (
        np.unique(np.linspace(0, max(length - _SIDE, 0), _WINDOWS_A_SIDE).astype(int)).tolist()
        for length in (grid.height, grid.width)
    )
    windows = [
        Window(top, left, _SIDE, _SIDE).overlap(grid.window) for top in tops for left in lefts
    ]
    with closing(Reader(source, grid)) as reader:
        parts = [reader.read(window) for window in windows]
    return {
        band.name: np.concatenate(
            [
                p.stored[band.name].ravel() if p.valid is None else p.stored[band.name][p.valid]
                for p in parts
            ]
        )
        for band in source.bands
    }
