"""The passes over the rasters, with the threads, files and scratch space that they share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial

from epse_gis.outputs.ledger import if_interrupted
from epse_gis.raster.gdal.access import gdal_settings
from epse_gis.scan.background import in_background, result_of
from epse_gis.scan.canvas import Canvas
from epse_gis.scan.chunks import Chunk, chunk_shape, plan_chunks
from epse_gis.scan.extraction import Extracted, extract, reading_ahead
from epse_gis.scan.job import NO_IMAGERY, ScanJob
from epse_gis.scan.kernel import Keep
from epse_gis.scan.runners import Runner, open_runner, worker_count
from epse_gis.scan.scratch import Scratch, open_scratch
from epse_gis.scan.tally import Tally, look_for_fills, scan
from epse_gis.settings.schema import RunningOptions
from epse_gis.stages.classing import map_colours
from epse_gis.stages.hastening import linear_score
from epse_gis.stages.locating import PlotPixels
from epse_gis.stages.mapping import Maps
from epse_gis.stages.modelling import Fitted

Progress = Callable[[str, int, int], None]  # step, chunks done, chunks in all


def no_progress(step: str, done: int, total: int) -> None:
    """Report to nobody."""


@dataclass(frozen=True)
class Passes:
    workers: int
    canvas: Canvas
    chunks: list[Chunk]
    plots: int
    run: Runner
    scratch: Scratch | None
    progress: Progress

    def extract(
        self, *, whole_lattice: bool, meanwhile: Callable[[], None] = lambda: None
    ) -> Extracted:
        """`meanwhile` runs on this thread, while the others decode."""
        chunks = [chunk for chunk in self.chunks if whole_lattice or len(chunk.plots)]
        advance = partial(self.progress, "Reading")
        work = partial(extract, self.canvas, chunks, self.run, self.scratch, advance)
        reading = in_background(work)
        meanwhile()
        return result_of(reading)

    def reading_ahead(self, *, whole_lattice: bool) -> AbstractContextManager[None]:
        """Until the block ends, decode for the scan the chunks that `extract` left out."""
        if whole_lattice or self.scratch is None:
            return nullcontext()
        chunks = [chunk for chunk in self.chunks if not len(chunk.plots)]
        return reading_ahead(self.canvas, chunks, self.run, self.scratch)

    def count_map(self) -> Tally:
        job = ScanJob(self.canvas, None)
        tally = scan(job, self.chunks, self.plots, self.run, partial(self.progress, "Counting"))
        look_for_fills(job, tally)
        return tally

    def classify(self, fitted: Fitted, maps: Maps, keep: Keep) -> Tally:
        """The `maps` are still being compressed when this returns."""
        rule, canvas = fitted.rule, self.canvas
        maps.begin(canvas.map_grid, with_prediction=keep.prediction)
        kept = Keep(bool(maps.strata), bool(maps.prediction), keep.sums)
        job = ScanJob(canvas, rule, self.scratch, kept, linear_score(rule, canvas.stack))
        advance = partial(self.progress, "Classifying")
        tally = scan(job, self.chunks, self.plots, self.run, advance, maps.strata, maps.prediction)
        colours = map_colours(rule, has_gap=NO_IMAGERY in tally.strata)
        advance = partial(self.progress, "Writing the map")
        maps.compress(colours, fitted.recipe.formula.response, self.workers, advance)
        look_for_fills(job, tally)
        return tally


@contextmanager
def open_passes(
    options: RunningOptions, canvas: Canvas, plots: PlotPixels, progress: Progress, twice: bool
) -> Iterator[Passes]:
    shape = chunk_shape([r.source for r in canvas.readers], canvas.extent, options.chunk)
    chunks = plan_chunks(canvas.extent, shape, canvas.region, plots.rows, plots.cols)
    # A cluster's workers share no disk with this process, so they decode twice.
    budget = int(options.scratch_gb * 1e9) if twice and options.scheduler is None else 0
    with ExitStack() as stack:
        stack.enter_context(gdal_settings(canvas.stack.cache_bytes))
        stack.enter_context(closing(canvas))
        scratch = stack.enter_context(open_scratch(options.scratch_dir, budget))
        if scratch is not None:
            if_interrupted(scratch.discard)
        workers = worker_count(options.workers)
        run = stack.enter_context(open_runner(workers, options.scheduler))
        yield Passes(workers, canvas, chunks, len(plots.rows), run, scratch, progress)
