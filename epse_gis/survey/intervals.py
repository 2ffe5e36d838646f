"""The interval that suits each kind of variable. docs/intervals.md gives the formulas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from epse_gis.arrays import Floats
from epse_gis.survey.estimate import Estimate, Values, weighted_estimate
from epse_gis.survey.limits import (
    Cells,
    Margins,
    difference_margins,
    gamma_margins,
    least_part,
    score_margins,
)
from epse_gis.survey.span import Span
from epse_gis.survey.variance import Scope, sum_by

_ROUNDING = 1e-4  # FIA's stored factors can lift a share this far above 1


class Limits(NamedTuple):
    lower: Floats
    upper: Floats
    method: str


class Weighted(NamedTuple):
    scope: Scope
    values: Values


@dataclass(frozen=True)
class Evidence:
    """The plots behind a weighted mean or ratio."""

    own: Weighted
    rival: Weighted | None = None  # the same plots in cross-fitted strata, or in the map's
    ungrouped: Weighted | None = None  # shows better than a small group what a plot can hold
    unseen: Floats | float = 0.0  # the value of one more plot, that the sample may well have missed
    reach: Floats | None = None  # for a recall: 0 on the plots that could hold none of it, else 1
    is_part: bool = False  # as a species is of a plot, so the whole plot is only a last resort

    @cached_property
    def estimate(self) -> Estimate:
        return weighted_estimate(*self.own)

    @property
    def variance(self) -> Floats:
        rival = 0 if self.rival is None else weighted_estimate(*self.rival).se
        return np.maximum(self.estimate.se, rival) ** 2

    def changed(self, change: Callable[[Values], Values]) -> "Evidence":
        sides = self.own, self.rival, self.ungrouped
        own, rival, ungrouped = (s and Weighted(s.scope, change(s.values)) for s in sides)
        assert own is not None
        return Evidence(own, rival, ungrouped, is_part=self.is_part)


class Answer(NamedTuple):
    """Rows x variables, and how to find their limits at a level."""

    estimate: Estimate
    auto: Callable[[float], Limits]

    def limits(self, level: float, interval: str = "auto") -> Limits:
        normal = Limits(*self.estimate.interval(level), "normal")
        return normal if interval == "normal" else self.auto(level)


def direct_answer(evidence: Evidence, span: Span) -> Answer:
    """Of a weighted mean or ratio of the plots' own values."""
    if span.low == span.high or not (span.low == 0 or span.is_change):
        return student_answer(evidence.estimate, _effective_freedom(evidence.own), span, evidence)

    def limits(level: float) -> Limits:
        method = "score" if np.isfinite(span.high) else "gamma"
        if span.is_change:
            margins, method = _change_margins(evidence, span, level), f"paired {method}"
        elif span.is_recall:
            margins = _recall_margins(evidence, level)
        else:
            margins = _margins(evidence, span.high, level)
        return _within(span, evidence.estimate, margins, method)

    return Answer(evidence.estimate, limits)


def student_answer(
    estimate: Estimate, freedom: Floats | int, span: Span, evidence: Evidence | None = None
) -> Answer:
    def limits(level: float) -> Limits:
        se = estimate.se if evidence is None else np.sqrt(evidence.variance)
        margin = _student(freedom, level) * se
        return _within(span, estimate, Margins(margin, margin), "t")

    return Answer(estimate, limits)


def nearest_possible(value: Floats, span: Span) -> Floats:
    """Regression and negative weights can carry an estimate out of its range."""
    nearest = np.clip(value, span.low, span.high)
    return np.where(np.abs(value - nearest) <= _ROUNDING * np.abs(nearest), value, nearest)


def _within(span: Span, estimate: Estimate, margins: Margins, method: str) -> Limits:
    centre = np.where(np.isnan(estimate.se), np.nan, nearest_possible(estimate.value, span))
    lower = np.minimum(np.maximum(centre - margins.below, span.low), centre)
    upper = np.maximum(np.minimum(centre + margins.above, span.high), centre)
    return Limits(lower, upper, method)


