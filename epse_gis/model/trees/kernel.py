"""Sum an ensemble's trees by the faster method, and stop once a pixel's stratum is certain."""

import numpy as np

from epse_gis.arrays import Array, Bools, Floats
from epse_gis.model.families import largest_at_most
from epse_gis.model.trees import loops
from epse_gis.model.trees.bitsets import MOST_LEAVES, BitSets
from epse_gis.model.trees.ensemble import Ensemble
from epse_gis.model.trees.lanes import aligned
from epse_gis.model.trees.layout import Layout, lay_out
from epse_gis.model.trees.walk import Walk

# Nanoseconds a pixel, on a processor with AVX-512. Only their ratios matter, and only for speed.
_SPLIT, _STEP, _LEAF, _RANK, _MARK = 0.008, 1.5, 0.4, 3.0, 2.0
# Look for settled pixels when the trees to come can move a sum by these shares of a stratum.
_STOP_SHARES = (0.7, 0.35)
_ROUNDING = 1e-9  # of the largest sum: far more than adding a million trees can lose
_HUGE = 1e300


class Kernel:
    """Threads may share it."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, layout = ensemble, lay_out(ensemble.trees)
        self._outputs, self._trees = len(ensemble.start), len(ensemble.trees)
        self._start = np.zeros(max(self._outputs, layout.values.shape[1]))
        self._start[: self._outputs] = ensemble.start
        columns = len(np.unique(layout.columns))
        by_sets, by_walk = _SPLIT * len(layout.limits), _STEP * layout.depth
        if (
            layout.trees[:, 2].max() <= MOST_LEAVES
            and by_sets + (_RANK + _MARK) * columns < by_walk
        ):
            self.method: BitSets | Walk = BitSets(layout)
        else:
            self.method = Walk(layout)
        tree_cost = min(by_sets, by_walk) / self._trees + _LEAF
        # A stop sorts the pixels out and marks them anew. It must be able to save twice that.
        self._fewest_spared = 2 * (_MARK + 1) * (columns + self._outputs + 1) / tree_cost
        self._least, self._most = _still_to_come(layout, self._outputs)
        self._slack = _ROUNDING * (
            np.abs(self._start).max() + self._trees * np.abs(layout.values).max()
        )
        self._cuts: dict[tuple[float, ...], Floats] = {}

    def sums(self, matrix: Floats) -> Floats:
        """Pixels x outputs, from pixels x columns, which must all be finite."""
        return self._sums(matrix, [], None)

    def sums_between(self, matrix: Floats, breaks: tuple[float, ...]) -> Floats:
        """Sums that may be unfinished, but whose prediction lies between the same two breaks."""
        if breaks not in self._cuts:
            self._cuts[breaks] = np.array([largest_at_most(self._number, b, _HUGE) for b in breaks])
        return self._sums_between_cuts(matrix, self._cuts[breaks])

    def sums_to_win(self, matrix: Floats) -> Floats:
        """Sums that may be unfinished, but have the same winner."""
        if self._outputs == 1:
            return self._sums_between_cuts(matrix, np.zeros(1))
        return self._sums(matrix, self._stops((self._most[0] - self._least[0]).max() / 2), None)

    def _number(self, sums: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.ensemble.finish(sums[:, None])

    def _sums_between_cuts(self, matrix: Floats, cuts: Floats) -> Floats:
        low, high = self._start[0] + self._least[0, 0], self._start[0] + self._most[0, 0]
        widest = np.diff(np.r_[low, cuts.clip(low, high), high]).max()
        return self._sums(matrix, self._stops(widest), cuts)

    def _stops(self, width: float) -> list[int]:
        reach = (self._most - self._least).max(axis=1)
        stops = {int(np.count_nonzero(reach > share * width)) for share in _STOP_SHARES}
        return sorted(stop for stop in stops if 0 < stop < self._trees - self._fewest_spared)

    def _sums(self, matrix: Floats, stops: list[int], cuts: Floats | None) -> Floats:
        sums = self._from(0, stops, cuts, self.method.prepare(matrix), self._begun(len(matrix)))
        return sums[:, : self._outputs]

    def _begun(self, pixels: int) -> Floats:
        sums = aligned(pixels * len(self._start), np.float64).reshape(-1, len(self._start))
        sums[:] = self._start
        return sums

    def _from(
        self, tree: int, stops: list[int], cuts: Floats | None, prepared: Array, sums: Floats
    ) -> Floats:
        """Add the trees from this one on. A settled pixel gets the least that it could reach."""
        stop = stops[0] if stops else self._trees
        self.method.add(prepared, slice(tree, stop), sums)
        if stops:
            pixels = np.flatnonzero(self._is_open(sums, stop, cuts))
            unsettled = sums.take(pixels, axis=0)
            sums[:, : self._outputs] += self._least[stop]
            prepared = self.method.keep(prepared, pixels)
            sums[pixels] = self._from(stop, stops[1:], cuts, prepared, unsettled)
        return sums

    def _is_open(self, sums: Floats, stop: int, cuts: Floats | None) -> Bools:
        least, most = self._least[stop] - self._slack, self._most[stop] + self._slack
        is_open = np.zeros(len(sums), bool)
        if cuts is None:
            loops.find_open_races(sums, least, most, is_open)
            return is_open
        for cut in cuts:
            is_open |= (sums[:, 0] >= cut - most[0]) & (sums[:, 0] <= cut - least[0])
        return is_open


def _still_to_come(layout: Layout, outputs: int) -> Floats:
    """The least and the most that the trees from each one on can add: 2 x trees x outputs."""
    first_leaf, output = layout.trees[:, 1], layout.trees[:, 3]
    width = min(layout.values.shape[1], outputs)
    where = np.arange(len(output))[:, None], output[:, None] + np.arange(width)
    extremes = np.zeros((2, len(output), outputs))
    for own, extreme in zip(extremes, (np.minimum, np.maximum), strict=True):
        own[where] = extreme.reduceat(layout.values[:, :width], first_leaf)
    return extremes[:, ::-1].cumsum(axis=1)[:, ::-1]
