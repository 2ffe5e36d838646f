"""Walk pixels down a tree without branches: for trees too large for bit sets, or many columns."""

import numpy as np

from epse_gis.arrays import Array, Floats
from epse_gis.model.trees import loops
from epse_gis.model.trees.layout import Layout

_BLOCK = 4096  # pixels that take one tree while it is in the cache


class Walk:
    def __init__(self, layout: Layout) -> None:
        self._trees, self._values, self._limits = layout.trees, layout.values, layout.limits
        self._links = np.c_[layout.children, layout.columns].astype(np.uint32)

    def prepare(self, matrix: Floats) -> Array:
        return np.ascontiguousarray(matrix)

    def keep(self, matrix: Array, pixels: Array) -> Array:
        return matrix.take(pixels, axis=0)

    def add(self, matrix: Array, trees: slice, sums: Floats) -> None:
        tables = self._limits, self._links, self._trees[trees], self._values
        loops.add_by_walking(matrix, *tables, sums, *np.empty((2, _BLOCK), np.uint32))
