"""The evaluations of a database: what each covers and can answer."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epse_gis.errors import InputError
from epse_gis.plots.fia.catalogue import CHANGE, CURRENT
from epse_gis.plots.fia.codes import STATES
from epse_gis.plots.fia.database import FiaDatabase, Only
from epse_gis.tables.table import Table

_WHOLE_STATE = 0.6  # of the state's largest evaluation; those without water have 0.8 or more
_EVALUATION_COLUMNS = ("CN", "LOCATION_NM", "TIMBERLAND_ONLY", "EVALID", "START_INVYR", "END_INVYR")


@dataclass(frozen=True)
class Evaluation:
    """`evalid` is None for an extract that names no evaluation. What no table states is empty."""

    database: FiaDatabase
    evalid: int | None
    types: frozenset[str] = CURRENT | CHANGE
    place: str = ""
    first_year: int = 0
    last_year: int = 0
    is_timberland_only: bool = False
    is_partial: bool = False  # it covers only a part of its state

    def __str__(self) -> str:
        years = " to ".join(map(str, sorted({self.first_year, self.last_year} - {0})))
        about = ", ".join(filter(None, (self.place, years)))
        return " ".join(filter(None, [str(self.evalid or ""), about and f"({about})"]))

    @property
    def state(self) -> int:
        return (self.evalid or 0) // 10_000

    @property
    def year(self) -> int:
        """END_INVYR. The EVALID's digits are a last resort: 445332 is of 2005."""
        digits = (self.evalid or 0) // 100 % 100
        return self.last_year or digits + (1900 if digits >= 50 else 2000)

    def rows(self, name: str, columns: tuple[str, ...]) -> Table:
        only = None if self.evalid is None else Only("EVALID", [str(self.evalid)])
        table = self.database.table(name, columns, only)
        if not len(table):
            raise InputError(
                f"{table.name} has no rows for evaluation {self.evalid}. Download it again."
            )
        return table

    @cached_property
    def strata(self) -> Table:
        factors = ("ADJ_FACTOR_SUBP", "ADJ_FACTOR_MICR", "ADJ_FACTOR_MACR")
        sizes = ("STRATUM_DESCR", "P1POINTCNT", "P2POINTCNT", "EXPNS")
        return self.rows("POP_STRATUM", ("ESTN_UNIT", "STRATUMCD", *sizes, *factors))

    @cached_property
    def units(self) -> Table:
        return self.rows("POP_ESTN_UNIT", ("ESTN_UNIT", "ESTN_UNIT_DESCR", "AREA_USED", "ACRES"))


def evaluations_of(database: FiaDatabase) -> list[Evaluation]:
    """Those that have strata. Without POP_EVAL_TYP, type 01 is the current one and 03 change."""
    home = "POP_STRATUM" if database.has("POP_STRATUM") else "POP_PLOT_STRATUM_ASSGN"
    table = database.table(home, ("EVALID", "ESTN_UNIT"))
    if table.find("EVALID") is None:
        return [Evaluation(database, None)]
    numbers = table.numbers("EVALID")
    if np.isnan(numbers).all():
        raise InputError(f"{table.name} holds no EVALID. Download it again.")
    found = {}
    for evalid in map(int, np.unique(numbers[numbers > 0])):
        types = {1: CURRENT, 3: CHANGE}.get(evalid % 100, frozenset())
        found[evalid] = Evaluation(database, evalid, types, STATES.get(str(evalid // 10_000), ""))
    if database.has("POP_EVAL"):
        _describe(found, database)
    return _marked_partial(list(found.values()), database)


def _describe(found: dict[int, Evaluation], database: FiaDatabase) -> None:
    types = defaultdict(set)
    if database.has("POP_EVAL_TYP"):
        table = database.table("POP_EVAL_TYP", ("EVAL_CN", "EVAL_TYP"))
        for key, kind in zip(table.labels("EVAL_CN"), table.labels("EVAL_TYP"), strict=True):
            types[key].add(kind.upper())
    table = database.table("POP_EVAL", _EVALUATION_COLUMNS)
    keys, places, timberland = (
        table.labels(c) if table.find(c) else [""] * len(table) for c in _EVALUATION_COLUMNS[:3]
    )
    first, last = (
        np.nan_to_num(table.numbers(c)) if table.find(c) else np.zeros(len(table))
        for c in ("START_INVYR", "END_INVYR")
    )
    for row, evalid in enumerate(np.nan_to_num(table.numbers("EVALID")).astype(int).tolist()):
        if plain := found.get(evalid):
            kinds = frozenset(types[keys[row]]) if types else plain.types
            years, is_timberland = (int(first[row]), int(last[row])), timberland[row].upper() == "Y"
            place = places[row] or plain.place
            found[evalid] = Evaluation(database, evalid, kinds, place, *years, is_timberland)


def _marked_partial(evaluations: list[Evaluation], database: FiaDatabase) -> list[Evaluation]:
    """By a name such as Texas(EAST), or by an area far below that of the state's others."""
    acres: dict[float | None, float] = defaultdict(float)
    if database.has("POP_ESTN_UNIT"):
        units = database.table("POP_ESTN_UNIT", ("EVALID", "ESTN_UNIT", "AREA_USED"))
        if units.find("EVALID") and units.find("AREA_USED"):
            areas = np.nan_to_num(units.numbers("AREA_USED"))
            for evalid, area in zip(units.numbers("EVALID").tolist(), areas, strict=True):
                acres[evalid] += area
    largest: dict[int, float] = defaultdict(float)
    for each in evaluations:
        largest[each.state] = max(largest[each.state], acres[each.evalid])

    def is_partial(each: Evaluation) -> bool:
        return "(" in each.place or acres[each.evalid] < _WHOLE_STATE * largest[each.state]

    return [replace(each, is_partial=is_partial(each)) for each in evaluations]
