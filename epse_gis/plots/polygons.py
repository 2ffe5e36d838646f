"""Boundaries and estimation units: repaired, named and reprojected."""

from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from epse_gis.arrays import Array
from epse_gis.errors import InputError, counted, warn
from epse_gis.plots.projection import Projection
from epse_gis.plots.table import Table

# A border along a parallel bends when projected, so longer edges get vertices between.
_LONGEST_EDGE_DEGREES = 0.25
_LONGEST_EDGE_METRES = 25_000


@dataclass(frozen=True)
class Polygons:
    """One valid shape in the raster's CRS for each row of `table`."""

    table: Table
    shapes: Array
    operation: str


def read_polygons(table: Table, target: CRS, option: str) -> Polygons:
    if table.geometry is None:
        raise InputError(f"{table.name} has no geometry. {option} needs a file of polygons.")
    if table.crs_wkt is None:
        raise InputError(
            f"{table.name} states no CRS (a shapefile keeps it in its .prj file). Restore that "
            "file, or assign the CRS in a GIS."
        )
    blank = shapely.is_missing(table.geometry) | shapely.is_empty(table.geometry)
    if blank.any():
        raise InputError(
            f"{table.where(int(blank.argmax()))}: the feature has no geometry, so the file may be "
            "truncated. Copy it again, or delete that feature."
        )
    if (other := shapely.get_dimensions(table.geometry) != 2).any():
        row = int(other.argmax())
        raise InputError(
            f"{table.where(row)} is a {table.geometry[row].geom_type}. {option} needs polygons."
        )
    source = CRS.from_wkt(table.crs_wkt)
    project = Projection(source, target)
    shapes = table.geometry
    left, bottom, right, top = shapely.total_bounds(shapes)
    if source.is_geographic and max(abs(left), abs(right), 4 * abs(bottom), 4 * abs(top)) > 360:
        raise _wrong_crs(table, source)
    shapes = _repaired(shapes, table.name)
    if project.is_needed:
        longest = _LONGEST_EDGE_DEGREES
        if not source.is_geographic:
            longest = _LONGEST_EDGE_METRES / source.axis_info[0].unit_conversion_factor
        shapes = shapely.segmentize(shapes, max(longest, (right - left + top - bottom) / 1e4))
        shapes = shapely.transform(shapes, lambda xy: np.column_stack(project(*xy.T)))
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise _wrong_crs(table, source)
    return Polygons(table, shapes, project.operation((left + right) / 2, (bottom + top) / 2))


def _repaired(shapes: Array, name: str) -> Array:
    invalid = ~shapely.is_valid(shapes)
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    if not (invalid | mixed).any():
        return shapes
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    if shapely.is_empty(shapes).all():
        raise InputError(f"{name}: its polygons enclose no area. Check the file in a GIS.")
    if invalid.any():
        warn(f"{name}: repaired {counted(int(invalid.sum()), 'invalid polygon')}.")
    return shapes


def _wrong_crs(table: Table, source: CRS) -> InputError:
    return InputError(
        f"{table.name}: its coordinates do not fit the CRS that it states ({source.name}), or lie "
        "where the raster's CRS is undefined. Assign the right CRS to the file."
    )
