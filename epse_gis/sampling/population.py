"""Count the pixels of each stratum, and find the stratum of chosen pixels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epse_gis.arrays import Array, Ints
from epse_gis.raster.grid import Lattice
from epse_gis.raster.stack import Stack
from epse_gis.sampling.blank import blank_map
from epse_gis.sampling.cells import WHOLE, Cells, cells_of
from epse_gis.sampling.classes import MapClasses
from epse_gis.sampling.counting import counting_job
from epse_gis.sampling.earlier_sample import EarlierSample
from epse_gis.sampling.lottery import Lottery
from epse_gis.scan.canvas import Canvas
from epse_gis.scan.chunks import Chunk, chunk_shape, plan_chunks
from epse_gis.scan.tally import look_for_fills, scan
from epse_gis.settings.sample_schema import SampleSettings
from epse_gis.stages.bounding import open_region
from epse_gis.stages.finding import MAP_BAND
from epse_gis.stages.imagery import open_stack
from epse_gis.stages.locating import PlotPixels
from epse_gis.stages.passes import Passes, Progress, open_passes
from epse_gis.stages.tallying import Scanned, frame_and_placement
from epse_gis.survey.frame import NOWHERE, USED


@dataclass(frozen=True)
class Picks:
    """Pixels of the population by their numbers in the lottery, and the cell of each."""

    numbers: Ints
    cell: Ints

    @classmethod
    def join(cls, *parts: "Picks") -> "Picks":
        numbers, cell = zip(*((part.numbers, part.cell) for part in parts), strict=True)
        return cls(np.concatenate(numbers), np.concatenate(cell))

    def __getitem__(self, which: Array | slice) -> "Picks":
        return Picks(self.numbers[which], self.cell[which])

    def counts(self, cells: Cells) -> Ints:
        return np.bincount(self.cell, minlength=len(cells))


@dataclass(frozen=True)
class Population:
    """`low` are the pixels with low tickets, other than those of an earlier sample."""

    passes: Passes
    chunk: int | None
    lottery: Lottery
    cells: Cells
    unit_codes: Ints  # in the rasters, by position in the frame
    stratum_codes: Ints
    earlier: Picks
    low: Picks

    def cell_of(self, unit_codes: Ints, stratum_codes: Ints) -> Ints:
        unit, stratum = (
            np.where(np.isin(codes, known), np.searchsorted(known, codes), NOWHERE)
            for known, codes in ((self.unit_codes, unit_codes), (self.stratum_codes, stratum_codes))
        )
        return self.cells.at(unit, stratum)

    def chunks(self, numbers: Ints) -> list[Chunk]:
        """With these pixels as their plots."""
        canvas = self.passes.canvas
        shape = chunk_shape([reader.source for reader in canvas.readers], canvas.extent, self.chunk)
        return plan_chunks(canvas.extent, shape, canvas.region, *self.lottery.places(numbers))

    def look_up(self, numbers: Ints) -> Picks:
        """Those of the pixels that lie in the population."""
        passes, chunks = self.passes, [each for each in self.chunks(numbers) if len(each.plots)]
        (job, _), advance = counting_job(passes.canvas), partial(passes.progress, "Drawing")
        tally = scan(job, chunks, len(numbers), passes.run, advance)
        cell = self.cell_of(tally.plot_units, tally.plot_strata)
        return Picks(numbers, cell)[cell != NOWHERE]


@contextmanager
def open_population(
    options: SampleSettings, classes: MapClasses, earlier: EarlierSample | None, progress: Progress
) -> Iterator[Population]:
    canvas = _canvas(options)
    lottery = Lottery(options.seed, canvas.lattice.window, canvas.areas)
    numbers = lottery.low_pixels()
    taken = numbers[:0]
    if earlier is not None:
        taken = lottery.numbers(*earlier.pixels(canvas.stack.grid, lottery.window))
        numbers = np.r_[taken, numbers[~np.isin(numbers, taken)]]
    pixels = PlotPixels(*lottery.places(numbers), np.full(len(numbers), USED, dtype=object), "")
    job, edge = counting_job(canvas)
    running = replace(options, chunk=options.chunk or edge)
    with open_passes(running, canvas, pixels, progress, twice=False) as passes:
        tally = scan(job, passes.chunks, len(numbers), passes.run, partial(progress, "Counting"))
        look_for_fills(job, tally)
        scanned = Scanned(canvas, pixels, tally, None)
        frame, placement = frame_and_placement(scanned, str(options.area_unit))
        if options.map is None:
            frame = replace(frame, strata=[WHOLE], labels=np.full_like(frame.labels, WHOLE))
        cells = cells_of(frame, classes)
        found = Picks(numbers, cells.at(placement.unit, placement.stratum))
        old, low = found[: len(taken)], found[len(taken) :]
        if earlier is not None:
            earlier.check_population(cells, old.cell)
        codes = np.array(scanned.unit_codes), np.array(list(scanned.labels))
        yield Population(passes, options.chunk, lottery, cells, *codes, old, low[low.cell >= 0])


def _canvas(options: SampleSettings) -> Canvas:
    """A sample shows no picture, and needs a lattice only to notice an undeclared fill."""
    if options.map is None:
        stack = Stack([blank_map(options)], [MAP_BAND])
    else:
        stack = open_stack(options, options, [])
    canvas = Canvas.build(stack, open_region(options, options, stack.sources[0]))
    window, step = canvas.lattice.window, canvas.lattice.step
    lattice, preview = Lattice(window, 3 * step - 2), Lattice(window, max(window.shape))
    return replace(canvas, lattice=lattice, preview=preview)
