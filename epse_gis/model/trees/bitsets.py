"""Send 512 pixels down a tree at once, as sets of one bit a pixel.

A value is replaced by its rank among the limits of its column. The pixels on the right of a
split are those of at least some rank. With ranks written in two digits, a coarse and a fine one,
that set follows from three of a small table: some 2 sqrt(n) sets serve a column with n limits.

Number a tree's leaves from left to right. A split parts a run of them in two. The pixels in its
right part or later are those past the whole run, and those that reach the run and go right. So a
split costs a few vector instructions, whatever the pixels do, and no branch is ever mispredicted.
"""

from typing import NamedTuple

import numpy as np

from epse_gis.arrays import Array, Floats
from epse_gis.model.trees import loops
from epse_gis.model.trees.lanes import aligned
from epse_gis.model.trees.layout import Layout
from epse_gis.model.trees.loops import BLOCK, LANES, WORD_BITS

MOST_LEAVES = 2**WORD_BITS
_CELLS_PER_LIMIT, _MOST_CELLS = 8, 2**16


class _Ruler(NamedTuple):
    """The arguments of `loops.rank` for one column."""

    low: float
    scale: float
    cells: Array
    steps: int
    limits: Floats


class BitSets:
    def __init__(self, layout: Layout) -> None:
        self._trees, self._values = layout.trees, layout.values
        self._rulers: dict[int, _Ruler] = {}
        self._splits = np.empty((len(layout.limits), 5), np.uint32)
        self._splits[:, :3] = layout.spans * LANES
        digits, end = [], 0
        for column in np.unique(layout.columns).tolist():
            own = np.flatnonzero(layout.columns == column)
            limits, position = np.unique(layout.limits[own], return_inverse=True)
            self._rulers[column] = _ruler(limits)
            shift = len(limits).bit_length() // 2
            fine, coarse = end, end + (LANES << shift)
            end = coarse + LANES * ((len(limits) >> shift) + 2)
            digits.append((fine, coarse, end, shift))
            high, low = np.divmod(position + 1, 1 << shift)
            self._splits[own, 3], self._splits[own, 4] = coarse + LANES * high, fine + LANES * low
        self._digits, self._marks = np.array(digits, np.int64).reshape(-1, 4), end

    def prepare(self, matrix: Floats) -> Array:
        """Columns in use x pixels."""
        ranks = np.empty((len(self._rulers), len(matrix)), np.uint32)
        for out, (column, ruler) in zip(ranks, self._rulers.items(), strict=True):
            loops.rank(np.ascontiguousarray(matrix[:, column]), *ruler, out)
        return ranks

    def keep(self, ranks: Array, pixels: Array) -> Array:
        return ranks.take(pixels, axis=1)

    def add(self, ranks: Array, trees: slice, sums: Floats) -> None:
        sizes = self._marks, (self._trees[:, 2].max() + 1) * LANES, BLOCK
        tables = self._digits, self._splits, self._trees[trees], self._values
        loops.add_by_bit_sets(ranks, *tables, sums, *(aligned(n, np.uint16) for n in sizes))


def _ruler(limits: Floats) -> _Ruler:
    count = min(_CELLS_PER_LIMIT * len(limits), _MOST_CELLS)
    low, span = float(limits[0]), float(limits[-1]) - float(limits[0])
    scale = (count - 1) / span if 1e-300 < span < np.inf else 1.0
    # The loop itself puts the limits in their cells, so that they are rounded as pixels are.
    cells = np.empty(len(limits), np.uint32)
    loops.rank(limits, low, scale, np.arange(count, dtype=np.uint32), 0, limits, cells)
    held = np.bincount(cells, minlength=count)
    steps = int(held.max()).bit_length()
    padded = np.r_[limits, np.full(1 << steps, np.inf, limits.dtype)]
    return _Ruler(low, scale, (np.cumsum(held) - held).astype(np.uint32), steps, padded)
