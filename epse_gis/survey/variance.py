"""Totals and the one variance routine. Values are plots x variables; results rows x variables."""

from dataclasses import dataclass

import numpy as np

from epse_gis.arrays import Floats, Ints
from epse_gis.survey.calibration import Calibration, Tilt

_MANY_VALUES = 2**17


def sum_by(index: Ints, values: Floats) -> Floats:
    """Sum the rows of `values` that share an index."""
    rows, columns = int(index.max()) + 1, values.shape[1]
    if values.size >= _MANY_VALUES:  # the same sums in the same order, in a fifth of the time
        from scipy.sparse import csc_array

        starts = np.arange(len(index) + 1)
        return csc_array((np.ones(len(index)), index, starts), (rows, len(index))) @ values
    flat = (index[:, None] * columns + np.arange(columns)).ravel()
    sums = np.bincount(flat, values.ravel(), rows * columns)
    return sums.astype(float, copy=False).reshape(rows, columns)


def centred(values: Floats, index: Ints, weight: Floats) -> Floats:
    """Values less the weighted mean of their group."""
    # Subtracting a member first keeps a constant at exactly zero, and 1e9 + noise accurate.
    member = np.empty(int(index.max()) + 1, dtype=np.intp)
    member[index] = np.arange(len(index))
    shifted = values - values[member[index]]
    means = sum_by(index, shifted * weight[:, None]) / np.bincount(index, weight)[:, None]
    return shifted - means[index]


@dataclass(frozen=True)
class Scope:
    """A calibration, estimated in a row for each unit or in one row for all units together."""

    calibration: Calibration
    per_unit: bool

    @property
    def row(self) -> Ints:
        """Of each plot."""
        return self.calibration.unit * self.per_unit

    @property
    def area(self) -> Floats:
        return self._joined(self.calibration.unit_area[:, None])

    @property
    def is_linearised(self) -> bool:
        return self.calibration.draws.group is not self.calibration.cell

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom of a variance: the draws, less the means and slopes fitted."""
        draws, tilt = self.calibration.draws, self.calibration.tilt
        each = 1 - 1 / np.bincount(draws.group)[draws.group, None]
        slopes = 0 if tilt is None or self.per_unit else tilt.columns.shape[1]
        return np.round(self._joined(sum_by(draws.unit, each))) - slopes

    def total(self, values: Floats) -> Floats:
        calibration = self.calibration
        return self._joined(sum_by(calibration.unit, values * calibration.weight[:, None]))

    def variance(self, values: Floats) -> Floats:
        """Of the total: eqs. (13) and (14), FIA's, or the linearised one.

        All three are a weighted sum of squared residuals from the cell means. They differ only in
        what counts as a draw and in its coefficient.
        """
        draws, cell, weight = self.calibration.draws, self.calibration.cell, self.calibration.weight
        if self.calibration.tilt is not None:
            return self._tilted_variance(values, self.calibration.tilt)
        scores: Floats = centred(values, cell, weight) * weight[:, None]
        if self.is_linearised:  # else each plot is a draw, and centred already
            scores = sum_by(draws.of_plot, scores)
            scores = centred(scores, draws.group, np.ones(len(scores)))
        return self._joined(sum_by(draws.unit, scores**2 * draws.coefficient[:, None]))

    def support(self, values: Floats) -> Floats:
        """How many plots, or clusters, have a value other than zero."""
        draws = self.calibration.draws
        return self._joined(sum_by(draws.unit, (sum_by(draws.of_plot, np.abs(values)) > 0) * 1.0))

    def _tilted_variance(self, values: Floats, tilt: Tilt) -> Floats:
        """A unit's total is the region's total of a variable that is 0 in all other units.

        So each unit has slopes of its own, and residuals outside itself too.
        """
        calibration, row = self.calibration, self.row
        factor = (calibration.draws.coefficient * calibration.weight**2)[:, None]
        values = centred(values, calibration.cell, tilt.base)
        slopes = [sum_by(row, values * (tilt.base * x)[:, None]) for x in tilt.columns.T]
        fit = np.zeros_like(values)
        for slope, column in zip(slopes, tilt.columns.T, strict=True):
            fit += slope[row] * column[:, None]
        inside = sum_by(row, factor * (values - fit) ** 2)
        if not self.per_unit:
            return inside
        everywhere = np.einsum("iuv,ij,juv->uv", slopes, tilt.moments, slopes, optimize=True)
        return inside + np.maximum(everywhere - sum_by(row, factor * fit**2), 0)

    def _joined(self, by_unit: Floats) -> Floats:
        return by_unit if self.per_unit else by_unit.sum(axis=0, keepdims=True)
