"""The one scan: classify every pixel, count by unit and stratum, and write the map."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from epse_gis.arrays import Floats, Ints
from epse_gis.raster.fills import warn_of_fills, warn_of_margins
from epse_gis.region.codes import NO_CODE, check_code_count
from epse_gis.scan.canvas import Canvas
from epse_gis.scan.chunks import Chunk
from epse_gis.scan.cog import CogWriter
from epse_gis.scan.extraction import Advance, Points
from epse_gis.scan.job import MAX_MAP_CLASSES, NO_IMAGERY, ChunkResult, ScanJob
from epse_gis.scan.runners import Runner
from epse_gis.survey.frame import MAX_UNITS

_MOST_POINTS_PICTURED = 2**22


@dataclass
class Tally:
    """What the scan found. Cells are (unit code, stratum code); NO_CODE is outside."""

    plot_units: Ints
    plot_strata: Ints  # read off the map itself, so plots and pixels cannot disagree
    preview: Ints
    lattice: Points
    pixels: Counter[tuple[int, int]] = field(default_factory=Counter)
    square_metres: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))
    units: set[int] = field(default_factory=set)
    strata: set[int] = field(default_factory=set)
    sums: dict[int, Floats] = field(default_factory=dict)
    unseen: Counter[tuple[str, float]] = field(default_factory=Counter)
    undefined: int = 0
    contested: int = 0
    unitless: int = 0
    observations: Counter[tuple[str, int]] = field(default_factory=Counter)

    def add(self, chunk: Chunk, result: ChunkResult) -> None:
        for unit, stratum, pixels, square_metres in result.counts:
            self.pixels[unit, stratum] += pixels
            self.square_metres[unit, stratum] += square_metres
            self.units.add(unit)
            self.strata.add(stratum)
        for unit, sums in result.classified.sums.items():
            self.sums[unit] = self.sums.get(unit, 0) + sums
        self.plot_units[chunk.plots] = result.plot_units
        self.plot_strata[chunk.plots] = result.plot_strata
        self.unseen += result.classified.unseen
        self.undefined += result.classified.undefined
        self.contested += result.contested
        self.unitless += result.unitless
        self.observations += result.observations


def scan(
    job: ScanJob,
    chunks: Sequence[Chunk],
    plots: int,
    run: Runner,
    advance: Advance,
    map_writer: CogWriter | None = None,
    prediction_writer: CogWriter | None = None,
) -> Tally:
    canvas = job.canvas
    outside = np.full(plots, NO_CODE)
    preview = np.full(canvas.preview.shape, NO_CODE)
    tally = Tally(outside, outside.copy(), preview, Points.join([], []))
    done, points = 0, []

    def consume(chunk: Chunk, result: ChunkResult | None) -> None:
        nonlocal done
        if result is not None:
            tally.add(chunk, result)
            points.append(result.lattice)
            classes = len(tally.strata - {NO_IMAGERY})
            check_code_count(classes, canvas.stack.sources[0].path, MAX_MAP_CLASSES)
            for reader in canvas.region.unit_readers:
                check_code_count(len(tally.units), reader.source.path, MAX_UNITS)
            tally.preview[canvas.preview.within(chunk.window).in_lattice] = result.preview
            on_map = chunk.window.shifted(-canvas.extent.row, -canvas.extent.col)
            if map_writer and result.strata is not None:
                map_writer.write(on_map, result.strata)
            if prediction_writer and result.classified.prediction is not None:
                prediction_writer.write(on_map, result.classified.prediction)
        done += 1
        advance(done, len(chunks))

    run(job, chunks, consume)
    tally.lattice = Points.join(points, canvas.stack.wanted)
    return tally


def look_for_fills(job: ScanJob, tally: Tally) -> None:
    if job.classifier is not None:
        _look_for_margins(job.canvas, tally.lattice)
    warn_of_fills(tally.lattice.stored)


def _look_for_margins(canvas: Canvas, points: Points) -> None:
    """On the lattice, which costs no reading and holds only pixels of the population."""
    rows, cols = (
        np.unique(position, return_inverse=True)[1]
        for position in np.divmod(points.numbers, canvas.lattice.shape[1])
    )
    shape = (rows.max(initial=0) + 1, cols.max(initial=0) + 1)
    if shape[0] * shape[1] > _MOST_POINTS_PICTURED:  # a population of small, scattered pieces
        return
    valid = np.zeros(shape, dtype=bool)
    valid[rows, cols] = True
    for name, values in points.stored.items():
        picture = np.zeros(shape, values.dtype)
        picture[rows, cols] = values
        warn_of_margins({name: picture}, valid)