def _student(freedom: Floats | int, level: float) -> Floats:
    distinct, back = np.unique(np.maximum(freedom, 1), return_inverse=True)
    return stdtrit(distinct, 0.5 + level / 2)[back].reshape(np.shape(freedom))


def _freedom(side: Weighted) -> Floats:
    """A ratio learns its spread only from the draws in its denominator."""
    scope, (_, bottom) = side
    return scope.freedom if bottom is None else np.minimum(scope.freedom, scope.support(bottom) - 1)


def _effective_freedom(side: Weighted) -> Floats:
    """A few heavy draws in the denominator tell less than their number says."""
    scope, (_, bottom) = side
    if bottom is None:
        return scope.freedom
    draws = scope.calibration.draws
    sizes = sum_by(draws.of_plot, np.abs(scope.calibration.weight[:, None] * bottom))
    first, second = (sum_by(draws.unit * scope.per_unit, sizes**k) for k in (1, 2))
    return np.minimum(scope.freedom, _over(first**2, second) - 1)


def _margins(evidence: Evidence, ceiling: float, level: float) -> Margins:
    """Of a variable from 0 to `ceiling`, which may be infinite."""
    if np.isfinite(ceiling):
        shares = evidence
        if ceiling != 1:
            shares = evidence.changed(lambda v: v._replace(top=v.top / ceiling))
            shares = replace(shares, unseen=evidence.unseen / ceiling)
        return Margins(*(margin * ceiling for margin in _score(shares, level)))
    scope, (_, bottom) = evidence.own
    inflation: Floats | float = 1.0
    if scope.is_linearised or bottom is not None:
        inflation = (_student(_freedom(evidence.own), level) / ndtri(0.5 + level / 2)) ** 2
    size = scope.area if bottom is None else scope.total(bottom)
    usual_weight = scope.total(scope.calibration.weight[:, None]) / scope.area
    plot = _typical(evidence, per_bottom=False) * usual_weight / np.where(size > 0, size, np.nan)
    mean = np.maximum(evidence.estimate.value, 0)
    return gamma_margins(mean, evidence.variance * inflation, plot, level)


def _typical(evidence: Evidence, *, per_bottom: bool) -> Floats:
    """sum w y^2 / sum w y: the value of the plot that a random piece of the total lies on."""

    def of(side: Weighted) -> Floats:
        scope, (top, bottom) = side
        weight, size = np.abs(scope.calibration.weight), top
        if per_bottom and bottom is not None:
            size = top / np.where(bottom > 0, bottom, np.inf)
        unseen = weight.mean() * evidence.unseen
        return _over(weight @ (top * size) + unseen * evidence.unseen, weight @ top + unseen)

    whole = of(evidence.ungrouped or evidence.own)
    if not evidence.is_part:
        return whole
    own = of(evidence.own)
    return np.where(own > 0, own, whole)


def _score(evidence: Evidence, level: float) -> Margins:
    """A ratio is a mean of y / x under the weights w x."""
    scope, (top, bottom) = evidence.own
    bottom = np.ones_like(top) if bottom is None else bottom
    cell, weight = scope.calibration.cell, scope.calibration.weight[:, None]
    row = np.empty(cell.max() + 1, dtype=np.intp)
    row[cell] = scope.row
    size = np.maximum(sum_by(cell, weight * bottom), 0)
    area = _over(size, sum_by(row, size)[row])
    share = np.clip(_over(sum_by(cell, weight * top), size), 0, 1)
    plots = _over(size**2, sum_by(cell, (weight * bottom) ** 2))

    is_binary = ((top == 0) | (top == bottom)).all(axis=0)
    least: Floats | float = 1.0
    if not is_binary.all():
        least = np.where(is_binary, 1, _dispersion(evidence, share[cell], plots[cell]))
    if scope.calibration.tilt is not None:  # the floor knows nothing of what calibration gains
        untilted = replace(scope, calibration=replace(scope.calibration, tilt=None))
        before = weighted_estimate(untilted, evidence.own.values).se ** 2
        least = least * np.where(before > 0, np.minimum(_over(evidence.variance, before), 1), 1)
    binomial = sum_by(row, _over(area**2 * share * (1 - share), plots))
    # A share of 1 less a rounding error has no variance to compare with.
    observed = _over(np.nan_to_num(evidence.variance), np.where(binomial > 1e-14, binomial, 0))
    dispersion = np.maximum(np.maximum(observed, least), 1e-12)

    quantile = ndtri(0.5 + level / 2)
    if scope.is_linearised:
        quantile = _student(_freedom(evidence.own), level)
    if not is_binary.all():  # the floor lends a unit the region's knowledge of the spread
        pooled = _effective_freedom(evidence.own._replace(scope=replace(scope, per_unit=False)))
        quantile = np.where(is_binary, quantile, np.maximum(quantile, _student(pooled, level)))
    return score_margins(Cells(row, area, share, plots / dispersion[row]), quantile)


