"""From strata to a survey, with the checks on whether its weights can be trusted."""

from dataclasses import replace

import numpy as np

from epse_gis.errors import InputError, collect_warnings, suggestion, warn
from epse_gis.model.crossfit import looks_overfitted
from epse_gis.model.formula import Formula
from epse_gis.plots.inventory import Inventory
from epse_gis.settings.schema import MIN_PLOTS, WeightingOptions
from epse_gis.stages.inputs import Study
from epse_gis.stages.modelling import Fitted
from epse_gis.stages.stratifying import Stratification
from epse_gis.survey.estimate import Values, weighted_estimate
from epse_gis.survey.question import PREDICTION, term_key
from epse_gis.survey.spread import spread_of
from epse_gis.survey.variance import Scope
from epse_gis.survey.weighting import Alternative, Survey

_MOST_FLATTERED = 0.02  # of the plots


def make_survey(options: WeightingOptions, study: Study, found: Stratification) -> Survey:
    min_plots = options.min_plots or (1 if found.is_published else MIN_PLOTS)
    study.selection.take(np.flatnonzero(found.placement.used)).check()
    survey = Survey(found.frame, found.placement, study.selection, min_plots, str(options.variance))
    if not found.is_published and study.selection.weights is None:
        study.inventory.review(found.frame, found.placement)
    if found.fitted is None:
        return replace(survey, is_allocated=looks_allocated(study.inventory, survey))
    if found.held_out is not None:
        other = found.placement.map_stratum if found.fitted.is_cross_fitted else found.held_out
        survey = replace(survey, other=Alternative(other))
    if options.calibrate and found.auxiliary is not None:
        return found.auxiliary.calibrated(survey, options.calibrate)
    return survey


def check_terms(options: WeightingOptions, formula: Formula) -> None:
    known = [PREDICTION, *(":".join(map(str, term)) for term in formula.terms)]
    for name in options.calibrate:
        if term_key(name) not in map(term_key, known):
            raise InputError(
                f"--calibrate '{name}' is no term of --model. {suggestion(name, known)}"
            )


def looks_allocated(inventory: Inventory, survey: Survey) -> bool:
    """Ask only of strata from before the field work: no others can have guided it."""
    is_open = not inventory.has_strata and survey.selection.weights is None
    return is_open and spread_of(survey).is_uneven


def check_overfitting(survey: Survey, study: Study, found: Stratification) -> dict[str, float]:
    """The standard error of the response's mean, plain and cross-fitted."""
    fitted, rival = found.fitted, survey.rival
    if fitted is None or fitted.held_out is None or rival is None:
        return {}
    if fitted.rule.classes:
        _check_overfitted_classes(fitted)
        return {}
    with collect_warnings():
        response = study.inventory.response(fitted.recipe.formula.response)
    standard_errors = {}
    variants = (rival, survey) if fitted.is_cross_fitted else (survey, rival)
    for name, variant in zip(("plain_se", "cross_fitted_se"), variants, strict=True):
        weighting = variant.weigh(survey.placement.used & ~np.isnan(response)).regional
        scope, values = Scope(weighting.stratified, False), Values(response[weighting.rows, None])
        standard_errors[name] = weighted_estimate(scope, values).se.item()
    plain, crossed = standard_errors.values()
    evidence = fitted.training.response, fitted.predictions, fitted.held_out
    if not fitted.is_cross_fitted and looks_overfitted(plain, crossed, *evidence):
        warn(
            f"The model looks overfitted: the SE of '{fitted.recipe.formula.response}' "
            f"is {plain:.3g} as reported, but {crossed:.3g} with cross-fitting. The standard "
            "errors are probably too small. Give --cross-fit, or use fewer terms."
        )
    return standard_errors


def _check_overfitted_classes(fitted: Fitted) -> None:
    response = fitted.training.response
    seen, unseen = (np.count_nonzero(p == response) for p in (fitted.predictions, fitted.held_out))
    if not fitted.is_cross_fitted and seen - unseen > _MOST_FLATTERED * len(response):
        warn(
            f"The model looks overfitted: it gets {seen:,} plots right, but only {unseen:,} with "
            "cross-fitting. The class areas may be biased. Leave out --no-cross-fit."
        )
