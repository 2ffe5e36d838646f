"""Tell which of some files are the rasters, the plots, the polygons, counts or FIADB."""

import glob
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import shapely

from epse_gis.errors import InputError
from epse_gis.plots.fia.database import FiaDatabase
from epse_gis.plots.reading import Reading, read_table
from epse_gis.raster.describe import is_raster
from epse_gis.settings.values import RasterInput

# Parts of other files and notes, which a wildcard or a folder brings along.
_COMPANIONS = (
    *(".dbf", ".shx", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".xml", ".qml", ".ovr", ".msk"),
    *(".aux", ".rrd", ".ige", ".tfw", ".hdr", "_mtl.txt", ".md", ".pdf", ".toml"),
)


def sort_files(files: Sequence[str], options: dict[str, Any]) -> dict[str, str]:
    """Add each file to `options` under its role. Returns the role of each, or 'skipped'."""
    roles = {}
    for file in _expanded(files):
        roles[file] = role = _role(file, options)
        if role == "raster":
            options["raster"] = [*options.get("raster", ()), RasterInput((), file)]
        elif role in options:
            raise InputError(
                f"{file} and {options[role]} both look like --{role}. Name one, or say what each "
                "is with the options of 'epse run'."
            )
        elif role != "skipped":
            options[role] = file
    return roles


def _expanded(files: Sequence[str]) -> Iterator[str]:
    for name in files:
        if Path(name).is_dir() and not _is_fia(name) and not name.lower().endswith(".gdb"):
            found = sorted(str(file) for file in Path(name).iterdir() if file.is_file())
        else:  # Windows shells leave wildcards to the program
            found = sorted(glob.glob(name)) if "*" in name else []  # noqa: PTH207
        yield from (file for file in found or [name] if not file.lower().endswith(_COMPANIONS))


def _is_fia(name: str) -> bool:
    is_database = Path(name).suffix.lower() in (".db", ".sqlite", ".sqlite3")
    return (is_database or Path(name).is_dir()) and FiaDatabase(name, Reading("--fia")).has("COND")


def _role(file: str, options: dict[str, Any]) -> str:
    if _is_fia(file):
        return "fia"
    if is_raster(file):
        return "raster"
    try:
        table = read_table(
            file, Reading("--plots", options.get("plots_layer"), options.get("encoding"))
        )
    except InputError:
        known = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".shp", ".gpkg", ".geojson", ".zip")
        if file.lower().endswith(known) or not Path(file).exists():
            raise
        return "skipped"
    if table.geometry is not None and (shapely.get_dimensions(table.geometry) == 2).all():
        return "boundary" if len(table) == 1 or not table.columns or "units" in options else "units"
    return "counts" if table.find("stratum") and table.find("pixels", "size") else "plots"
