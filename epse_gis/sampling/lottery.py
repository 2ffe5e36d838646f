"""A random ticket for every pixel. The lowest tickets of a stratum are its sample.

A ticket depends on the seed and the pixel alone, so chunks and workers change nothing. The few
tickets below `cut` are dealt out beforehand, and the scan that counts the strata looks those
pixels up on its way. Only a stratum that holds too few of them needs a second pass.

Dividing a ticket by its pixel's area draws in proportion to area: this is the sequential Poisson
sampling of Ohlsson (1998).
"""

import math
from dataclasses import dataclass

import numpy as np

from epse_gis.arrays import Array, Floats, Ints
from epse_gis.raster.grid import Window
from epse_gis.region.area import PixelAreas

LOW_TICKETS = 2**16
_GAPS, _TICKETS, ORDER, START = range(4)  # independent streams
_STEP = np.uint64(0x9E3779B97F4A7C15)


def uniform(seed: int, stream: int, numbers: Array) -> Floats:
    """SplitMix64 at these positions. Unlike NumPy's generators, it never changes."""
    start = _mixed(np.array([4 * seed + stream + 1], dtype=np.uint64) * _STEP)
    return ((_mixed(numbers.astype(np.uint64) * _STEP + start) >> np.uint64(12)) + 0.5) / 2**52


def _mixed(state: Array) -> Array:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@dataclass(frozen=True)
class Lottery:
    """Pixels are numbered row by row within `window`."""

    seed: int
    window: Window
    areas: PixelAreas

    @property
    def cut(self) -> float:
        return min(LOW_TICKETS / self.window.size, 1.0)

    @property
    def largest_area(self) -> float:
        nodes = self.areas.node_areas
        return self.areas.typical if nodes is None else float(nodes.max())

    def numbers(self, rows: Ints, cols: Ints) -> Ints:
        return (rows - self.window.row) * self.window.width + (cols - self.window.col)

    def places(self, numbers: Ints) -> tuple[Ints, Ints]:
        rows, cols = np.divmod(numbers, self.window.width)
        return rows + self.window.row, cols + self.window.col

    def low_pixels(self) -> Ints:
        """Each pixel is one of them with the chance `cut`, so the gaps between are geometric."""
        if self.cut == 1:
            return np.arange(self.window.size)
        draws = np.arange(LOW_TICKETS + 12 * math.isqrt(LOW_TICKETS) + 30)  # ample for any seed
        gaps = np.log(uniform(self.seed, _GAPS, draws)) // math.log1p(-self.cut)
        numbers = np.cumsum(gaps.astype(np.int64) + 1) - 1
        return numbers[numbers < self.window.size]

    def tickets(self, numbers: Ints, *, are_low: bool) -> Floats:
        """Over each pixel's share of the largest area. All below `cut` belong to low pixels."""
        chance = uniform(self.seed, _TICKETS, numbers)
        tickets = chance * self.cut if are_low else self.cut + chance * (1 - self.cut)
        if self.areas.is_nominal:
            return tickets
        return tickets / np.maximum(self.area_at(numbers) / self.largest_area, 1e-12)

    def area_at(self, numbers: Ints) -> Floats:
        """In square metres: `PixelAreas.of`, at scattered pixels."""
        areas, (rows, cols) = self.areas, self.places(numbers)
        if areas.node_areas is None or areas.node_rows is None or areas.node_cols is None:
            return np.full(len(numbers), areas.typical)
        found = np.zeros(len(numbers))
        for row, row_share in _neighbours(areas.node_rows, rows):
            for col, col_share in _neighbours(areas.node_cols, cols):
                found += areas.node_areas[row, col] * row_share * col_share
        return found


def _neighbours(nodes: Floats, at: Ints) -> list[tuple[Ints, Floats]]:
    share, whole = np.modf(np.interp(at, nodes, np.arange(len(nodes))))
    before = whole.astype(np.int64)
    return [(before, 1 - share), (np.minimum(before + 1, len(nodes) - 1), share)]
