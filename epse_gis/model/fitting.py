"""From a recipe and training plots to a model, and to predictions that never saw their plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epse_gis.arrays import Array, BandValues, Floats
from epse_gis.errors import InputError, collect_warnings
from epse_gis.model.columns import Columns
from epse_gis.model.families import check_response
from epse_gis.model.formula import Formula
from epse_gis.model.glm import Glm, fit_glm, fit_ratio, known_glm
from epse_gis.model.learners import Learner, fit_learner

FOLDS = 10

# The cross-fitted SE over the plain one: enough by itself, or enough with a second witness.
_CLEAR_EXCESS, _SLIGHT_EXCESS = 1.2, 1.05
_RESIDUAL_EXCESS = 1.1

Model = Glm | Learner


@dataclass(frozen=True)
class Recipe:
    formula: Formula
    family: str
    learner: Any = "glm"
    penalty: float = 0.0
    seed: int = 0
    coefficients: dict[str, float] | None = None

    @property
    def is_glm(self) -> bool:
        return isinstance(self.learner, str) and self.learner == "glm"


@dataclass(frozen=True)
class Training:
    """Plots with imagery. A NaN response keeps a plot out of the fit, but it is still predicted."""

    bands: BandValues
    response: Floats
    weights: Floats
    clusters: Array | None = None

    def take(self, rows: Array) -> "Training":
        bands = {name: values[rows] for name, values in self.bands.items()}
        return Training(bands, self.response[rows], self.weights[rows])


def fit(recipe: Recipe, training: Training) -> Model:
    formula = recipe.formula
    if recipe.coefficients is not None:
        intercept = formula.intercept and recipe.family != "ratio"
        columns = Columns.learn(formula, training.bands)
        return known_glm(columns, recipe.family, intercept, recipe.coefficients)
    training = training.take(~np.isnan(training.response))
    response, weights = training.response, training.weights
    if len(response) < 2:
        raise InputError(
            f"Fewer than two plots have both imagery and a value of '{formula.response}', so no "
            "model can be fitted. Run 'epse check' to see where the plots fall."
        )
    check_response(recipe.family, formula.response, response)
    columns = Columns.learn(formula, training.bands, every_level=not recipe.is_glm)
    matrix = columns.matrix(training.bands)
    if not recipe.is_glm:
        return fit_learner(recipe.learner, columns, matrix, response, weights, recipe.seed)
    if recipe.family == "ratio":
        return fit_ratio(columns, matrix, response, weights)
    return fit_glm(
        columns,
        matrix,
        response,
        weights,
        family=recipe.family,
        intercept=formula.intercept,
        penalty=recipe.penalty,
    )


def cross_fit(recipe: Recipe, training: Training) -> Floats:
    """Each plot's prediction from a model fitted without its fold. Clusters stay together."""
    size = len(training.response)
    draw = np.arange(size)
    if training.clusters is not None:
        draw = np.unique(training.clusters, return_inverse=True)[1]
    fold = (np.random.default_rng(recipe.seed).permutation(draw.max() + 1) % FOLDS)[draw]
    predictions = np.empty(size)
    # The full model has given the warnings already; ten near copies would only bury them.
    with collect_warnings():
        for held_out in np.unique(fold):
            inside = fold == held_out
            rest = training.take(~inside)
            known = rest.response[~np.isnan(rest.response)]
            if len(known) and np.ptp(known) == 0:
                predictions[inside] = known[0]
                continue
            try:
                predictions[inside] = fit(recipe, rest).predict(training.take(inside).bands)
            except InputError as error:
                raise InputError(f"Cross-fitting leaves too few plots in a fold. {error}") from None
    return predictions


def looks_overfitted(
    plain_se: float, cross_fitted_se: float, response: Floats, fitted: Floats, held_out: Floats
) -> bool:
    """A few plots that cross a break make the ratio of the SEs noisy. Residuals are steadier."""
    with np.errstate(over="ignore"):
        seen, unseen = (np.sqrt(np.nanmean((response - p) ** 2)) for p in (fitted, held_out))
    excess = _SLIGHT_EXCESS if unseen > _RESIDUAL_EXCESS * seen else _CLEAR_EXCESS
    return cross_fitted_se > excess * plain_se
