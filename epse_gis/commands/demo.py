"""Write the synthetic landscape as the files that an analyst would have."""

import filecmp
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from pyproj import Transformer

from epse_gis.arrays import Array, Floats
from epse_gis.commands.demo_scenes import scene_files
from epse_gis.commands.demo_trees import tree_files
from epse_gis.errors import InputError, listing
from epse_gis.outputs.files import write_whole
from epse_gis.simulation.landscape import FOREST, PIXEL_METRES, Landscape, make_landscape

FULL_SIZE, SMALL_SIZE = (840, 1080, 420), (150, 200, 300)  # rows, columns, plots
_CRS, _WEST, _NORTH = "EPSG:32613", 420_000, 4_480_000
_PROJECT = """\
# A synthetic landscape with known truth. Run it with: epse run project.toml
format_version = 1

raster = ["green,red,nir,swir=imagery.tif", "elev=elevation.tif"]
plots = "plots.csv"
id = "plot_id"
x = "lon"
y = "lat"
plots_crs = "EPSG:4326"
units = "counties.geojson"
unit_field = "county"

model = "forest ~ red + nir + swir + elev + I(elev**2)"
strata = 4
estimate = ["forest", "volume"]
measured_in = ["volume=m3/ha"]
"""


def write_demo(folder: Path, seed: int, *, small: bool, overwrite: bool) -> dict[str, float]:
    """Returns the true means. A file that differs from ours is replaced only if asked."""
    rows, columns, plots = SMALL_SIZE if small else FULL_SIZE
    land = make_landscape(rows, columns, seed)
    with tempfile.TemporaryDirectory() as temporary:
        _write_files(Path(temporary), land, plots, seed)
        for name, left, values, nodata in scene_files(land, seed) if small else ():
            (file := Path(temporary, "scenes", name)).parent.mkdir(parents=True, exist_ok=True)
            _write_raster(file, {"": values}, nodata, left)
        files = sorted(file for file in Path(temporary).rglob("*") if file.is_file())
        made = {file.relative_to(temporary): file for file in files}
        present = [name for name in made if (folder / name).exists()]
        changed = [n for n in present if not filecmp.cmp(made[n], folder / n, shallow=False)]
        if changed and not overwrite:
            raise InputError(
                f"{folder} holds other versions of {listing(changed)}. Choose another folder, or "
                "give --overwrite."
            )
        for relative, file in made.items():
            if relative not in present or relative in changed:
                write_whole(folder / relative, file.read_bytes())
    return {
        "forest": float((land.cover == FOREST)[land.inside].mean()),
        "volume": float(land.volume[land.inside].mean()),
    }


def _write_files(folder: Path, land: Landscape, plots: int, seed: int) -> None:
    _write_raster(folder / "imagery.tif", land.bands, nodata=0)
    _write_raster(folder / "elevation.tif", {"elev": land.elevation})
    _write_raster(folder / "landcover.tif", {"landcover": land.cover_map})
    truth = {"forest": land.cover == FOREST, "volume": land.volume}
    _write_raster(folder / "truth.tif", {name: a.astype(np.float32) for name, a in truth.items()})

    shapes = shapely.transform(
        list(land.counties.values()), lambda xy: np.column_stack(_world(*xy.T))
    )
    counties = geopandas.GeoDataFrame({"county": list(land.counties)}, geometry=shapes, crs=_CRS)
    counties.to_file(folder / "counties.geojson", COORDINATE_PRECISION=4)

    rng = np.random.default_rng((seed, 1))
    pixel = np.sort(rng.choice(np.flatnonzero(land.inside), plots, replace=False))
    within_pixel = rng.uniform(0.1, 0.9, (2, plots))
    row, column = np.array(np.divmod(pixel, land.inside.shape[1])) + within_pixel
    to_degrees = Transformer.from_crs(_CRS, "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(*_world(column, row))
    cover = land.cover.ravel()[pixel]
    kind = np.where(land.is_conifer.ravel()[pixel], "conifer", "broadleaf")
    table = {
        "plot_id": [f"P{number + 1:03d}" for number in range(plots)],
        "lon": lon.round(6),
        "lat": lat.round(6),
        "forest": (cover == FOREST).astype(int),
        "volume": land.volume.ravel()[pixel],
        "earlier_volume": land.earlier_volume.ravel()[pixel],
        "forest_type": np.where(cover == FOREST, kind, "nonforest"),
        "true_cover": cover,
    }
    frame = pd.DataFrame(table)
    for name, each in (("plots.csv", frame), *tree_files(land, pixel, frame, seed)):
        (folder / name).parent.mkdir(exist_ok=True)
        each.to_csv(folder / name, index=False, lineterminator="\n")
    (folder / "project.toml").write_bytes(_PROJECT.encode())


def _world(column: Floats, row: Floats) -> tuple[Floats, Floats]:
    return _WEST + PIXEL_METRES * column, _NORTH - PIXEL_METRES * row


def _write_raster(
    path: Path, bands: dict[str, Array], nodata: int | None = None, left: int = 0
) -> None:
    values = np.stack(list(bands.values()))
    count, height, width = values.shape
    transform = Affine(PIXEL_METRES, 0, _WEST + PIXEL_METRES * left, 0, -PIXEL_METRES, _NORTH)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, _CRS, transform, values.dtype, nodata,
        tiled=True, compress="deflate", zlevel=1,
    ) as dataset:  # fmt: skip
        dataset.write(values)
        dataset.descriptions = tuple(bands)
