"""How a map, a sample and a table look."""

import math
from typing import Any

from qgis import core
from qgis.PyQt.QtGui import QColor

from .drawn import WHOLE
from .legends import Legend

_AREA_COLUMNS = ("area", "mapped_area", "area_se", "area_lower", "area_upper")
_DIGITS, _MOST_DECIMALS = 3, 8


def style_map(layer: Any, legend: Legend) -> None:
    classes = [
        core.QgsPalettedRasterRenderer.Class(float(code), QColor(colour), name)
        for code, (name, colour) in legend.items()
    ]
    layer.setRenderer(core.QgsPalettedRasterRenderer(layer.dataProvider(), 1, classes))


def style_sample(layer: Any, legend: Legend) -> None:
    """The file's own style stays as a second one, since it hides the mapped class."""
    drawn = layer.uniqueValues(layer.fields().indexOf("design_stratum"))
    if drawn == {WHOLE}:
        return
    styles = layer.styleManager()
    styles.renameStyle(styles.currentStyle(), "labelling")
    styles.addStyleFromLayer("by stratum")
    styles.setCurrentStyle("by stratum")
    categories = []
    for code, (name, colour) in legend.items():
        if code in set(map(str, drawn)):
            # The map beneath has the same colour, so only the outline shows.
            outline = "white" if QColor(colour).lightnessF() < 0.3 else "black"
            dot = {"color": colour, "size": "2.4", "outline_color": outline, "outline_width": "0.3"}
            symbol = core.QgsMarkerSymbol.createSimple(dot)
            categories.append(core.QgsRendererCategory(code, symbol, name))
    layer.setRenderer(core.QgsCategorizedSymbolRenderer("design_stratum", categories))


def style_table(layer: Any, area_unit: str) -> None:
    """Only the display is rounded: the smallest number of a column keeps three digits."""
    layer.setReadOnly(True)
    for index, field in enumerate(layer.fields()):
        if area_unit and field.name() in _AREA_COLUMNS:
            layer.setFieldAlias(index, f"{field.name()} ({area_unit})")
        sizes = [abs(v) for v in layer.uniqueValues(index) if isinstance(v, float) and v]
        if sizes := [size for size in sizes if math.isfinite(size)]:
            decimals = min(max(_DIGITS - 1 - math.floor(math.log10(min(sizes))), 0), _MOST_DECIMALS)
            setup = core.QgsEditorWidgetSetup("Range", {"Precision": decimals, "AllowNull": True})
            layer.setEditorWidgetSetup(index, setup)
