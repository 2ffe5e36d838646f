"""Samples that `epse sample` drew, as layers of QGIS."""

from pathlib import Path
from typing import Any

from qgis import core

from .request import Request
from .vectors import file_of, layers_in

WHOLE = "(all)"  # the stratum of a sample that is not stratified
_OWN_COLUMNS = {"id", "x", "y", "design_stratum", "design_weight"}


def saved_sample(request: Request) -> Path:
    """The file itself, not a copy: epse checks it against the draw, and later jobs reread it."""
    layer = request.value("VectorLayer", "SAMPLE")
    path = file_of(layer)
    if path.stem != "sample" or not path.with_name("sample.json").is_file():
        raise core.QgsProcessingException(
            f"Layer '{layer.name()}' is no sample that 'Draw a sample' wrote. Choose sample.gpkg "
            "in the folder of the sample. For other plots, use 'Areas and accuracy from a map "
            "and plots'."
        )
    for each in (layer, *open_copies(path.parent, request.context)):
        if each.isModified():
            raise core.QgsProcessingException(
                f"Layer '{each.name()}' has edits that are not saved. Choose Layer > Save Layer "
                "Edits, and run again."
            )
    if layer.subsetString():
        request.feedback.pushInfo("The layer has a filter, but the whole sample is used.")
    return path


def open_copies(folder: Path, context: Any) -> list[Any]:
    """The project's layers of the sample in this folder."""
    vectors = (x for x in layers_in(folder, context) if isinstance(x, core.QgsVectorLayer))
    return [layer for layer in vectors if file_of(layer).stem == "sample"]


def design_options(request: Request) -> list[str]:
    """A drawn sample that is given as plain plots keeps its design, unless another is named."""
    plots = request.value("Source", "PLOTS")
    if plots is None or not _OWN_COLUMNS.issubset(plots.fields().names()):
        return []
    if request.is_given("WEIGHT") or request.is_given("DESIGN_STRATUM"):
        return []
    request.feedback.pushInfo(
        "The plots are a drawn sample, so its design weights are used. They hold only for the "
        "region that it was drawn from."
    )
    options = [*request.default("ID", "id"), "--weight=design_weight"]
    if plots.uniqueValues(plots.fields().indexOf("design_stratum")) != {WHOLE}:
        options += ["--design-stratum=design_stratum", *request.default("MIN_PLOTS", 2)]
    return options
