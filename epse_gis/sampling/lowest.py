"""The pixels with the lowest tickets: in each cell, or in the whole population."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epse_gis.arrays import Floats, Ints
from epse_gis.raster.gdal.access import gdal_settings
from epse_gis.region.codes import NO_CODE, codes_at, paint_codes
from epse_gis.sampling.lottery import Lottery
from epse_gis.sampling.population import Picks, Population
from epse_gis.scan.canvas import Canvas
from epse_gis.scan.chunks import Chunk
from epse_gis.scan.extraction import usable_pixels
from epse_gis.scan.job import MAX_MAP_CLASSES, NO_IMAGERY
from epse_gis.survey.frame import SQUARE_METRES


def lowest_tickets(population: Population, group: Ints, wanted: Ints) -> Picks:
    """`group` is that of each cell, and `wanted` the number of new plots in each group."""
    lottery, cells, low = population.lottery, population.cells, population.low
    low_tickets = lottery.tickets(low.numbers, are_low=True)
    found, tickets = low, low_tickets
    # A limit below which a group all but surely has enough tickets, and few to spare.
    area = np.bincount(group, cells.area) * SQUARE_METRES[cells.frame.area_unit]
    due = wanted + np.bincount(group, population.earlier.counts(cells))
    ample = (due + 6 * np.sqrt(due) + 10) * lottery.largest_area / np.maximum(area, 1e-12)
    cut = np.inf if lottery.cut == 1 else lottery.cut  # below it, all tickets are at hand
    limits = np.minimum(ample, cut)
    while True:
        is_in = tickets < limits[group[found.cell]]
        short = np.bincount(group[found.cell[is_in]], minlength=len(wanted)) < wanted
        if not short.any():
            break
        limits = np.where(short, np.maximum(ample, 2 * limits), limits)
        if (limits <= cut).all():
            continue
        high = _search(population, np.where(limits > cut, limits, 0)[group])
        found = Picks.join(low, high)
        tickets = np.r_[low_tickets, lottery.tickets(high.numbers, are_low=False)]
    order = np.flatnonzero(is_in)[np.argsort(tickets[is_in])]
    order = order[np.argsort(group[found.cell[order]], kind="stable")]
    own = group[found.cell[order]]
    return found[order[np.arange(len(own)) - np.searchsorted(own, own) < wanted[own]]]


class _Found(NamedTuple):
    numbers: Ints
    units: Ints
    strata: Ints


def _search(population: Population, limits: Floats) -> Picks:
    """A pass for the pixels below their cell's limit, other than the low and the earlier ones."""
    passes, cells, parts = population.passes, population.cells, []
    units, strata = population.unit_codes[cells.unit], population.stratum_codes[cells.stratum]
    sought = limits > 0
    job = _Search(passes.canvas, population.lottery, units[sought], strata[sought], limits[sought])

    chunks = population.chunks(Picks.join(population.earlier, population.low).numbers)

    def consume(_: Chunk, found: _Found) -> None:
        parts.append(found)
        passes.progress("Drawing", len(parts), len(chunks))

    passes.run(job, chunks, consume)
    numbers, units, strata = map(np.concatenate, zip(*parts, strict=True))
    return Picks(numbers, population.cell_of(units, strata))


@dataclass(frozen=True)
class _Search:
    """The codes and the limit of each cell that is sought."""

    canvas: Canvas
    lottery: Lottery
    units: Ints
    strata: Ints
    limits: Floats

    def __call__(self, chunk: Chunk) -> _Found:
        canvas, window = self.canvas, chunk.window
        with gdal_settings(canvas.stack.cache_bytes):
            units, _ = canvas.region.paint(window)
            if not np.isin(self.units, units.codes).any():
                return _Found(*np.empty((3, 0), dtype=np.int64))
            pixels = canvas.stack.read(window)
        usable, path = usable_pixels(pixels, units), canvas.stack.sources[0].path
        painted = paint_codes(pixels.stored[canvas.stack.wanted[0]], usable, path, MAX_MAP_CLASSES)
        assert painted.index is not None
        # A pixel of a unit that has no code is a gap. Gaps are sought only inside a boundary.
        unit_codes, codes = np.r_[NO_CODE, units.codes], np.r_[NO_IMAGERY, painted.codes]
        limits = np.zeros((len(unit_codes), len(codes)))
        here = np.isin(self.units, unit_codes) & np.isin(self.strata, codes)
        column = (np.searchsorted(painted.codes, self.strata[here]) + 1) % len(codes)
        limits[np.searchsorted(unit_codes, self.units[here]), column] = self.limits[here]

        unit = np.broadcast_to(1, window.shape) if units.index is None else units.index
        is_sought = (limits > 0)[unit, painted.index]
        is_sought[chunk.rows, chunk.cols] = False
        rows, cols = np.nonzero(is_sought)
        numbers = self.lottery.numbers(rows + window.row, cols + window.col)
        index = painted.index[rows, cols]
        keep = self.lottery.tickets(numbers, are_low=False) < limits[unit[rows, cols], index]
        return _Found(numbers[keep], codes_at(units, rows[keep], cols[keep]), codes[index[keep]])
