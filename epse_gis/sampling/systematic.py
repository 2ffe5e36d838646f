"""A square grid of points on the ground, from a random start."""

import math

import numpy as np
from pyproj import Transformer

from epse_gis.arrays import Array, Floats
from epse_gis.errors import InputError
from epse_gis.raster.grid import Grid, Window, pixel_index
from epse_gis.sampling.blank import equal_area_crs
from epse_gis.sampling.lottery import START, uniform
from epse_gis.sampling.population import Picks, Population
from epse_gis.survey.frame import SQUARE_METRES

_MOST_POINTS = 2**22
_NODES = 129


def grid_points(population: Population, size: int) -> Picks:
    """`size` of them on average: insisting on the number would make some pixels likelier."""
    lottery, cells, grid = population.lottery, population.cells, population.passes.canvas.stack.grid
    spacing = math.sqrt(cells.area.sum() * SQUARE_METRES[cells.frame.area_unit] / size)
    start, window = uniform(lottery.seed, START, np.arange(2)), lottery.window
    if lottery.areas.is_nominal:
        t = grid.transform
        aspect = math.sqrt(math.hypot(t.a, t.d) / math.hypot(t.b, t.e))
        steps = spacing / math.sqrt(lottery.areas.typical) * np.array([aspect, 1 / aspect])
        corners = np.array([[window.row, window.col], [window.bottom, window.right]])
        places = _lattice(corners[0], corners[1], steps, start)
    else:
        places = _on_equal_areas(grid, window, spacing, start)
    rows, cols = map(pixel_index, places)
    inside = window.holds(rows, cols)
    found = population.look_up(lottery.numbers(rows[inside], cols[inside]))
    if len(np.unique(found.numbers)) < len(found.numbers):
        raise InputError(
            f"A grid of {size:,} plots is finer than the pixels, so some would be drawn twice. "
            "Lower the size, or give --design random."
        )
    if len(found.numbers) < 2:
        raise InputError("Fewer than two points of the grid fall in the region. Raise the size.")
    return found


def _lattice(low: Floats, high: Floats, steps: Floats, start: Floats) -> tuple[Array, Array]:
    if np.prod((high - low) / steps) > _MOST_POINTS:
        raise InputError(
            f"The region is so scattered that a grid over it passes the limit of {_MOST_POINTS:,} "
            "points. Give --design random."
        )
    first, second = np.meshgrid(*map(np.arange, low + start * steps, high, steps))
    return first.ravel(), second.ravel()


def _on_equal_areas(
    grid: Grid, window: Window, spacing: float, start: Floats
) -> tuple[Floats, Floats]:
    """Laid out in an equal-area projection around the middle of the window."""
    rows = np.linspace(window.row, window.bottom, _NODES)
    x, y = grid.to_world(*np.meshgrid(rows, np.linspace(window.col, window.right, _NODES)))
    middle = _NODES // 2, _NODES // 2
    centre = Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(x[middle], y[middle])
    project = Transformer.from_crs(grid.crs, equal_area_crs(*map(float, centre)), always_xy=True)
    nodes = np.column_stack(project.transform(x.ravel(), y.ravel()))
    nodes = nodes[np.isfinite(nodes).all(axis=1)]
    margin = np.ptp(nodes, axis=0) / 20  # an edge bulges between the nodes
    points = _lattice(nodes.min(0) - margin, nodes.max(0) + margin, np.full(2, spacing), start)
    x, y = project.transform(*points, direction="INVERSE")
    on_earth = np.isfinite(x) & np.isfinite(y)
    return grid.to_pixels(x[on_earth], y[on_earth])
