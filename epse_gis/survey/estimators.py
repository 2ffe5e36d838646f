"""Estimators on a `Design`. Values are one per plot, or plots x variables."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epse_gis.arrays import Floats
from epse_gis.errors import InputError
from epse_gis.survey.design import Design
from epse_gis.survey.regression import assisted_values, greg_values
from epse_gis.survey.variance import ratios, unit_totals, unit_variances


@dataclass(frozen=True)
class Estimate:
    """An estimate and its standard error: numbers, or arrays with one entry per variable."""

    value: Any
    se: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The normal interval of the paper's Result 3."""
        if not 0 < level < 1:
            raise InputError(f"The confidence level must lie between 0 and 1, not {level}.")
        margin = NormalDist().inv_cdf(0.5 + level / 2) * self.se
        return self.value - margin, self.value + margin


def mean(design: Design, y: ArrayLike) -> Estimate:
    """The weighted sample mean or, on a post-stratified design, eqs. (3), (5), (7) and (8)."""
    return _mean_of(design, _matrix(design, y, "y"), like=y)


def total(design: Design, y: ArrayLike) -> Estimate:
    """The mean times the design's area, or times its population where it has no area."""
    size = design._area or design._population
    if size is None:
        raise InputError("A total needs a size: give the design a population or an area.")
    estimate = mean(design, y)
    return Estimate(estimate.value * size, estimate.se * size)


def ratio(design: Design, y: ArrayLike, x: ArrayLike) -> Estimate:
    """Total of y over total of x. The SE is NaN where x is non-zero on only one plot."""
    top, bottom = np.broadcast_arrays(_matrix(design, y, "y"), _matrix(design, x, "x"))
    value, variance = ratios(design._calibration, top, bottom, per_unit=False)
    return _estimate(value[0], variance[0], scalar=np.ndim(y) == np.ndim(x) == 1)


def greg(design: Design, y: ArrayLike, x: ArrayLike, x_means: ArrayLike) -> Estimate:
    """Linear regression estimator of the mean. `x` has no intercept column; one is added."""
    predictors = _matrix(design, x, "x")
    means = _population_means(design, x_means, predictors)
    values = greg_values(design._calibration, _matrix(design, y, "y"), predictors, means)
    return _mean_of(design, values, like=y)


def model_assisted(
    design: Design, y: ArrayLike, predictions: ArrayLike, prediction_mean: ArrayLike
) -> Estimate:
    """Eq. (12): the mean prediction over the population plus the mean residual over the plots."""
    predicted = _matrix(design, predictions, "predictions")
    means = _population_means(design, prediction_mean, predicted)
    values = assisted_values(design._calibration, _matrix(design, y, "y"), predicted, means)
    return _mean_of(design, values, like=y)


def _mean_of(design: Design, values: Floats, like: ArrayLike) -> Estimate:
    calibration = design._calibration
    area = calibration.unit_area[0]
    return _estimate(
        unit_totals(calibration, values)[0] / area,
        unit_variances(calibration, values)[0] / area**2,
        scalar=np.ndim(like) == 1,
    )


def _estimate(value: Floats, variance: Floats, *, scalar: bool) -> Estimate:
    se = np.sqrt(variance)
    return Estimate(float(value[0]), float(se[0])) if scalar else Estimate(value, se)


def _matrix(design: Design, values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.ndim not in (1, 2) or len(array) != design._plots:
        raise InputError(f"{name} needs one row for each of the {design._plots} plots.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has blanks or infinities. Build the design without those plots.")
    return array.reshape(len(array), -1)


def _population_means(design: Design, means: ArrayLike, columns: Floats) -> Floats:
    if design.merged_into:
        raise InputError("Regression estimators take the design from before post_stratify.")
    row = np.asarray(means, dtype=float).reshape(1, -1)
    if row.shape[1] != columns.shape[1] or not np.isfinite(row).all():
        raise InputError(f"Give one finite population mean per column: {columns.shape[1]} in all.")
    return row
