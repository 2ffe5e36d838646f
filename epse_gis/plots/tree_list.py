"""A table of trees beside the plots: the plot of each, and how many per area it stands for."""

import re
from dataclasses import dataclass, replace

import numpy as np

from epse_gis.arrays import Bools, Floats, Ints, Labels
from epse_gis.errors import InputError, counted, listing, warn
from epse_gis.plots.identity import plot_number_columns
from epse_gis.plots.records import TREE, Records
from epse_gis.settings.schema import PlotOptions
from epse_gis.tables.counts import positions
from epse_gis.tables.numbers import parse_number
from epse_gis.tables.reading import table_of
from epse_gis.tables.suspects import missing_codes
from epse_gis.tables.table import Table, as_label, folded, squeezed

COUNT = "trees"
_TREE_NUMBER = re.compile(r"(tree|stem|tag)(id|no|nr|num|number|cn)?|cn|id")


@dataclass(frozen=True)
class TreeList:
    table: Table  # with a column of ones to count the trees
    plot: Ints  # -1 for a row that does not count
    factor: Floats
    factor_column: str | None
    ambiguous: dict[str, str]

    def within(self, plots: Records) -> Records:
        return plots.nest(TREE, self.table, self.plot)

    def of_plots(self, rows: Ints, plots: int) -> "TreeList":
        """For the plot table taken at these rows."""
        new = np.full(plots + 1, -1)
        new[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        return replace(self, plot=new[self.plot])


def read_tree_list(
    options: PlotOptions, plots: Table, ids: Labels, id_column: str | None
) -> TreeList:
    table = table_of(options, "tree_list")
    if id_column is None:
        raise InputError(f"{plots.name} has no ids for the trees to refer to. Name them with --id.")
    key = _plot_column(table, options.tree_plot, id_column)
    plot = _plot_of_trees(table, key, plots, ids)
    common = [c for c in table.distinct_columns if c != key and plots.find(c)]
    repeated = [c for c in common if _repeats(table, plots, c, plot)]
    own = [c for c in table.distinct_columns if c not in (key, *repeated)]
    is_tree = ~_without_values(table, own)  # exports give a plot without trees one empty row
    factor, column = _factors(table, options.tree_factor, is_tree)
    if 0 < factor[is_tree].max(initial=0) < 1:
        warn(
            f"By --tree-factor {options.tree_factor}, a tree stands for less than one tree per "
            f"{options.area_unit}. If that is the area of its plot, give 1 divided by it."
        )
    _check_repeats(table, own, is_tree)
    if table.find(COUNT) is None:
        table = table.with_columns(**{COUNT: np.ones(len(table))})
        common += [COUNT] * bool(plots.find(COUNT))
    ambiguous = {
        folded(name): f"'{name}' has other values in {plots.name} than in {table.name}. Write "
        f"plot.{name} or tree.{name}."
        for name in common
        if name not in repeated
    }
    return TreeList(table, np.where(is_tree, plot, -1), factor, column, ambiguous)


def _plot_column(table: Table, given: str | None, id_column: str) -> str:
    if given:
        return table.require(given, "--tree-plot")
    # A column 'id' or 'CN' would number the trees themselves.
    own = None if _TREE_NUMBER.fullmatch(squeezed(id_column)) else table.find(id_column)
    if len(found := [own] if own else plot_number_columns(table)) != 1:
        raise InputError(
            f"{table.name}: name the column that holds each tree's plot with --tree-plot. Its "
            f"columns are: {listing(table.columns, 20)}."
        )
    return found[0]


def _plot_of_trees(table: Table, column: str, plots: Table, ids: Labels) -> Ints:
    named = replace(table, missing_values=()).labels(column)
    plot = positions([as_label(name) for name in ids], named)
    if (lost := plot < 0).any():
        row, more = int(lost.argmax()), int(lost.sum()) - 1
        fault = f"plot '{named[row]}' is not in {plots.name}" if named[row] else "plot is blank"
        raise InputError(
            f"{table.where(row)}: this tree's {fault}"
            f"{f', and {more:,} more trees have no plot there' * bool(more)}. Correct its "
            f"'{column}', or add the plot. The plots are {listing(ids, 3)}."
        )
    return plot


def _repeats(trees: Table, plots: Table, column: str, plot: Ints) -> bool:
    """Whether the trees only repeat what their plots say, as after a join."""
    if plots.find(column) in plots.faults:
        return False
    return bool((trees.labels(column) == plots.labels(column)[plot]).all())


def _without_values(table: Table, columns: list[str]) -> Bools:
    is_blank = np.full(len(table), bool(columns))
    for column in columns:
        rows = np.flatnonzero(is_blank)
        is_blank[rows] = table.take(rows).labels(column) == ""
    return is_blank


def _factors(table: Table, given: str | None, is_tree: Bools) -> tuple[Floats, str | None]:
    if given is None:
        raise InputError(
            "--tree-list needs --tree-factor: a column, or one number, that says how many trees "
            "per --area-unit a tree stands for. On plots of 500 m2 it is 20 per ha."
        )
    if table.find(given) is None and (number := parse_number(given, ".")) is not None:
        if not 0 < number < np.inf:
            raise InputError(f"--tree-factor {given} is not valid. Give a number above 0.")
        return np.full(len(table), number), None
    column = table.require(given, "--tree-factor")
    factor = table.numbers(column, "--tree-factor")
    if (bad := ~(factor >= 0) & is_tree).any():
        raise InputError(
            f"{table.where(int(bad.argmax()))}: '{column}' is blank or negative on "
            f"{counted(int(bad.sum()), 'tree')}. Fill it in, with 0 for a tree that does not count."
        )
    for code in missing_codes(factor):
        warn(f"{table.name}: '{column}' holds {code:g}. If that means 'missing', correct it.")
    return factor, column


def _check_repeats(table: Table, own: list[str], is_tree: Bools) -> None:
    """Two trees may well be alike, but not down to their numbers."""
    if any(_TREE_NUMBER.fullmatch(squeezed(column)) for column in own):
        repeated = table.frame[table.distinct_columns].duplicated().to_numpy() & is_tree
        if repeated.any():
            warn(
                f"{table.where(int(repeated.argmax()))}: this tree is listed twice, as "
                f"{counted(int(repeated.sum()), 'row')} repeat an earlier one. All are counted: "
                "remove those that are copies."
            )
