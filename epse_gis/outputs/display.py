"""Results for the eye: numbers are rounded here and nowhere else."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epse_gis.estimation.results import ResultTables
from epse_gis.survey.estimators import ESTIMATORS
from epse_gis.survey.frame import ALL, USED

_SCREEN_ROWS, _SCREEN_COLUMNS = 40, 140
_ACCURACY_NAMES = {"overall": "overall", "users": "user's", "producers": "producer's"}


@dataclass(frozen=True)
class Shown:
    """A formatted table. The first `labels` and the last `notes` columns are text, not numbers."""

    header: list[str]
    rows: list[list[str]]
    labels: int
    omitted: int = 0
    notes: int = 0
    caption: str = ""

    def _is_text(self, column: int) -> bool:
        return not self.labels <= column < len(self.header) - self.notes

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if self._is_text(k) else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.header, ["-" * width for width in widths], *self.rows)
        ]
        more = [f"... and {self.omitted:,} more rows"] * bool(self.omitted)
        return "\n".join([*textwrap.wrap(self.caption, _SCREEN_COLUMNS), *lines, *more])

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            sides = ["left" if self._is_text(k) else "right" for k in range(len(cells))]
            pairs = zip(cells, sides, strict=True)
            inner = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in pairs)
            return f"<tr>{''.join(inner)}</tr>"

        body = "\n".join(row(cells, "td") for cells in self.rows)
        more = f"<p>... and {self.omitted:,} more rows.</p>" if self.omitted else ""
        caption = f"<caption>{html.escape(self.caption)}</caption>" if self.caption else ""
        head = f"{caption}<thead>{row(self.header, 'th')}</thead>"
        return f"<table>{head}<tbody>\n{body}</tbody></table>{more}"


def rounded(value: float, se: float = math.nan) -> str:
    """To three digits of its standard error or, without one, to four of its own."""
    if not math.isfinite(value):
        return ""
    scale, digits = (se, 3) if se > 1e-12 * abs(value) else (abs(value), 4)
    places = digits - 1 - math.floor(math.log10(scale)) if scale else 0
    return f"{value:,.{min(max(places, 0), 12)}f}"


def fixed(value: float, places: int) -> str:
    return f"{value:,.{places}f}" if math.isfinite(value) else ""


def interval(lower: float, upper: float, se: float) -> str:
    return f"{rounded(lower, se)} to {rounded(upper, se)}" if math.isfinite(lower) else ""


def shown_estimates(
    result: ResultTables, table: pd.DataFrame, most: int, *, is_wide: bool = False
) -> Shown:
    """Columns that say nothing on any row are left out."""
    usual = {"unit": ALL, "group": ALL, "variable": None, "estimator": "ps"}
    labels = [name for name, value in usual.items() if (table[name] != value).any()]
    limits, rows = f"{100 * result.level:g}% interval", table.head(most).to_dict("records")
    columns = [
        *((name, [_named(r, name) for r in rows]) for name in labels),
        ("mean", [rounded(r["mean"], r["mean_se"]) for r in rows]),
        ("SE", [rounded(r["mean_se"], r["mean_se"]) for r in rows]),
        (limits, [limits_of(r, "mean") for r in rows]),
        ("total", [rounded(r["total"], r["total_se"]) for r in rows]),
        *[(limits, [limits_of(r, "total") for r in rows])] * is_wide,
        ("SE %", [fixed(r["sampling_error_pct"], 2) for r in rows]),
        ("RE", [fixed(r["relative_efficiency"], 2) for r in rows]),
        ("plots", [f"{r['plots']:,}" for r in rows]),
    ]
    notes = [("method", [r["interval"] for r in rows])] * is_wide
    if any(r["caution"] for r in rows):
        notes.append(("caution", [r["caution"] for r in rows]))
    header, cells = zip(*columns, *notes, strict=True)
    lines = [list(line) for line in zip(*cells, strict=True)]
    caption = " ".join(filter(None, [result.source, _units_of_measure(table.head(most))]))
    return Shown(list(header), lines, len(labels), len(table) - len(rows), len(notes), caption)


def _named(row: Mapping[Any, Any], column: str) -> str:
    """A code with its name, where it has one."""
    return " ".join(filter(None, [str(row[column]), row.get(f"{column}_label")]))


def _units_of_measure(table: pd.DataFrame) -> str:
    known = table[table["mean_unit"] != ""].drop_duplicates("variable")
    phrases = []
    for name, mean, total in known[["variable", "mean_unit", "total_unit"]].to_numpy():
        of_mean = f"mean {'as a' if mean.startswith('share') else 'in'} {mean}"
        phrases.append(f"{name}: {f'total in {total}, ' * bool(total)}{of_mean}.")
    return " ".join(phrases)


def limits_of(row: Mapping[Any, Any], figure: str) -> str:
    lower, upper = row[f"{figure}_lower"], row[f"{figure}_upper"]
    return interval(lower, upper, row[f"{figure}_se"] or (upper - lower) / 2)


def is_featured(table: pd.DataFrame) -> pd.Series:
    """The rows to show of units and groups: not those that are only there to compare with."""
    return table["estimator"].isin(["ps", *(n for n, e in ESTIMATORS.items() if e.is_small_area)])


def regional_strata(result: ResultTables) -> pd.DataFrame:
    """Strata summed over the units."""
    grouped = result.strata.groupby(["stratum", "label"], sort=False, as_index=False)
    table = pd.DataFrame(grouped[["pixels", "area", "plots"]].sum())
    return table.assign(share=table["area"] / table["area"].sum())


def shown_strata(result: ResultTables, most: int) -> Shown:
    table = regional_strata(result)
    header = ["stratum", "label", "pixels", f"area ({result.area_unit})", "share", "plots"]
    rows = [
        [
            *(str(row["stratum"]), row["label"], f"{row['pixels']:,}", fixed(row["area"], 1)),
            *(f"{row['share']:.1%}", f"{row['plots']:,}"),
        ]
        for row in table.head(most).to_dict("records")
    ]
    return Shown(header, rows, 2, len(table) - len(rows))


def shown_class_areas(result: ResultTables, most: int) -> Shown:
    assert result.class_areas is not None
    table, unit = result.class_areas[result.class_areas["unit"] == ALL], result.area_unit
    header = ["class", "pixels", f"mapped ({unit})", f"estimated ({unit})", "SE"]
    rows = [
        [
            *(row["class"], f"{row['pixels']:,}", rounded(row["mapped_area"], row["area_se"])),
            *(rounded(row[name], row["area_se"]) for name in ("area", "area_se")),
            limits_of(row, "area"),
        ]
        for row in table.head(most).to_dict("records")
    ]
    return Shown([*header, f"{100 * result.level:g}% interval"], rows, 1, len(table) - len(rows))


def shown_accuracy(result: ResultTables, most: int) -> Shown:
    assert result.accuracy is not None
    rows = [
        [
            *(_ACCURACY_NAMES[row["measure"]], row["class"]),
            *(
                fixed(row["estimate"], 3),
                fixed(row["se"], 3),
                interval(row["lower"], row["upper"], 0.1),
            ),
        ]
        for row in result.accuracy.head(most).to_dict("records")
    ]
    header = ["accuracy", "class", "estimate", "SE", f"{100 * result.level:g}% interval"]
    return Shown(header, rows, 2, len(result.accuracy) - len(rows))


def as_text(result: ResultTables) -> str:
    return "\n\n".join([*(table.text() for table in _screen(result)), _footnote(result)])


def as_html(result: ResultTables) -> str:
    notes = "".join(f"<li>{html.escape(message)}</li>" for message in result.warnings)
    tables = "\n".join(table.html() for table in _screen(result))
    return f"{tables}<p>{html.escape(_footnote(result))}</p>" + (
        f"<ul>{notes}</ul>" if notes else ""
    )


def _screen(result: ResultTables) -> list[Shown]:
    """The plain estimate stands beside ours only for the whole region."""
    table = result.estimates
    is_whole = (table["unit"] == ALL) & (table["group"] == ALL)
    estimates = shown_estimates(result, table[is_whole | is_featured(table)], _SCREEN_ROWS)
    accuracy = [] if result.accuracy is None else [shown_accuracy(result, _SCREEN_ROWS)]
    areas = [] if result.class_areas is None else [shown_class_areas(result, _SCREEN_ROWS)]
    return [shown_strata(result, _SCREEN_ROWS // 2), estimates, *areas, *accuracy]


def region_size(result: ResultTables) -> str:
    unit = result.area_unit
    return f"{result.strata['area'].sum():,.0f} {unit if unit == 'ha' else f'{unit}s'}"


def estimator_key(result: ResultTables) -> str:
    if not (result.estimates["estimator"] == "ht").any():
        return "The estimates are post-stratified."
    key = "ps: post-stratified. ht: without strata. RE: variance of ht over that of the row."
    if (result.estimates["estimator"] == "eblup").any():
        key += (
            "\nunit_regression and eblup borrow from the other units, and do not add up to the "
            "region.\nThe intervals of eblup hold on average over units, and not for each unit."
        )
    return key


def _footnote(result: ResultTables) -> str:
    used, unit = int((result.weights["status"] == USED).sum()), result.area_unit
    lines = [
        f"{used:,} of {len(result.weights):,} plots on {region_size(result)}. Plot values are "
        f"taken as per {unit}; total = area x mean.",
        estimator_key(result),
    ]
    if (result.estimates["group"] != ALL).any():
        lines.append(
            f"A group's mean is per {unit} of all land. For that within it, give --ratio Y/1."
        )
    return "\n".join(lines)
