"""Open the rasters, the boundary and the units as one scene."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from epse_gis.arrays import Array, Floats
from epse_gis.errors import InputError, listing, suggestion
from epse_gis.estimation.counts import positions
from epse_gis.estimation.frame import ALL
from epse_gis.model.expression import Condition
from epse_gis.plots.polygons import Polygons, read_polygons
from epse_gis.plots.table import natural_order
from epse_gis.raster.access import shown
from epse_gis.raster.bands import Source
from epse_gis.raster.describe import describe, is_raster, with_fills
from epse_gis.raster.grid import Grid
from epse_gis.raster.outlines import Outlines
from epse_gis.raster.reader import Reader
from epse_gis.raster.scene import Scene
from epse_gis.raster.stack import Stack, report_alignment
from epse_gis.raster.zones import MAX_UNITS, Zones
from epse_gis.settings.schema import Settings, flag
from epse_gis.stages.inputs import table_of

MAP_BAND, UNITS_BAND = "map", "units"
LEAST_SHARE_ON_RASTER = 0.02


@dataclass(frozen=True)
class UnitShapes:
    """Units from polygons. A unit's code is its position in `names`."""

    names: list[str]
    shapes: Array
    official_areas: Floats | None


@dataclass(frozen=True)
class Region:
    scene: Scene
    unit_shapes: UnitShapes | None = None
    operations: dict[str, str] = field(default_factory=dict)

    @property
    def files(self) -> list[str]:
        units = self.scene.zones.units
        sources = [
            *self.scene.stack.sources,
            *([units.source] if isinstance(units, Reader) else []),
        ]
        return [name for source in sources for name in source.files]


def describe_sources(settings: Settings) -> list[Source]:
    if settings.map is not None:
        sources = [_single_band(settings.map, MAP_BAND, "--map")]
    else:
        sources = [s for raster in settings.raster for s in describe(raster.path, raster.names)]
    return [with_fills(source, _fills(settings)) for source in sources]


def check_fill_names(settings: Settings, sources: list[Source]) -> None:
    names = [band.name for source in sources for band in source.bands]
    names += [UNITS_BAND] * (settings.units is not None)
    for name in _fills(settings):
        if name is not None and name not in names:
            raise InputError(
                f"--nodata names '{name}', which is no band. {suggestion(name, names)}"
            )


def open_sources(settings: Settings) -> list[Source]:
    sources = describe_sources(settings)
    check_fill_names(settings, sources)
    return sources


def open_region(settings: Settings, bands: list[str]) -> Region:
    condition = Condition.parse(settings.valid) if settings.valid else None
    stack = Stack(open_sources(settings), bands, condition)
    zones, shapes, operations = open_zones(settings, stack.sources[0])
    return Region(Scene.build(stack, zones), shapes, operations)


def open_zones(
    settings: Settings, first: Source
) -> tuple[Zones, UnitShapes | None, dict[str, str]]:
    grid, zones, shapes, operations = first.grid, Zones(), None, {}
    if settings.boundary is not None:
        polygons = _polygons(settings, "boundary", first)
        codes = np.zeros(len(polygons.shapes), dtype=np.int64)
        zones = Zones(Outlines(polygons.shapes, codes, grid))
        operations["boundary"] = polygons.operation
    if isinstance(settings.units, str) and not settings.units_layer and is_raster(settings.units):
        zones = replace(zones, units=_unit_raster(settings, grid))
    elif settings.units is not None:
        polygons = _polygons(settings, "units", first, is_outer=zones.boundary is None)
        shapes = _unit_shapes(settings, polygons)
        zones = replace(zones, units=Outlines(shapes.shapes, np.arange(len(shapes.names)), grid))
        operations["units"] = polygons.operation
    return zones, shapes, operations


def _fills(settings: Settings) -> dict[str | None, list[float]]:
    fills = defaultdict(list)
    for name, value in settings.nodata:
        fills[name].append(value)
    return fills


def _single_band(path: str, name: str, option: str) -> Source:
    sources = describe(path)
    if len(sources) > 1 or len(sources[0].bands) > 1:
        raise InputError(f"{shown(path)} has several bands. {option} needs one band of codes.")
    return replace(sources[0], bands=(replace(sources[0].bands[0], name=name),))


def _unit_raster(settings: Settings, grid: Grid) -> Reader:
    if settings.unit_field or settings.unit_area_field:
        raise InputError(
            f"{settings.units} is a raster, whose codes name the units. Leave out --unit-field "
            "and --unit-area-field, and give any official areas with --unit-areas."
        )
    source = _single_band(settings.units, UNITS_BAND, "--units")
    reader = Reader(with_fills(source, {UNITS_BAND: _fills(settings)[UNITS_BAND]}), grid)
    report_alignment(reader)
    return reader


def _polygons(settings: Settings, option: str, first: Source, is_outer: bool = True) -> Polygons:
    grid = first.grid
    polygons = read_polygons(table_of(settings, option), grid.crs, flag(option))
    corners = grid.to_world(
        np.array([0, 0, 1, 1]) * grid.height, np.array([0, 1, 1, 0]) * grid.width
    )
    raster, boxes = shapely.Polygon(np.column_stack(corners)), shapely.envelope(polygons.shapes)
    share = shapely.area(shapely.intersection(boxes, raster)).sum() / shapely.area(boxes).sum()
    span = shapely.box(*shapely.total_bounds(polygons.shapes)).area / raster.area
    if not share > 0 or (is_outer and (share < LEAST_SHARE_ON_RASTER or span > 1000)):
        raise InputError(
            f"{polygons.table.name} lies {'largely' if share > 0 else 'wholly'} outside "
            f"{shown(first.path)}. Check that the CRS of each is right, or clip the polygons to "
            "the region that the imagery covers."
        )
    return polygons


def _unit_shapes(settings: Settings, polygons: Polygons) -> UnitShapes:
    table = polygons.table
    column = settings.unit_field or (table.columns[0] if len(table.columns) == 1 else None)
    column = column or table.find("unit")
    if column is None:
        raise InputError(
            f"{table.name}: say which column names the units with --unit-field. It has: "
            f"{listing(table.columns, 20) or 'none, so add one'}."
        )
    labels = table.classes(column, "--unit-field")
    if (unnamed := (labels == "") | (labels == ALL)).any():
        raise InputError(
            f"{table.where(int(unnamed.argmax()))}: '{column}' is blank or {ALL}. Name the unit."
        )
    names = natural_order(labels)
    if len(names) > MAX_UNITS:
        raise InputError(f"{table.name} has more than the limit of {MAX_UNITS:,} units. Join some.")
    code = positions(names, labels)
    shapes = np.empty(len(names), dtype=object)
    shapes[code] = polygons.shapes
    for unit in np.flatnonzero(np.bincount(code) > 1):
        shapes[unit] = shapely.multipolygons(shapely.get_parts(polygons.shapes[code == unit]))
    if settings.unit_area_field is None:
        return UnitShapes(names, shapes, None)
    areas, official = (
        table.numbers(settings.unit_area_field, "--unit-area-field"),
        np.zeros(len(names)),
    )
    official[code] = areas
    if (bad := ~np.isclose(official[code], areas, equal_nan=True) | (areas <= 0)).any():
        raise InputError(
            f"{table.where(int(bad.argmax()))}: unit {labels[bad][0]} needs one positive area, the "
            f"same on all its polygons. Correct '{settings.unit_area_field}', or use --unit-areas."
        )
    return UnitShapes(names, shapes, official)
