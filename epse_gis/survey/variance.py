"""Totals and the one variance routine. Values are plots x variables; results units x variables."""

import numpy as np

from epse_gis.arrays import Floats, Ints
from epse_gis.survey.calibration import Calibration


def sum_by(index: Ints, values: Floats) -> Floats:
    """Sum the rows of `values` that share an index."""
    rows, columns = int(index.max()) + 1, values.shape[1]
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


def unit_totals(calibration: Calibration, values: Floats) -> Floats:
    return sum_by(calibration.unit, values * calibration.weight[:, None])


def unit_variances(calibration: Calibration, values: Floats) -> Floats:
    """Variance of each unit's total: eqs. (13) and (14), FIA's, or the linearised one.

    All three are a weighted sum of squared residuals from the cell means. They differ only in
    what counts as a draw and in its coefficient.
    """
    draws, weight = calibration.draws, calibration.weight
    scores: Floats = centred(values, calibration.cell, weight) * weight[:, None]
    if draws.group is not calibration.cell:  # else each plot is a draw, and centred already
        scores = sum_by(draws.of_plot, scores)
        scores = centred(scores, draws.group, np.ones(len(scores)))
    return sum_by(draws.unit, scores**2 * draws.coefficient[:, None])


def ratios(
    calibration: Calibration, top: Floats, bottom: Floats, *, per_unit: bool
) -> tuple[Floats, Floats]:
    """Ratios of totals and their variances, for each unit or in one row for all units together.

    The variance of the total of y - R x is v(Y) + R^2 v(X) - 2 R cov(X, Y), without the
    cancellation. It is NaN where the denominator rests on one plot: that would give a false 0.
    """
    row = calibration.unit if per_unit else np.zeros_like(calibration.unit)
    weight = calibration.weight[:, None]
    denominator = sum_by(row, bottom * weight)
    denominator[denominator == 0] = np.nan
    value = sum_by(row, top * weight) / denominator
    variance = unit_variances(calibration, top - np.nan_to_num(value)[row] * bottom)
    if not per_unit:
        variance = variance.sum(axis=0, keepdims=True)
    variance[supporting_draws(calibration, bottom, per_unit=per_unit) < 2] = np.nan
    return value, variance / denominator**2


def supporting_draws(calibration: Calibration, values: Floats, *, per_unit: bool) -> Floats:
    """How many plots, or clusters, have a value other than zero."""
    draws = calibration.draws
    present = (sum_by(draws.of_plot, np.abs(values)) > 0).astype(float)
    return sum_by(draws.unit if per_unit else np.zeros_like(draws.unit), present)
