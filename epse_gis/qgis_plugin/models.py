"""The forms that fit a model to plots and make a map."""

from typing import Any

from . import fields
from .drawn import design_options
from .form import Form
from .rasters import raster_flags
from .request import Request

_BANDS_HELP = """\
A layer with one band goes by its name in the Layers panel. The bands of other layers go by their \
descriptions, or as <code>file_1</code>, <code>file_2</code> and so on. The first layer sets the \
grid. A layer's own CRS and no-data values apply."""


class ClassifyAndEstimate(Form):
    key, title = "run", "Classify and estimate"
    outputs = ("MAP", "ESTIMATES", "REPORT")
    help = f"""\
Fits a model to the plots, classifies every pixel into strata, and post-stratifies the plots to \
that map.

<b>Model</b>: a plot column, then ~, then bands, as in <code>forest ~ red + I(elev**2)</code>. \
{_BANDS_HELP}

<b>Plots</b>: a point layer. Load a CSV with Add Delimited Text Layer.

<b>Breaks</b>: leave them empty to have them chosen from the predictions.

The folder also receives report.html. Read its warnings before you publish the numbers."""

    def own_fields(self) -> list[Any]:
        return [
            fields.rasters(),
            fields.plots(),
            fields.plot_id(),
            fields.text("MODEL", "Model, such as forest ~ red + nir", optional=False),
            fields.column("ESTIMATE", "Variables to estimate", several=True),
            fields.text(
                "MEASURED_IN", "What they are measured in, such as volume=m3/ha; age=years"
            ),
            fields.boundary(),
            *fields.units(),
            fields.area_unit("Plot values are per"),
            *fields.advanced(
                fields.column("BY", "Group by", several=True),
                fields.text("BREAKS", "Breaks, such as 0.25,0.5,0.75"),
                fields.whole("STRATA", "Number of strata", 1),
                fields.learner(),
                fields.valid(),
                *fields.design(),
            ),
        ]

    def own_arguments(self, request: Request) -> list[str]:
        return _model_options(request, request.text("MODEL"))


class MapClasses(Form):
    key, title = "classify", "Make a map of classes"
    outputs = ("MAP", "AREAS", "ACCURACY", "ESTIMATES", "REPORT")
    help = f"""\
Learns the classes of the plots from the rasters, and maps them. It then estimates the area of \
each class and the accuracy of the map from the same plots.

<b>Plots</b> must be a random or systematic sample. Training points that you picked by eye give a \
map, but their areas and accuracy cannot be trusted.

<b>Rasters</b>: all their bands are used, except cloud masks. To use fewer, name them under \
Advanced. {_BANDS_HELP}

Publish the estimated areas, and not the pixel counts, which hold the map's errors."""

    def own_fields(self) -> list[Any]:
        return [
            fields.rasters(),
            fields.plots(),
            fields.column("CLASS", "Class of each plot", optional=False),
            fields.classes(),
            fields.learner(),
            fields.boundary(),
            *fields.advanced(
                fields.text("TERMS", "Bands to use, such as red + nir"),
                fields.plot_id(),
                *fields.units(),
                fields.area_unit(),
                fields.valid(),
                *fields.design(),
                fields.skip_unlabelled(),
            ),
        ]

    def own_arguments(self, request: Request) -> list[str]:
        model = f"C(`{request.text('CLASS')}`) ~ {request.text('TERMS').strip() or '.'}"
        return [f"--model={model}", *_model_options(request, model)]


def _model_options(request: Request, model: str) -> list[str]:
    conditions = " ".join([request.text("VALID"), *request.extra])
    layers = request.value("LayerList", "RASTERS")
    bands = [flag for layer in layers for flag in raster_flags(layer, model, conditions)]
    return bands + design_options(request)
