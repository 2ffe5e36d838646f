"""Signs that FIA's plots, or the tables at hand, cannot give the figure that is asked for."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from epse_gis.arrays import Bools, Floats, Ints, Labels
from epse_gis.errors import InputError, counted, listing, warn
from epse_gis.survey.frame import ALL
from epse_gis.tables.table import Table

FIRST_MANUAL_WITH_DEAD_SAPLINGS = 7
_AREA_MARGIN = 0.03  # borders, pixels and census water differ by about this much
_DENSITY_MARGIN = 1.15  # plots that could not be visited make about this much difference
_UNLIKELY = 0.001
_TREELESS_STANDS = 0.01  # crews give a size class to a few stands that have no tallied tree


def check_reach(named: str, plot_acres: Floats, inside: Bools, acres: float) -> None:
    """Compare the region's area with the area that FIA lets the plots in it stand for."""
    if not inside.any():
        return
    stands_for = plot_acres[inside]
    chance = np.sqrt((stands_for**2).sum() * (1 - inside.mean()))
    if acres > (1 + _AREA_MARGIN) * stands_for.sum() + 3 * chance:
        warn(
            f"The region covers {acres:,.0f} acres, but the plots of {named} in "
            f"it stand for {stands_for.sum():,.0f}. It seems to reach beyond the evaluation, "
            "where no plot can speak for it. Clip it to the state with --boundary."
        )


def check_densities(plot_acres: Floats, state: Ints, used: Bools, unit: Labels) -> None:
    """New strata weigh all plots of a unit alike, and some states measure twice as many."""
    of_state = np.bincount(state, plot_acres) / np.bincount(state)
    usual = pd.Series(of_state[state[used]]).groupby(unit[used])
    if len(mixed := usual.max().index[usual.max() > _DENSITY_MARGIN * usual.min()]):
        within = "" if list(mixed) == [ALL] else f" of unit {listing(mixed)}"
        warn(
            f"The states{within} have different numbers of plots per acre, so the one with more "
            "counts too much. Give --units that keep the states apart."
        )


def check_intensities(plots: Table, used: Bools, unit: Labels) -> None:
    """Extra plots are harmless where they cover a unit evenly, as in a state at double density."""
    if not plots.find("INTENSITY") or not plots.find("CN", "PLT_CN"):
        return
    places = [name for name in ("ESTN_UNIT", "STRATUMCD", "COUNTYCD") if plots.find(name)]
    frame = pd.DataFrame({name: plots.labels(name) for name in ("INTENSITY", *places)})
    used = used & (frame["INTENSITY"] != "").to_numpy()
    uneven = [
        name
        for name, rows in frame[used].groupby(unit[used])
        if rows["INTENSITY"].nunique() > 1
        and (not places or any(_are_related(rows["INTENSITY"], rows[p]) for p in places))
    ]
    if uneven:
        warn(
            f"The extra plots of a higher sampling INTENSITY may cover only a part of unit "
            f"{listing(uneven)}, which then counts too much. Make the intensified area a unit of "
            "its own."
        )


def check_trees(trees: Table, plot: Ints, stocked: Bools, is_certain: bool, ids: Labels) -> None:
    """`stocked` marks the plots whose conditions report live trees, for certain or most likely."""
    keys = ["CN"] if trees.find("CN") else ["PLT_CN", "SUBP", "TREE"]
    if all(map(trees.find, keys)):
        repeated = trees.frame.duplicated([trees.require(key) for key in keys]).to_numpy()
        if repeated.any():
            raise InputError(
                f"{trees.where(int(repeated.argmax()))}: this tree is listed twice, as "
                f"{counted(int(repeated.sum()), 'row')} repeat an earlier {' and '.join(keys)}. "
                "Download the table again."
            )
    bare = stocked & (np.bincount(plot, minlength=len(ids)) == 0)
    if bare.sum() > (0 if is_certain else _TREELESS_STANDS * stocked.sum() + 1):
        warn(
            f"{trees.name} has no tree on {bare.sum():,} of the {stocked.sum():,} plots whose "
            f"conditions report live trees ({listing(ids[bare], 3)}), so tree totals are too low. "
            "Download TREE again, together with the other tables."
        )


def check_dead_saplings(plots: Table) -> None:
    if plots.find("MANUAL"):
        early = plots.numbers("MANUAL") < FIRST_MANUAL_WITH_DEAD_SAPLINGS
        if early.any():
            warn(
                f"Dead saplings, under 5 inches, are tallied only from field MANUAL 7.0, and "
                f"{early.mean():.0%} of the plots are older, so these totals lack some. Give "
                '--where "DIA >= 5".'
            )


def filled(table: Table, column: str) -> Floats:
    """A column that every one of these rows should have. FIA leaves out a row that lacks it."""
    values = table.numbers(column)
    if (blank := np.isnan(values)).any():
        if blank.all():
            raise InputError(f"{table.name} holds no values in {column}. Download it again.")
        warn(
            f"{table.name}: {column} is blank on {counted(int(blank.sum()), 'row')}, which add "
            "nothing."
        )
    return values


def _are_related(one: pd.Series, other: pd.Series) -> bool:
    """Pearson's test of independence, with a floor that keeps tiny cells from deciding it."""
    found = pd.crosstab(one, other).to_numpy()
    due = np.outer(found.sum(axis=1), found.sum(axis=0)) / found.sum()
    freedom = (found.shape[0] - 1) * (found.shape[1] - 1)
    statistic = ((found - due) ** 2 / np.maximum(due, 1)).sum()
    return bool(freedom and chdtrc(freedom, statistic) < _UNLIKELY)
