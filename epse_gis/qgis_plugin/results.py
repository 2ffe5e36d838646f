"""The files of a results folder, as styled layers."""

import json
from pathlib import Path
from typing import Any

from qgis import core

from .legends import NO_IMAGERY, Legend, legend_of, read_rows, strata_legend, told_apart
from .styles import style_map, style_sample, style_table
from .vectors import file_of, layers_in

_OUTPUTS = {
    "MAP": "strata.tif",
    "POINTS": "sample.gpkg",
    "ESTIMATES": "estimates.csv",
    "AREAS": "class_areas.csv",
    "ACCURACY": "accuracy.csv",
    "ALLOCATION_TABLE": "allocation.csv",
    "REPORT": "report.html",
}
_TITLES = {
    "estimates.csv": "Estimates",
    "error_matrix.csv": "Error matrix",
    "accuracy.csv": "Accuracy",
    "class_areas.csv": "Areas",
    "precision.csv": "Precision to expect",
    "allocation.csv": "Allocation",
}
_SAMPLE_LAYER = "|layername=sample"  # the file also holds a table of styles


def outputs_in(folder: Path) -> dict[str, str]:
    return {
        key: f"{folder / name}{_SAMPLE_LAYER * (key == 'POINTS')}"
        for key, name in _OUTPUTS.items()
        if (folder / name).exists()
    }


def load_results(folder: Path, command: str, given_map: Any, context: Any) -> None:
    """`given_map` is the layer of the form's map, if it has one. It is left as it is."""
    for earlier in layers_in(folder, context):
        earlier.reload()  # or QGIS would go on reading the replaced files, for the new layers too
    record = json.loads((folder / f"{command}.json").read_text(encoding="utf-8"))
    build = _sample_layers if command == "sample" else _run_layers
    for place, (title, layer) in enumerate(build(folder, record, given_map, context)):
        # Older releases stack the layers by id, which starts with the name they were made with.
        details = core.QgsProcessingContext.LayerDetails(title, context.project(), title)
        details.forceName, details.layerSortKey = True, place
        context.temporaryLayerStore().addMapLayer(layer)
        context.addLayerToLoadOnCompletion(layer.id(), details)


def _run_layers(
    folder: Path, record: dict[str, Any], given_map: Any, context: Any
) -> list[tuple[str, Any]]:
    layers, settings, files = [], record["settings"], record["files"]
    if "units.gpkg" in files:
        layers.append(("Unit estimates", core.QgsVectorLayer(str(folder / "units.gpkg"), "1")))
    if "strata.tif" in files:
        title = "Classes" if record["model"].get("classes") else "Strata"
        layers.append((title, core.QgsRasterLayer(str(folder / "strata.tif"), "2")))
    elif settings["map"]:
        base = given_map or _map_at(folder / settings["map"], context)
        colours = (record["classes"] or {}).get("colours", {})
        layers += _styled_map(base, strata_legend(folder / "strata.csv", colours, base), context)
    return layers + _tables(folder, files, settings["area_unit"])


def _sample_layers(
    folder: Path, record: dict[str, Any], given_map: Any, context: Any
) -> list[tuple[str, Any]]:
    if record["sample"] is None:  # a plan from counts, whose areas may be in pixels
        return _tables(folder, record["files"], "")
    population = record["sample"]["population"]
    base = _map_at(folder / population["map"], context) if "map" in population else None
    base = given_map or base
    colours = {row["code"]: row["colour"] for row in read_rows(folder / "classes.csv")}
    colours = {code: colour for code, colour in colours.items() if colour}
    legend = strata_legend(folder / "allocation.csv", colours, base)
    points = core.QgsVectorLayer(f"{folder / 'sample.gpkg'}{_SAMPLE_LAYER}", "3")
    style_sample(points, told_apart(legend))
    tables = _tables(folder, record["files"], population["area_unit"])
    return [*_styled_map(base, legend, context), ("Sample", points), *tables]


def _map_at(path: Path, context: Any) -> Any:
    """The project's layer of it, if there is one, which may have a CRS and colours of its own."""
    return next(iter(_layers_of(path, context)), None) or core.QgsRasterLayer(str(path))


def _layers_of(path: Path, context: Any) -> list[Any]:
    rasters = (x for x in layers_in(path.parent, context) if isinstance(x, core.QgsRasterLayer))
    return [layer for layer in rasters if file_of(layer).name == path.name]


def _styled_map(base: Any, strata: Legend, context: Any) -> list[tuple[str, Any]]:
    """Nothing if the project shows these classes already, or if the map is a pattern of tiles."""
    if base is None or not base.isValid():
        return []
    # The stratum without imagery is a value only in a map that epse made.
    legend = {c: e for c, e in strata.items() if e.name != NO_IMAGERY or c in legend_of(base)}
    shown = map(legend_of, _layers_of(file_of(base), context))
    if any(legend.items() <= each.items() for each in shown):
        return []
    layer = core.QgsRasterLayer(base.source(), "2", base.providerType())
    layer.setCrs(base.crs())
    style_map(layer, legend)
    return [("Map", layer)]


def _tables(folder: Path, files: list[str], area_unit: str) -> list[tuple[str, Any]]:
    layers = []
    for place, (name, title) in enumerate(_TITLES.items(), start=4):
        if name in files and read_rows(folder / name):
            layer = core.QgsVectorLayer(f"{folder / name}|option:AUTODETECT_TYPE=YES", str(place))
            style_table(layer, area_unit)
            layers.append((title, layer))
    return layers
