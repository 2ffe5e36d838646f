"""Share plots among strata, in proportion to a claim and between bounds. Arrays only."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epse_gis.arrays import Array, Floats, Ints

_NO_CLAIM = 1e-12  # of the largest. Such a stratum gets plots only once the others are full
_HALVINGS = 64


@dataclass(frozen=True)
class Allocator:
    """n_h = clip(k x claim_h, least_h, most_h). The larger k, the larger the sample."""

    claims: Floats
    least: Ints
    most: Ints

    @classmethod
    def of(cls, claims: Floats, least: Ints, most: Ints) -> "Allocator":
        return cls(np.maximum(claims / claims.max(), _NO_CLAIM), least, most)

    def unrounded(self, is_enough: Callable[[Floats], bool]) -> Floats:
        """The smallest allocation in fractions of plots that is enough, or else the largest."""

        def at(k: float) -> Floats:
            return np.clip(k * self.claims, self.least, self.most)

        return at(self._turning_point(lambda k: is_enough(at(k)))[1])

    def whole(self, size: int) -> Ints:
        """Each next plot goes to the stratum with the largest claim / sqrt(n (n + 1)).

        Under Neyman's claims no whole allocation has a smaller variance (Wright 2012). A larger
        size never takes a plot from a stratum, as rounding by largest remainders can.
        """

        def at(k: float) -> Ints:
            plots = np.ceil(np.hypot(0.5, k * self.claims) - 0.5)
            return np.clip(plots, self.least, self.most).astype(np.int64)

        plots, more = map(at, self._turning_point(lambda k: at(k).sum() > size))
        tied = np.flatnonzero(more > plots)
        plots[tied[: size - plots.sum()]] += 1
        return plots

    def _turning_point(self, holds: Callable[[float], bool]) -> tuple[float, float]:
        """The k just before and just after `holds` comes true."""
        low, high = 1e-9, 2 * float((self.most / self.claims).max())
        for _ in range(_HALVINGS):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if holds(middle) else (middle, high)
        return low, high


def standard_error(shares: Floats, sd: Floats, plots: Array, pixels: Array) -> float:
    """Of a stratified mean: the root of sum W^2 S^2 (1/n - 1/N). N is 0 where it is unknown."""
    finite = np.divide(1, pixels, out=np.zeros(len(pixels)), where=pixels > 0)
    return math.sqrt((shares * sd) ** 2 @ np.maximum(1 / plots - finite, 0))
