"""Scikit-learn estimators in the place of a GLM."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from epse_gis.arrays import Array, BandValues, Floats, Ints
from epse_gis.errors import InputError, warn
from epse_gis.model.columns import Columns
from epse_gis.model.predictor import Predictor
from epse_gis.model.trees.ensemble import kind_of
from epse_gis.model.trees.predictor import TreePredictor

_PLOTS_FOR_THREADS = 500  # with fewer, a fit is mostly Python, which threads cannot share


@dataclass(frozen=True)
class _Fitted:
    columns: Columns
    predictor: Predictor

    def _where_defined(
        self, predict: Callable[[Floats], Array], bands: BandValues, *width: int
    ) -> Floats:
        """NaN where a term is undefined."""
        matrix = self.columns.matrix(bands, self.predictor.dtype, self.predictor.order)
        if len(matrix) and np.isfinite(matrix).all():
            return predict(matrix).astype(np.float64, copy=False)
        usable, found = np.isfinite(matrix).all(axis=1), np.full((len(matrix), *width), np.nan)
        if usable.any():
            found[usable] = predict(matrix[usable])
        return found


class Learner(_Fitted):
    def predict(self, bands: BandValues) -> Floats:
        return self._where_defined(self.predictor.numbers, bands)

    score = predict

    def rough_score(self, bands: BandValues, breaks: tuple[float, ...]) -> Floats:
        """Some number between the same two breaks as the prediction, which may be had sooner."""
        return self._where_defined(partial(self.predictor.numbers, breaks=breaks), bands)


class ClassLearner(_Fitted):
    @property
    def classes(self) -> Ints:
        return np.asarray(self.predictor.estimator.classes_, dtype=np.int64)

    def predict(self, bands: BandValues) -> Floats:
        return self._where_defined(self.predictor.classes, bands)

    def chances(self, bands: BandValues) -> Floats:
        """`classes` x pixels."""
        return self._where_defined(self.predictor.chances, bands, len(self.classes)).T


def fit_predictor(
    estimator: Any, matrix: Floats, response: Array, weights: Floats, workers: int, of_classes: bool
) -> Predictor:
    from sklearn.base import is_classifier

    name = type(estimator).__name__
    if of_classes and not is_classifier(estimator):
        raise InputError(
            f"The response holds classes, and {name} predicts numbers. Use a classifier."
        )
    if not of_classes and is_classifier(estimator) and not np.isin(response, (0, 1)).all():
        raise InputError(
            f"{name} is a classifier, so the response must be 0 or 1. Use a regressor or, if the "
            "numbers are classes, write the response as C(name)."
        )
    try:
        with _growing_on(workers if len(matrix) >= _PLOTS_FOR_THREADS else 1, estimator):
            estimator.fit(matrix, response, **_weight_argument(estimator, weights))
    except ValueError as error:
        raise InputError(f"{name} could not be fitted: {error} Check its parameters.") from error
    if kind_of(estimator):
        return TreePredictor(estimator, of_classes=of_classes)
    return Predictor(estimator)


@contextmanager
def _growing_on(workers: int, estimator: Any) -> Iterator[None]:
    if workers == 1 or kind_of(estimator) != "forest":
        yield
        return
    with warnings.catch_warnings():  # its threads can leave Python's warning filters changed
        estimator.n_jobs = workers
        yield
        estimator.n_jobs = None


def unfitted(learner: Any, seed: int, *, of_classes: bool = False) -> Any:
    """`learner` is a built-in name or an estimator, which is cloned and never changed."""
    from sklearn import ensemble
    from sklearn.base import clone

    if learner == "random-forest" and of_classes:
        return ensemble.RandomForestClassifier(random_state=seed)
    if learner == "random-forest":
        return ensemble.RandomForestRegressor(
            min_samples_leaf=3, max_features="sqrt", random_state=seed
        )
    if learner == "gradient-boosting":
        kind = getattr(ensemble, f"GradientBoosting{'Classifier' if of_classes else 'Regressor'}")
        # Shallow trees: on a few hundred plots, deeper ones make the folds disagree with the map.
        return kind(n_estimators=50, max_depth=2, min_samples_leaf=10, random_state=seed)
    estimator = clone(learner)
    for key, value in estimator.get_params().items():
        parameter = key.rpartition("__")[2]
        if parameter == "random_state" and value is None:
            estimator.set_params(**{key: seed})
        # The scan is parallel already, and threads would sum the trees in a varying order.
        if parameter == "n_jobs" and value is not None:
            estimator.set_params(**{key: None})
    return estimator


def _weight_argument(estimator: Any, weights: Floats) -> dict[str, Floats]:
    from sklearn.utils.validation import has_fit_parameter

    if np.ptp(weights) == 0:
        return {}
    prefix = ""
    if hasattr(estimator, "steps"):
        step, estimator = estimator.steps[-1]
        prefix = f"{step}__"
    if has_fit_parameter(estimator, "sample_weight"):
        return {f"{prefix}sample_weight": weights / weights.mean()}
    warn(
        f"{type(estimator).__name__} takes no sample weights, so the fit ignores the design "
        "weights. The estimates still use them."
    )
    return {}
