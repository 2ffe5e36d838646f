"""The names and colours of a map's classes, between QGIS's legends and epse's tables."""

import csv
from collections import Counter
from colorsys import hls_to_rgb
from pathlib import Path
from typing import Any, NamedTuple

from qgis import core

from .request import Request
from .vectors import save_rows

NO_IMAGERY = "no imagery"
# Okabe and Ito's set, which readers with any common colour-vision deficiency can tell apart.
_COLOURS = ("#009e73", "#e69f00", "#56b4e9", "#f0e442", "#0072b2", "#d55e00", "#cc79a7", "#000000")


class Entry(NamedTuple):
    name: str
    colour: str


Legend = dict[str, Entry]  # by code


def legend_of(layer: Any) -> Legend:
    """Empty unless the layer is styled as 'Paletted/Unique values'."""
    renderer = layer.renderer() if layer else None
    if not isinstance(renderer, core.QgsPalettedRasterRenderer):
        return {}
    return {
        f"{each.value:.15g}": Entry(each.label.strip(), each.color.name())
        for each in renderer.classes()
    }


def legend_options(request: Request, layer: Any) -> list[str]:
    """The classes that have a name in the layer's legend, unless a table of classes is given."""
    named = [(code, *entry) for code, entry in legend_of(layer).items() if _is_name(entry.name)]
    if not named or request.is_given("CLASSES"):
        return []
    request.feedback.pushInfo(f"The classes are named as in the legend of '{layer.name()}'.")
    return [f"--classes={save_rows('legend.csv', ('code', 'name', 'colour'), named)}"]


def strata_legend(table: Path, colours: dict[str, str], layer: Any) -> Legend:
    """The strata of strata.csv or allocation.csv. `colours` go before those of the layer."""
    names = {row["stratum"]: row["label"] for row in read_rows(table)}
    known = {code: entry.colour for code, entry in legend_of(layer).items()} | colours
    return {
        code: Entry(name or code, known.get(code) or _spare_colour(number))
        for number, (code, name) in enumerate(names.items())
    }


def told_apart(legend: Legend) -> Legend:
    """Codes that share a name get their code after it."""
    uses = Counter(entry.name for entry in legend.values())
    return {
        code: entry._replace(name=f"{entry.name} ({code})") if uses[entry.name] > 1 else entry
        for code, entry in legend.items()
    }


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def _is_name(label: str) -> bool:
    """QGIS labels a class with its value until someone names it."""
    return bool(label.strip("0123456789.,- \xa0\u202f"))


def _spare_colour(number: int) -> str:
    if number < len(_COLOURS):
        return _COLOURS[number]
    return "#" + bytes(round(255 * c) for c in hls_to_rgb(0.382 * number % 1, 0.5, 0.6)).hex()
