"""What `epse_gis.sample` returns, and how it is shown."""

import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from epse_gis.outputs.shown import Shown, fixed, rounded
from epse_gis.survey.frame import ALL

_SCREEN_ROWS = 60
_FEW_PLOTS = 20
_ROUGH = (
    "User's accuracies do not say how much of a class the map misses, so the area and the "
    "producer's accuracy of a rare class can turn out far less precise than this."
)
_MEASURES = {
    "overall": "overall accuracy",
    "users": "user's accuracy",
    "producers": "producer's accuracy",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sample:
    """The tables have the columns of allocation.csv, precision.csv and sample.csv.

    `plots` is a GeoDataFrame, or None for a plan from counts. `to_fill` names its columns that
    the project file needs. `folder` is where the files went, if anywhere. `added` counts the
    new plots of an enlarged sample. `is_rough` says that the precision rests on user's accuracies.
    """

    design: str
    allocation: pd.DataFrame
    precision: pd.DataFrame
    plots: pd.DataFrame | None
    to_fill: tuple[str, ...]
    area_unit: str
    warnings: tuple[str, ...]
    is_rough: bool = False
    added: int | None = None
    folder: Path | None = None

    def __repr__(self) -> str:
        return "\n\n".join([self._headline(), *self._strata(), *self._precision()])

    def _headline(self) -> str:
        table = self.allocation
        text = f"A {self.design} sample of {table['plots'].sum():,} plots"
        if (units := table["unit"].nunique()) > 1:
            text += f" in {units:,} units"
        if self.added is not None:
            text += f", of which {self.added:,} are new"
        if cost := table["total_cost"].sum():
            text += f", at a cost of {cost:,.10g} in all"
        is_grid = self.design == "systematic" and self.plots is not None
        return f"{text}." + " A grid gives the planned size only on average." * is_grid

    def _strata(self) -> list[str]:
        """Summed over the units, unless those are the only strata."""
        if len(table := self.allocation) == 1:
            return []
        keys = ["stratum", "label"] if table["stratum"].nunique() > 1 else ["unit"]
        keys = keys[:1] if table["stratum"].equals(table["label"]) else keys
        sums = table.groupby(keys, sort=False, as_index=False)[
            ["area", "area_share", "plots"]
        ].sum()
        rows = [
            [*names, f"{area:,.{0 if area >= 100 else 2}f}", f"{share:.1%}", f"{plots:,}"]
            for *names, area, share, plots in sums.head(_SCREEN_ROWS).itertuples(index=False)
        ]
        header = [*keys, f"area ({self.area_unit})", "share", "plots"]
        parts = [Shown(header, rows, len(keys), len(sums) - len(rows)).text()]
        is_assessed = (self.precision["measure"] == "users").any()
        if is_assessed and self.design == "stratified" and sums["plots"].min() < _FEW_PLOTS:
            parts.append(
                f"A class with fewer than {_FEW_PLOTS} plots gets only a rough accuracy. "
                "--min-plots gives the rare classes more."
            )
        return parts

    def _precision(self) -> list[str]:
        table = self.precision
        if not len(table):
            return ["To see the precision to expect, give --expected or --from-run."]
        names = _MEASURES | {"area": f"area ({self.area_unit})"}
        rows = [
            [
                names.get(measure, measure),
                "" if subject == ALL else subject,
                fixed(value, 3) if measure in _MEASURES else rounded(value, se),
                fixed(se, 4) if measure in _MEASURES else rounded(se, se),
                fixed(percent, 1),
            ]
            for measure, subject, value, se, percent in table.head(_SCREEN_ROWS).to_numpy()
        ]
        header, title = ["measure", "of", "expected", "SE", "SE %"], "The precision to expect:"
        if table["measure"].iloc[0] == "users" and math.isnan(table["expected"].iloc[0]):
            title = "The precision at worst. For a closer figure, give --expected or --from-run."
            header, rows = ["measure", "of", "SE"], [[*row[:2], row[3]] for row in rows]
        shown = Shown(header, rows, 2, len(table) - len(rows))
        return [f"{title}\n{shown.text()}", *[_ROUGH] * self.is_rough]