def _dispersion(evidence: Evidence, share: Floats, plots: Floats) -> Floats:
    """The region's variance within cells, over that of 0/1 values with the same means.

    `share` and `plots` are those of each plot's cell. A cell of one plot tells nothing.
    Where plots lie at 0 or 1, the few between say little, so one typical plot is added.
    """
    scope, (top, bottom) = evidence.own
    bottom = np.ones_like(top) if bottom is None else bottom
    weight = np.abs(scope.calibration.weight[:, None]) * bottom
    weight = _over(weight, weight.sum(axis=0))
    value = np.clip(_over(top, bottom), 0, 1)
    extreme = (weight * ((value == 0) | (value == 1))).sum(axis=0)
    typical = np.minimum(_typical(evidence, per_bottom=True), 1)
    added = _over(extreme, (bottom > 0).sum(axis=0)) * typical
    squares, own = weight * (value - share) ** 2, 1 / np.maximum(plots, 1)
    binomial = weight * share * (1 - share) * (1 - own) + squares * own
    return _over(squares.sum(axis=0) + added * typical, binomial.sum(axis=0) + added)


def _change_margins(evidence: Evidence, span: Span, level: float) -> Margins:
    """Growth is common and small, and felling rare and large: the rarer part may take a stock."""
    top, stock = (evidence.ungrouped or evidence.own).values.top, span.stock
    if evidence.is_part:
        top, stock = evidence.own.values.top, 0.0
    largest = np.maximum(_over((top**2).sum(axis=0), np.abs(top).sum(axis=0)), stock)

    def part(sign: int) -> Evidence:
        own = evidence.changed(lambda v: v._replace(top=np.maximum(sign * v.top, 0)))
        return replace(own, unseen=largest * (sign * np.sign(top).sum(axis=0) <= 0))

    gain, loss = part(1), part(-1)
    a, b, net = gain.estimate.se, loss.estimate.se, evidence.estimate.se
    correlation = np.clip(_over(a**2 + b**2 - net**2, 2 * a * b), -1, 0)
    margins = _margins(gain, span.high, level), _margins(loss, span.high, level)
    return difference_margins(*margins, correlation)


def _recall_margins(evidence: Evidence, level: float) -> Margins:
    """The score interval sees only the strata where the denominator was found. This sees all."""
    hit = evidence.changed(lambda v: Values(v.top, evidence.reach))
    missed = evidence.changed(lambda v: Values(np.asarray(v.bottom) - v.top, evidence.reach))
    (a, of_a), (b, of_b) = ((side.estimate.value, _score(side, level)) for side in (hit, missed))
    value, seen = evidence.estimate.value, _score(evidence, level)
    below = value - least_part(a, of_a.below, b, of_b.above)
    above = 1 - least_part(b, of_b.below, a, of_a.above) - value
    return Margins(np.maximum(below, seen.below), np.maximum(above, seen.above))


def _over(top: Floats, bottom: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
