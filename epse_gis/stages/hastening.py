"""What lets a run end sooner, and changes none of its results."""

from importlib import import_module

import numpy as np

from epse_gis.model.families import linear_cut
from epse_gis.model.glm import Glm
from epse_gis.model.rule import Rule
from epse_gis.raster.stack import Stack
from epse_gis.scan.linear import LinearScore
from epse_gis.settings.schema import ModelOptions


def load_libraries(options: ModelOptions) -> None:
    """Those that the steps after the first pass would have to wait for."""
    import_module("scipy.ndimage")
    if isinstance(options.learner, str) and options.learner != "glm":
        import_module("sklearn.ensemble")
    elif options.learner == "glm" and options.coefficients is None and options.family != "ratio":
        import_module("sklearn.linear_model")


def linear_score(rule: Rule, stack: Stack) -> LinearScore | None:
    """The rule's score, if it is a GLM whose terms are plain bands."""
    if not isinstance(model := rule.model, Glm):
        return None
    terms = [term[0][0] for term in model.columns.factors if len(term) == 1]
    bands = tuple(stack.bands[term.value] for term in terms if term.kind == "name")
    if not 0 < len(bands) == len(model.slopes):
        return None
    cuts = np.array([linear_cut(model.family, limit) for limit in rule.breaks], dtype=float)
    return LinearScore(bands, model.slopes, model.intercept or 0.0, cuts)
