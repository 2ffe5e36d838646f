"""The forms that estimate areas and accuracy from a map that exists."""

from typing import Any

from . import fields
from .drawn import design_options, saved_sample
from .form import Form
from .legends import legend_options
from .rasters import map_flags
from .request import Request

_OUTPUTS = ("AREAS", "ACCURACY", "ESTIMATES", "REPORT")


class AssessMap(Form):
    key, title, outputs = "assess", "Areas and accuracy from a map and plots", _OUTPUTS
    help = """\
Compares a map with the true classes at your plots. It estimates the area of each class and the \
accuracy of the map, with intervals. For plots from 'Draw a sample', use 'Areas and accuracy from \
a drawn sample' instead.

<b>Plots</b> must be a random or systematic sample, or one stratified by this map. For any other \
design, give its weights and strata under Advanced.

<b>True class</b>: the column that holds each plot's class, as a code of the map or as a name. \
The names come from the table of classes or, without one, from the map's legend in QGIS.

Publish the estimated areas, and not the pixel counts, which hold the map's errors."""

    def own_fields(self) -> list[Any]:
        return [
            fields.class_map(),
            fields.plots(),
            fields.column("REFERENCE", "True class", optional=False),
            fields.classes(),
            fields.boundary(),
            fields.skip_unlabelled(),
            *fields.advanced(
                fields.plot_id(), *fields.units(), fields.area_unit(), *fields.design()
            ),
        ]

    def own_arguments(self, request: Request) -> list[str]:
        layer = request.value("RasterLayer", "CLASS_MAP")
        return [*map_flags(layer), *legend_options(request, layer), *design_options(request)]


class AssessSample(Form):
    key, title, outputs = "assess_sample", "Areas and accuracy from a drawn sample", _OUTPUTS
    help = """\
Estimates the area of each class and the accuracy of the map, from a sample that 'Draw a sample' \
made and you labelled. The sample knows its map, its region and its weights.

<b>Sample</b>: save your edits first. All its plots are used, whatever you have selected or \
filtered.

<b>Leave out plots that have no label</b>: tick this if you stopped early. It is sound only if \
you labelled in the order of the ids and skipped none."""

    def own_fields(self) -> list[Any]:
        return [fields.drawn_sample(), fields.skip_unlabelled()]

    def own_arguments(self, request: Request) -> list[str]:
        return [str(saved_sample(request).with_name("project.toml"))]
