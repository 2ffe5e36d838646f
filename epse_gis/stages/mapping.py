"""The run's GeoTIFFs. They are compressed in the background, while the estimates are made."""

from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

import numpy as np

from epse_gis.raster.grid import Grid
from epse_gis.scan.background import in_background, result_of, wait_for
from epse_gis.scan.cog import CogWriter, Colour


class Maps:
    """Close it before removing `folder`. Without a folder nothing is written."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.strata: CogWriter | None = None
        self.prediction: CogWriter | None = None
        self._compressing: Future[None] | None = None

    def begin(self, grid: Grid, *, with_prediction: bool) -> None:
        if self._folder is not None:
            self.strata = CogWriter(self._folder / "strata.tif", grid, "uint8", 0)
            if with_prediction:
                self.prediction = CogWriter(
                    self._folder / "prediction.tif", grid, "float32", np.nan
                )

    def compress(
        self,
        colours: dict[int, Colour],
        response: str,
        workers: int,
        advance: Callable[[int, int], None],
    ) -> None:
        """Returns at once."""
        if (strata := self.strata) is None:
            return

        def work() -> None:
            strata.compress("stratum", colours, workers)
            if self.prediction is not None:
                self.prediction.compress(response, None, workers)
            advance(1, 1)

        advance(0, 1)
        self._compressing = in_background(work)

    def finish(self) -> None:
        """Wait until the files are whole, or raise what kept them from it."""
        if self._compressing is not None:
            result_of(self._compressing)
        for writer in filter(None, (self.strata, self.prediction)):
            writer.keep_crs()

    def close(self) -> None:
        """GDAL cannot be stopped, and Windows cannot remove a file that it still writes."""
        if self._compressing is not None:
            wait_for(self._compressing)
