"""The columns of the model matrix, computed in the same way for plots and for pixels."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epse_gis.arrays import Array, BandValues, Bools, Floats
from epse_gis.errors import InputError
from epse_gis.model.expression import evaluate
from epse_gis.model.formula import Formula, Term, is_categorical
from epse_gis.model.syntax import Node

MAX_COLUMNS = 1000

Factor = tuple[Node, float | None]  # with a level, the indicator of that category


@dataclass(frozen=True)
class Categories:
    """The categories that plots have. Any other is predicted as `fallback`, the commonest."""

    levels: Floats
    fallback: float

    def recode(self, values: Array) -> Array:
        return np.where(np.isin(values, self.levels), values, self.fallback)


@dataclass(frozen=True)
class Columns:
    """The intercept is not among them."""

    factors: tuple[tuple[Factor, ...], ...]
    categories: dict[str, Categories]

    @classmethod
    def learn(cls, formula: Formula, bands: BandValues, *, every_level: bool = False) -> "Columns":
        """Treatment coding against the lowest category, unless `every_level` is wanted."""
        categories = {name: _categories(name, bands[name]) for name in formula.categorical_bands}
        spanned: set[frozenset[Node]] = {frozenset()} if formula.intercept else set()
        columns: list[tuple[Factor, ...]] = []
        for term in formula.terms:
            implied = set() if every_level else spanned
            choices = [_coding(factor, term, categories, implied) for factor in term]
            if len(columns) + math.prod(map(len, choices)) > MAX_COLUMNS:
                raise InputError(
                    f"--model has more than the limit of {MAX_COLUMNS} columns once categories "
                    "are expanded. Use fewer terms, or group the categories."
                )
            columns += itertools.product(*choices)
            spanned.add(frozenset(term))
            if len(term) == 1 and is_categorical(term[0]):
                spanned.add(frozenset())
        return cls(tuple(columns), categories)

    @property
    def names(self) -> list[str]:
        return [
            ":".join(f"{node}" if level is None else f"{node}[{level:.0f}]" for node, level in each)
            for each in self.factors
        ]

    def each(self, bands: BandValues) -> Iterator[Array]:
        """Column by column. A plain band keeps its own type, which spares a copy per pixel."""
        recoded = {name: known.recode(bands[name]) for name, known in self.categories.items()}

        def values(node: Node, level: float | None) -> Array:
            if level is not None:
                return recoded[node.children[0].value] == level
            return bands[node.value] if node.kind == "name" else evaluate(node, bands)

        for first, *others in self.factors:
            column = values(*first)
            for factor in others:
                column = np.multiply(column, values(*factor), dtype=np.float64)
            yield column

    def matrix(
        self, bands: BandValues, dtype: type = np.float64, order: Literal["C", "F"] = "C"
    ) -> Floats:
        size = len(next(iter(bands.values())))
        matrix: Floats = np.empty((size, len(self.factors)), dtype, order)
        with np.errstate(all="ignore"):
            for position, column in enumerate(self.each(bands)):
                matrix[:, position] = column
        return matrix


def defined(formula: Formula, bands: BandValues) -> Bools:
    """Where every term has a value. Elsewhere, as at log(0), a pixel has no imagery."""
    usable = np.ones(len(next(iter(bands.values()))), dtype=bool)
    with np.errstate(all="ignore"):
        for factor in {factor for term in formula.terms for factor in term}:
            if not is_categorical(factor):
                usable &= np.isfinite(evaluate(factor, bands))
    return usable


def _categories(name: str, values: Array) -> Categories:
    levels, counts = np.unique(values.astype(float), return_counts=True)
    if (levels != np.round(levels)).any():
        raise InputError(
            f"C({name}) needs whole class codes, but '{name}' has fractions. Drop C()."
        )
    return Categories(levels, float(levels[counts.argmax()]))


def _coding(
    factor: Node, term: Term, categories: dict[str, Categories], spanned: set[frozenset[Node]]
) -> list[Factor]:
    """R's rule: the first level is left out when the term without this factor is in the model."""
    if not is_categorical(factor):
        return [(factor, None)]
    levels = categories[factor.children[0].value].levels
    skip = frozenset(term) - {factor} in spanned and len(levels) > 1
    return [(factor, float(level)) for level in levels[int(skip) :]]
