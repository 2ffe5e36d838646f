"""Vector layers and tables as files that epse can read."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qgis import core

_FILE_PROVIDERS = ("ogr", "gdal", "delimitedtext")


def temporary(name: str) -> Path:
    return Path(core.QgsProcessingUtils.generateTempFilename(name))


def file_of(layer: Any) -> Path:
    parts = core.QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return Path(parts.get("path") or layer.source()).absolute()


def layers_in(folder: Path, context: Any) -> list[Any]:
    """Those of the project whose file is in this folder."""
    layers = context.project().mapLayers().values() if context.project() else ()
    on_disk = (layer for layer in layers if layer.providerType() in _FILE_PROVIDERS)
    return [layer for layer in on_disk if _is_same(file_of(layer).parent, folder)]


def save_copy(source: Any, path: Path, title: str, context: Any) -> str:
    """The layer as QGIS shows it, with its filter, selection, joins, CRS and unsaved edits."""
    options = core.QgsVectorFileWriter.SaveVectorOptions()
    options.layerOptions = ["FID=epse_row"]  # so that a column named fid stays a column
    layout = source.fields(), source.wkbType(), source.sourceCrs()
    writer = core.QgsVectorFileWriter.create(
        str(path), *layout, context.transformContext(), options
    )
    # epse repairs invalid polygons itself.
    unchecked = core.QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    is_copied = not writer.hasError() and writer.addFeatures(
        source.getFeatures(core.QgsFeatureRequest(), unchecked)
    )
    reason = writer.errorMessage()
    del writer  # closes the file
    if not is_copied:
        raise core.QgsProcessingException(f"'{title}' could not be copied: {reason}")
    return str(path)


def save_rows(name: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> Path:
    path = temporary(name)
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([header, *rows])
    return path


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False
