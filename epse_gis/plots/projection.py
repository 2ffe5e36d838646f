"""Move coordinates between reference systems, and say which operation did it."""

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from epse_gis.arrays import Floats
from epse_gis.errors import InputError


def parse_crs(text: str, option: str) -> CRS:
    try:
        return CRS.from_user_input(text)
    except CRSError:
        raise InputError(
            f"{option} '{text}' is no known CRS. Give a code such as EPSG:4326, or WKT."
        ) from None


class Projection:
    """Always x before y, whatever order the authority gives its axes."""

    def __init__(self, source: CRS, target: CRS) -> None:
        self._transformer = None
        if not source.equals(target, ignore_axis_order=True):
            try:
                self._transformer = Transformer.from_crs(source, target, always_xy=True)
            except ProjError:
                raise InputError(
                    f"No transformation leads from {source.name} to the raster's {target.name}. "
                    "Check the CRS of both."
                ) from None

    @property
    def is_needed(self) -> bool:
        return self._transformer is not None

    def __call__(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Infinite where a point has no place in the target."""
        if self._transformer is None:
            return x, y
        # pyproj takes an array of one element for a scalar; a spare element keeps it an array.
        east, north = self._transformer.transform(np.r_[x, x[-1:]], np.r_[y, y[-1:]])
        return east[: len(x)], north[: len(y)]

    def operation(self, x: float, y: float) -> str:
        """PROJ chooses the datum shift by location, so this is asked for a point of the data."""
        if self._transformer is None:
            return "none"
        self._transformer.transform(x, y)
        try:
            used = self._transformer.get_last_used_operation()
        except ProjError:
            used = self._transformer
        return f"{used.description} [{used.definition}]"
