"""Fit the model to the plots' band values, and choose the breaks."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from epse_gis.arrays import BandValues, Bools, Floats, Ints, Labels
from epse_gis.errors import InputError, collect_warnings, warn
from epse_gis.estimation.measures import without_blanks
from epse_gis.model.breaks import choose_breaks, default_strata
from epse_gis.model.classes import MapClass, Multinomial
from epse_gis.model.columns import defined
from epse_gis.model.crossfit import Folds, fit_folds, pixel_draws
from epse_gis.model.families import check_breaks, default_family
from epse_gis.model.fitting import Model, Recipe, Training, fit
from epse_gis.model.formula import Formula
from epse_gis.model.glm import Glm
from epse_gis.model.rule import Rule
from epse_gis.plots.inventory import Inventory
from epse_gis.raster.stack import Stack
from epse_gis.scan.canvas import LATTICE_POINTS
from epse_gis.scan.extraction import Extracted, Points
from epse_gis.scan.runners import worker_count
from epse_gis.settings.schema import ModelOptions, Settings
from epse_gis.stages.classing import map_classes
from epse_gis.stages.inputs import Study
from epse_gis.survey.frame import USED
from epse_gis.tables.counts import positions


@dataclass(frozen=True)
class Fitted:
    """The rule, and per plot with imagery what it was fitted to and what it predicts."""

    recipe: Recipe
    rule: Rule
    rows: Ints
    training: Training
    predictions: Floats
    folds: Folds | None
    is_cross_fitted: bool

    @property
    def held_out(self) -> Floats | None:
        """Predictions from models that did not see the plot."""
        return None if self.folds is None else self.folds.predictions

    @property
    def coefficients(self) -> dict[str, float]:
        model = self.rule.model
        if isinstance(model, Multinomial):
            return model.coefficients([each.name for each in self.rule.classes])
        return model.coefficients if isinstance(model, Glm) else {}


def load_response(options: ModelOptions, formula: Formula, inventory: Inventory) -> Floats:
    """Known coefficients need no response."""
    if options.coefficients is not None and not inventory.has(formula.response):
        return np.full(len(inventory), np.nan)
    return inventory.response(formula.response)


def model_bands(options: ModelOptions, study: Study) -> list[str]:
    """Also tries the response: a misspelt one should not wait for a whole pass."""
    if options.model is None:
        return []
    formula = Formula.parse(options.model)
    with collect_warnings() if study.class_column else nullcontext():  # of unused plots too
        _response(options, formula, study, np.arange(len(study.inventory)))
    return formula.bands


def _response(
    options: ModelOptions, formula: Formula, study: Study, rows: Ints
) -> tuple[Floats, tuple[MapClass, ...]]:
    """Of all plots, and the classes that it has on `rows`, if it holds classes."""
    if study.class_column is None:
        return load_response(options, formula, study.inventory), ()
    labels = study.inventory.table.labels(study.class_column)
    classes = map_classes(study.class_column, labels[rows], study.legend)
    found = positions([each.name for each in classes], labels)
    return np.where(found < 0, np.nan, found), classes


def make_recipe(
    options: ModelOptions, formula: Formula, response: Floats, classes: tuple[MapClass, ...] = ()
) -> Recipe:
    if classes:
        how = options.learner, options.penalty, options.seed
        return Recipe(formula, "multinomial", *how, classes=classes)
    known = response[~np.isnan(response)]
    if options.family is None and options.coefficients is not None:
        raise InputError("Known --coefficients depend on the link. Say which with --family.")
    family = options.family or (default_family(known) if len(known) else "gaussian")
    check_breaks(family, options.breaks or ())
    return Recipe(
        formula, family, options.learner, options.penalty, options.seed, options.coefficients
    )


def fit_rule(
    options: Settings, study: Study, stack: Stack, extracted: Extracted, status: Labels
) -> Fitted:
    formula, (plots, lattice) = Formula.parse(str(options.model)), extracted
    inventory, missing = study.inventory, study.request.missing
    bands: BandValues = stack.decode(plots.stored)
    usable = defined(formula, bands) & (status[plots.numbers] == USED)
    rows, bands = plots.numbers[usable], _subset(bands, usable)
    if len(rows) < 2:
        raise InputError(
            f"{inventory.table.name}: fewer than two plots lie on valid pixels of the population. "
            "Check --valid, --nodata, the boundary, and terms such as log() that can be undefined."
        )
    response, classes = _response(options, formula, study, rows)
    if options.coefficients is None:
        imaged = np.isin(np.arange(len(inventory)), rows)
        without_blanks(formula.response, inventory, imaged, np.isnan(response), missing)
    drawn = study.selection.take(rows).check()
    training = Training(bands, response[rows], drawn.prior, drawn.clusters)
    recipe = make_recipe(options, formula, training.response, classes)
    workers = worker_count(options.workers)
    model = fit(recipe, training, workers)
    predictions = model.predict(bands)
    breaks = () if classes else options.breaks
    if breaks is None:
        on_lattice = lattice_predictions(model, stack, lattice)
        # A population too thin for the lattice to hit still has its plots.
        basis = on_lattice if len(on_lattice) >= min(len(rows), 100) else predictions
        breaks = choose_breaks(
            basis, options.strata or default_strata(len(rows)), options.break_rule
        )
    is_cross_fitted = recipe.is_cross_fitted(options.cross_fit)
    points = min(stack.grid.window.size, LATTICE_POINTS)
    folds = _folds(recipe, training, workers, points, required=is_cross_fitted or bool(classes))
    rule = Rule(model, breaks, classes)
    return Fitted(recipe, rule, rows, training, predictions, folds, is_cross_fitted)


def lattice_predictions(model: Model, stack: Stack, lattice: Points) -> Floats:
    bands = stack.decode(lattice.stored)
    predictions = model.predict(bands)
    return predictions[np.isfinite(predictions)]


def cross_fitted_strata(fitted: Fitted, stack: Stack, lattice: Points, pixel: Ints) -> Ints:
    """As positions, for the plots with imagery. `pixel` numbers the pixel of every plot."""
    assert fitted.folds is not None
    # Fold models are dear to run, and this many points fix the shares well enough.
    bands: BandValues = stack.decode(lattice.thinned(LATTICE_POINTS).stored)
    on_map = fitted.rule.classify(bands)[0]
    draw = pixel_draws(pixel[fitted.rows], fitted.recipe.seed)
    bands, on_map = _subset(bands, on_map > 0), on_map[on_map > 0]
    if not fitted.rule.classes:
        return fitted.folds.strata(bands, on_map, fitted.rule.breaks, draw) - 1
    if not len(on_map):  # a population too thin for the lattice to hit still has its plots
        bands, on_map = fitted.training.bands, fitted.rule.classify(fitted.training.bands)[0]
    mapped = np.bincount(on_map, minlength=fitted.rule.strata + 1)[fitted.rule.codes]
    return fitted.folds.classes(bands, mapped, fitted.training, draw)


def _folds(
    recipe: Recipe, training: Training, workers: int, lattice: int, *, required: bool
) -> Folds | None:
    if recipe.coefficients is not None:
        return None
    try:
        return fit_folds(recipe, training, workers, lattice)
    except InputError:
        if required:
            raise
        warn(
            "There are too few plots to check this model by cross-fitting. It may be overfitted, "
            "and its standard errors too small: use fewer terms."
        )
        return None


def _subset(bands: BandValues, keep: Bools) -> BandValues:
    return {name: values[keep] for name, values in bands.items()}
