"""Walk pixels down a tree without branches: for trees too large for bit sets, or many columns."""

import numpy as np

from epse_gis.arrays import Array, Floats
from epse_gis.model.trees import loops
from epse_gis.model.trees.layout import Layout, in_batches

_BLOCK = 4096  # pixels that take one tree while it is in the cache


class Walk:
    def __init__(self, layout: Layout) -> None:
        self._trees, self._values, self._limits = layout.trees, layout.values, layout.limits
        self._links = np.c_[layout.children, layout.columns].astype(np.uint32)

    def prepare(self, matrix: Floats, part: slice) -> Array:
        return np.ascontiguousarray(matrix[part])

    def keep(self, matrix: Array, pixels: Array) -> Array:
        return matrix.take(pixels, axis=0)

    def add(self, matrix: Array, trees: slice, sums: Floats) -> None:
        batches = in_batches(self._trees[trees], self._values)
        work = np.empty(_BLOCK, np.uint32), np.empty((loops.BATCH, _BLOCK), np.uint32)
        loops.add_by_walking(matrix, self._limits, self._links, batches, self._values, sums, *work)
