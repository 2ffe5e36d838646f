"""One FIA evaluation: which it is, and FIADB's own strata for it."""

import numpy as np
import pandas as pd

from epse_gis.errors import InputError, listing, warn
from epse_gis.plots.fia.database import FiaDatabase
from epse_gis.plots.table import Table, natural_order


def choose_evaluation(database: FiaDatabase, given: int | None) -> int | None:
    """The one given, else the latest for area and volume. None for an extract that names none."""
    home = "POP_STRATUM" if database.has("POP_STRATUM") else "POP_PLOT_STRATUM_ASSGN"
    table = database.table(home, ("EVALID", "ESTN_UNIT"))
    if table.find("EVALID") is None:
        if given is not None:
            raise InputError(f"{table.name} has no column 'EVALID'. Leave --evalid out.")
        return None
    numbers = table.numbers("EVALID")
    known = sorted({int(evalid) for evalid in numbers[~np.isnan(numbers)]}, key=_year, reverse=True)
    suitable = _for_volume(database, known)
    if given is not None:
        if given not in known:
            raise InputError(
                f"{database.path} has no evaluation {given}. Choose --evalid from: "
                f"{listing(known, 30)}."
            )
        if given not in suitable:
            warn(f"Evaluation {given} is not meant for current area and volume. Check --evalid.")
        return given
    if len({evalid // 10_000 for evalid in suitable}) != 1:
        cause = "evaluations of several states" if suitable else "no evaluation for area and volume"
        raise InputError(
            f"{database.path} has {cause}. Choose --evalid from: {listing(known, 30)}."
        )
    warn(f"Using evaluation {suitable[0]}, the latest for area and volume. --evalid picks another.")
    return suitable[0]


def evaluation_rows(
    database: FiaDatabase, name: str, columns: tuple[str, ...], evalid: int | None
) -> Table:
    table = database.table(name, ("EVALID", *columns))
    if evalid is not None and table.find("EVALID"):
        table = table.take(np.flatnonzero(table.numbers("EVALID") == evalid))
    if not len(table):
        raise InputError(f"{table.name} has no rows for evaluation {evalid}. Download it again.")
    return table


def stratum_counts(database: FiaDatabase, evalid: int | None, assigned: Table) -> Table:
    """Columns unit, stratum, label, pixels and area, in acres."""
    columns = ("ESTN_UNIT", "STRATUMCD", "STRATUM_DESCR", "P1POINTCNT", "P2POINTCNT")
    strata = evaluation_rows(database, "POP_STRATUM", columns, evalid)
    units = evaluation_rows(database, "POP_ESTN_UNIT", ("ESTN_UNIT", "AREA_USED", "ACRES"), evalid)
    areas = units.numbers(units.find("AREA_USED", "ACRES") or "AREA_USED")
    acres = dict(zip(units.labels("ESTN_UNIT"), areas, strict=True))
    frame = pd.DataFrame(
        {
            "unit": strata.labels("ESTN_UNIT"),
            "stratum": strata.labels("STRATUMCD"),
            "label": strata.labels(strata.find("STRATUM_DESCR") or "STRATUMCD"),
            "pixels": strata.numbers("P1POINTCNT"),
        }
    )
    if len(acres) < len(units):
        raise InputError(f"{units.name} lists an estimation unit twice. Keep one evaluation in it.")
    counted = set(frame.loc[frame["pixels"] > 0, "unit"])
    measured = {unit for unit, area in acres.items() if area > 0}
    if unmatched := natural_order(counted ^ measured):
        raise InputError(
            f"Estimation unit {listing(unmatched)} has an area in {units.name} or pixels in "
            f"{strata.name}, but not both. Complete the tables."
        )
    share = frame["pixels"] / frame.groupby("unit")["pixels"].transform("sum")
    frame["area"] = (frame["unit"].map(acres) * share).fillna(0)
    if strata.find("P2POINTCNT") and (stated := np.nansum(strata.numbers("P2POINTCNT"))) != len(
        assigned
    ):
        warn(
            f"{strata.name} counts {stated:,.0f} plots, but {len(assigned):,} are assigned. If "
            "plots were filtered out of these tables, the estimates are biased."
        )
    return Table(strata.name, frame, strata.lines)


def _year(evalid: int) -> int:
    """An EVALID is state, two-digit year and type. No evaluation is older than the 1960s."""
    year = evalid // 100 % 100
    return year + (1900 if year >= 60 else 2000)


def _for_volume(database: FiaDatabase, known: list[int]) -> list[int]:
    if not (database.has("POP_EVAL") and database.has("POP_EVAL_TYP")):
        return [evalid for evalid in known if evalid % 100 == 1]
    types = database.table("POP_EVAL_TYP", ("EVAL_CN", "EVAL_TYP"))
    evaluations = database.table("POP_EVAL", ("CN", "EVALID"))
    wanted = set(types.labels("EVAL_CN")[types.labels("EVAL_TYP") == "EXPVOL"])
    pairs = zip(evaluations.labels("CN"), evaluations.numbers("EVALID"), strict=True)
    for_volume = {evalid for cn, evalid in pairs if cn in wanted}
    return [evalid for evalid in known if evalid in for_volume]
