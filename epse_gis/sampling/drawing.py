"""Draw the planned plots, and give each its place and its weight."""

import math
from dataclasses import dataclass

import numpy as np

from epse_gis.arrays import Array, Floats, Ints, Labels
from epse_gis.raster.grid import Grid
from epse_gis.sampling.cells import WHOLE, Cells
from epse_gis.sampling.lottery import ORDER, uniform
from epse_gis.sampling.lowest import lowest_tickets
from epse_gis.sampling.planning import Plan
from epse_gis.sampling.population import Picks, Population
from epse_gis.sampling.systematic import grid_points
from epse_gis.settings.sample_schema import SampleSettings
from epse_gis.survey.frame import SQUARE_METRES


@dataclass(frozen=True)
class Drawn:
    """An entry per plot: the earlier ones, and then the new ones in random order."""

    grid: Grid
    x: Floats
    y: Floats
    cell: Ints
    design_strata: Labels
    weights: Floats


def draw_plots(options: SampleSettings, population: Population, plan: Plan) -> Drawn:
    cells, lottery, earlier = population.cells, population.lottery, population.earlier
    is_stratified = options.design == "stratified"
    group = np.arange(len(cells)) * is_stratified
    if options.design == "systematic":
        new = grid_points(population, plan.size)
    else:
        planned = plan.plots if is_stratified else np.array([plan.size])
        taken = np.bincount(group[earlier.cell], minlength=len(planned))
        new = lowest_tickets(population, group, planned - taken)
    plots = Picks.join(earlier, new[np.argsort(uniform(lottery.seed, ORDER, new.numbers))])

    own = lottery.area_at(plots.numbers) / SQUARE_METRES[cells.frame.area_unit]
    weights = _weights(np.bincount(group, cells.area), group[plots.cell], own)
    strata = _design_strata(cells, plan.plots) if is_stratified else np.full(len(cells), WHOLE)
    grid, (rows, cols) = population.passes.canvas.stack.grid, lottery.places(plots.numbers)
    # Few enough digits to survive a spreadsheet, and within a thousandth of a pixel.
    digits = 3 - math.floor(math.log10(grid_side(grid)))
    x, y = np.round(grid.to_world(rows + 0.5, cols + 0.5), max(digits, 0))
    return Drawn(grid, x, y, plots.cell, strata[plots.cell], weights)


def grid_side(grid: Grid) -> float:
    """The shorter side of a pixel, in the unit of the CRS."""
    t = grid.transform
    return min(math.hypot(t.a, t.d), math.hypot(t.b, t.e))


def _weights(area: Array, group: Ints, own_area: Floats) -> Floats:
    """The area that each plot stands for: the same within a group, if drawn by area.

    But a pixel larger than that was sure to be drawn, and stands for itself.
    """
    is_sure = np.zeros(len(group), dtype=bool)
    while True:
        rest = area - np.bincount(group, own_area * is_sure)
        shared = (rest / np.maximum(np.bincount(group, ~is_sure), 1))[group]
        if not (more := ~is_sure & (own_area > shared * (1 + 1e-9))).any():
            return np.where(is_sure, own_area, shared)
        is_sure |= more


def _design_strata(cells: Cells, plots: Ints) -> Labels:
    """A stratum of one pixel has no variance of its own, so it counts with its unit's largest."""
    strata = cells.codes
    for cell in np.flatnonzero(plots == 1):
        in_unit = plots * (cells.unit == cells.unit[cell])
        strata[cell] = strata[(in_unit if in_unit.sum() > 1 else plots).argmax()]
    return strata
