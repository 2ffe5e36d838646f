"""The fields of the forms. One named UNIT_FIELD fills the option --unit-field, and so on."""

from typing import Any

from qgis import core

AUTOMATIC = "automatic"  # in a list: leave the choice to epse
_KINDS = core.QgsProcessing.SourceType


def flag(name: str) -> str:
    return f"--{name.lower().replace('_', '-')}"


def advanced(*fields: Any) -> list[Any]:
    for field in fields:
        field.setFlags(field.flags() | core.QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return list(fields)


def text(name: str, title: str, optional: bool = True) -> Any:
    return core.QgsProcessingParameterString(name, title, optional=optional)


def whole(name: str, title: str, least: int) -> Any:
    return core.QgsProcessingParameterNumber(name, title, optional=True, minValue=least)


def decimal(name: str, title: str) -> Any:
    kind = core.QgsProcessingParameterNumber.Type.Double
    return core.QgsProcessingParameterNumber(name, title, kind, optional=True, minValue=0)


def choice(name: str, title: str, *options: str) -> Any:
    return core.QgsProcessingParameterEnum(name, title, list(options), defaultValue=0)


def switch(name: str, title: str) -> Any:
    return core.QgsProcessingParameterBoolean(name, title, defaultValue=False)


def column(
    name: str, title: str, layer: str = "PLOTS", several: bool = False, optional: bool = True
) -> Any:
    return core.QgsProcessingParameterField(
        name, title, parentLayerParameterName=layer, allowMultiple=several, optional=optional
    )


def table(name: str, title: str) -> Any:
    return core.QgsProcessingParameterFeatureSource(name, title, [_KINDS.TypeVector], optional=True)


def existing_folder(name: str, title: str) -> Any:
    kind = core.QgsProcessingParameterFile.Behavior.Folder
    return core.QgsProcessingParameterFile(name, title, kind, optional=True)


def rasters() -> Any:
    return core.QgsProcessingParameterMultipleLayers("RASTERS", "Rasters", _KINDS.TypeRaster)


def class_map(optional: bool = False) -> Any:
    """It is not named MAP, which is an output."""
    return core.QgsProcessingParameterRasterLayer("CLASS_MAP", "Map of classes", optional=optional)


def classes() -> Any:
    return table("CLASSES", "Table of classes, with code, name and colour")


def plots() -> Any:
    return core.QgsProcessingParameterFeatureSource("PLOTS", "Plots", [_KINDS.TypeVectorPoint])


def plot_id() -> Any:
    return column("ID", "Plot id")


def drawn_sample() -> Any:
    return core.QgsProcessingParameterVectorLayer("SAMPLE", "Sample", [_KINDS.TypeVectorPoint])


def boundary() -> Any:
    return _polygons("BOUNDARY", "Boundary")


def units() -> list[Any]:
    return [_polygons("UNITS", "Estimation units"), column("UNIT_FIELD", "Unit name", "UNITS")]


def design() -> list[Any]:
    return [
        column("WEIGHT", "Design weights"),
        column("DESIGN_STRATUM", "Strata of the design"),
        column("CLUSTER", "Clusters"),
    ]


def area_unit(title: str = "Areas in") -> Any:
    return choice("AREA_UNIT", title, "ha", "acre")


def learner() -> Any:
    return choice("LEARNER", "Learner", "glm", "random-forest", "gradient-boosting")


def valid() -> Any:
    return text("VALID", "Keep pixels where, such as (qa & 31) == 0")


def skip_unlabelled() -> Any:
    return switch("SKIP_UNLABELLED", "Leave out plots that have no label")


def _polygons(name: str, title: str) -> Any:
    kinds = [_KINDS.TypeVectorPolygon]
    return core.QgsProcessingParameterFeatureSource(name, title, kinds, optional=True)
