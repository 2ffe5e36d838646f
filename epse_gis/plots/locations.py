"""Where the plots lie, in the raster's CRS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from epse_gis.arrays import Bools, Floats
from epse_gis.errors import InputError, warn
from epse_gis.plots.projection import Projection, parse_crs
from epse_gis.plots.table import Table

USUAL_COORDINATES = (
    ("x", "y"),
    ("lon", "lat"),
    ("long", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
    ("lon_public", "lat_public"),
)
_WGS84 = CRS.from_epsg(4326)
_SAME_PLACE_METRES = 5.0


@dataclass(frozen=True)
class Coordinates:
    """As given: NaN for a plot without a location, and `crs` None where nothing states it."""

    name: str
    x: Floats
    y: Floats
    crs: CRS | None
    columns: tuple[str, str] | None = None


@dataclass(frozen=True)
class Target:
    """What the plots should fall in."""

    name: str
    crs: CRS
    holds: Callable[[Floats, Floats], Bools]


def coordinate_columns(table: Table) -> list[tuple[str, str]]:
    pairs = [(table.find(x), table.find(y)) for x, y in USUAL_COORDINATES]
    return [(x, y) for x, y in pairs if x and y]


def read_coordinates(table: Table, x: str | None, y: str | None, crs: str | None) -> Coordinates:
    given = parse_crs(crs, "--plots-crs") if crs else None
    if table.geometry is not None and x is None:
        return _from_geometry(table, given)
    if x is None or y is None:
        pairs = coordinate_columns(table)
        if len(pairs) != 1:
            found = "several pairs of" if pairs else "no usual names for its"
            raise InputError(
                f"{table.name} has {found} coordinate columns. Name them with --x and --y. Its "
                f"columns are: {', '.join(table.columns[:30])}."
            )
        x, y = pairs[0]
    return Coordinates(table.name, table.numbers(x, "--x"), table.numbers(y, "--y"), given, (x, y))


def _from_geometry(table: Table, given: CRS | None) -> Coordinates:
    assert table.geometry is not None
    points, row = shapely.get_coordinates(table.geometry, return_index=True)
    if len(several := np.flatnonzero(np.bincount(row) > 1)):
        raise InputError(
            f"{table.where(int(several[0]))}: a plot must be one point, not a "
            f"{table.geometry[several[0]].geom_type}. Convert the plots to their centroids."
        )
    x, y = np.full((2, len(table)), np.nan)
    x[row], y[row] = points.T
    own = CRS.from_wkt(table.crs_wkt) if table.crs_wkt else None
    if given and own and not given.equals(own, ignore_axis_order=True):
        warn(f"{table.name} says that it is in {own.name}; --plots-crs makes it {given.name}.")
    return Coordinates(table.name, x, y, given or own)


def locate(plots: Coordinates, target: Target) -> tuple[Floats, Floats, str]:
    """x and y in the target's CRS, and the operation that took them there."""
    located = np.isfinite(plots.x) & np.isfinite(plots.y)
    if not located.any():
        raise InputError(f"{plots.name}: no plot has coordinates. Check --x and --y.")
    crs = plots.crs or _inferred_crs(plots, target, int(located.sum()))
    project = Projection(crs, target.crs)
    x, y = project(plots.x, plots.y)
    inside = target.holds(x, y)
    _refuse_swap(plots, target, project, int(inside.sum()))
    if not inside.any():
        raise InputError(
            f"{plots.name}: all {len(x)} plots fall outside {target.name} when read in "
            f"{crs.name}. Check --plots-crs, --x and --y, and the sign of the longitudes."
        )
    first = int(inside.argmax())
    return x, y, project.operation(plots.x[first], plots.y[first])


def _refuse_swap(plots: Coordinates, target: Target, project: Projection, inside: int) -> None:
    swapped = int(target.holds(*project(plots.y, plots.x)).sum())
    if swapped > 2 * inside:
        columns = plots.columns
        remedy = f"try --x {columns[1]} --y {columns[0]}" if columns else "swap them in the file"
        raise InputError(
            f"{plots.name}: {len(plots.x) - inside} of {len(plots.x)} plots fall outside "
            f"{target.name}. {swapped} would fall inside with x and y swapped: {remedy}."
        )


def _inferred_crs(plots: Coordinates, target: Target, located: int) -> CRS:
    """The raster's own CRS or WGS 84, where just one of them puts the plots on the raster."""
    fits_degrees = np.nanmax(np.abs([plots.x, plots.y])) <= 360
    candidates = [target.crs]
    if fits_degrees and not target.crs.is_geographic and target.crs.geodetic_crs:
        candidates.append(_WGS84)
    projections = [Projection(crs, target.crs) for crs in candidates]
    inside = [int(target.holds(*project(plots.x, plots.y)).sum()) for project in projections]
    for project in projections:
        _refuse_swap(plots, target, project, max(inside))
    fitting = [crs for crs, count in zip(candidates, inside, strict=True) if 2 * count > located]
    if len(fitting) != 1:
        raise InputError(
            f"{plots.name} does not say which CRS its coordinates are in, and {target.name} does "
            "not settle it. Give --plots-crs, such as EPSG:4326 for GPS longitude and latitude."
        )
    if (
        fits_degrees
        and fitting[0].is_geographic
        and _datum_shift(plots, target) > _SAME_PLACE_METRES
    ):
        raise InputError(
            f"{plots.name} holds longitudes and latitudes of no stated datum, and the datum of "
            f"{target.name} lies {_datum_shift(plots, target):.0f} m from WGS 84 there. Give "
            "--plots-crs, such as EPSG:4326 for GPS or EPSG:4269 for FIA."
        )
    warn(
        f"{plots.name} states no CRS. Its plots are taken to be in {fitting[0].name}, which puts "
        "them on the raster. Give --plots-crs if that is wrong."
    )
    return fitting[0]


def _datum_shift(plots: Coordinates, target: Target) -> float:
    datum = target.crs.geodetic_crs
    assert datum is not None
    x, y = np.array([np.nanmedian(plots.x)]), np.array([np.nanmedian(plots.y)])
    lon, lat = Projection(_WGS84, datum)(x, y)
    return float(np.hypot((lon - x) * np.cos(np.radians(y)), lat - y)[0] * 111_000)
