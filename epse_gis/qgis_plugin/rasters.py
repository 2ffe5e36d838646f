"""Raster layers as flags, with the CRS and the no-data values that they were given in QGIS."""

import math
import re
from pathlib import Path
from typing import Any, NoReturn

from osgeo import gdal
from qgis import core

_LANDSAT_FILE = re.compile(r"(?i)L[COTEM]0\d_L[12]")
_ALL_BANDS = re.compile(r"(?<![\w.])\.(?![\w.])")  # the dot of `forest ~ .`


def raster_flags(layer: Any, model: str, conditions: str) -> list[str]:
    """`conditions` is the text of 'Keep pixels where' and of any further options."""
    provider, bands = layer.dataProvider(), range(1, layer.bandCount() + 1)
    own_name = _identifier(layer.name()) if len(bands) == 1 else ""
    flags = [f"--raster={own_name}{'=' if own_name else ''}{layer.source()}"]
    if not _has_own_crs(layer) and not any(_has_own_nodata(provider, band) for band in bands):
        return flags
    names = {1: own_name} if own_name else _band_names(layer)
    flags += _crs_flags(layer, names[1])
    requests = f"{model} {conditions}"
    for band, name in names.items():
        # A band that nothing reads masks nothing.
        if _ALL_BANDS.search(model) or name in re.findall(r"\w+", requests):
            flags += _nodata_flags(layer, band, name, requests)
    return flags


def map_flags(layer: Any) -> list[str]:
    _dataset(layer)  # refuses a map from a web service
    own = [*_crs_flags(layer, "map"), *_nodata_flags(layer, 1, "map", "")]
    return [f"--map={layer.source()}", *own]


def _has_own_crs(layer: Any) -> bool:
    return bool(layer.crs().isValid() and layer.crs() != layer.dataProvider().crs())


def _crs_flags(layer: Any, name: str) -> list[str]:
    return [f"--raster-crs={name}={_crs_text(layer.crs())}"] if _has_own_crs(layer) else []


def _has_own_nodata(provider: Any, band: int) -> bool:
    return bool(provider.userNoDataValues(band)) or _is_fill_switched_off(provider, band)


def _is_fill_switched_off(provider: Any, band: int) -> bool:
    if not provider.sourceHasNoDataValue(band) or provider.useSourceNoDataValue(band):
        return False
    fill = provider.sourceNoDataValue(band) * provider.bandScale(band) + provider.bandOffset(band)
    return not (math.isnan(fill) or any(r.contains(fill) for r in provider.userNoDataValues(band)))


def _nodata_flags(layer: Any, band: int, name: str, requests: str) -> list[str]:
    """QGIS compares after the file's scale and offset, as --valid does. --nodata does so before."""
    provider, flags = layer.dataProvider(), []
    if _is_fill_switched_off(provider, band):
        _refuse(
            layer,
            "its file's no-data value is switched off, but epse always applies it. Tick it again "
            "under Layer Properties > Transparency, or save a copy without it: gdal_translate "
            "-a_nodata none",
        )
    scale, offset = provider.bandScale(band), provider.bandOffset(band)
    for span in provider.userNoDataValues(band):
        if span.min() == span.max():
            fill = span.min()
            stored = fill if (scale, offset) == (1, 0) else round((fill - offset) / scale, 6)
            flags += [f"--nodata={name}={stored!r}"] * span.contains(fill)
        elif _is_rescaled(layer, name, requests):
            _refuse(
                layer,
                "epse rescales its values, so its range of no-data values would not fit them. "
                "Remove the range, and give it in rescaled values under 'Keep pixels where'",
            )
        else:
            flags.append(f"--valid={_outside(span, name)}")
    return flags


def _outside(span: Any, name: str) -> str:
    """The condition that a band is not in a range, whose ends may be open or missing."""
    sides = [
        f"`{name}` {sign}{'' if span.contains(end) else '='} {end!r}"
        for sign, end in (("<", span.min()), (">", span.max()))
        if math.isfinite(end)
    ]
    return " or ".join(sides)


def _is_rescaled(layer: Any, name: str, requests: str) -> bool:
    """Whether epse may see other values than QGIS: by --scale, or by a Landsat scene's MTL file."""
    files = [Path(file).name for file in _dataset(layer).GetFileList() or ()]
    return any(map(_LANDSAT_FILE.match, files)) or bool(re.search(rf"--scale\W+{name}\b", requests))


def _band_names(layer: Any) -> dict[int, str]:
    """By band number, the names that epse gives the bands of a file."""
    dataset, source = _dataset(layer), layer.source()
    bands = {n: dataset.GetRasterBand(n) for n in range(1, dataset.RasterCount + 1)}
    names = {n: _identifier(band.GetDescription()) for n, band in bands.items()}
    described = [
        names[n] for n in bands if bands[n].GetColorInterpretation() != gdal.GCI_AlphaBand or n == 1
    ]
    if all(described) and len(set(described)) == len(described):
        return names
    is_subdataset = re.match(r"(?i)(netcdf|hdf\w+|gpkg|zarr):", source)
    last_part = re.split(r"[:/]", source)[-1] if is_subdataset else Path(source.split("?")[0]).stem
    stem = _identifier(last_part)
    return {1: stem} if len(described) == 1 else {n: f"{stem}_{n}" for n in bands}


def _dataset(layer: Any) -> Any:
    dataset = gdal.Open(layer.source()) if layer.providerType() == "gdal" else None
    return dataset or _refuse(layer, "it is no raster file. Export it as a GeoTIFF")


def _crs_text(crs: Any) -> str:
    if crs.authid().startswith("EPSG:"):
        return str(crs.authid())
    return str(crs.toWkt(core.QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED))


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text).strip("_")
    return f"b{name}" if name[:1].isdigit() else name


def _refuse(layer: Any, reason: str) -> NoReturn:
    raise core.QgsProcessingException(f"Layer '{layer.name()}': {reason}.")
