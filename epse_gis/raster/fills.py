"""Notice a fill value that a file does not declare."""

import numpy as np

from epse_gis.arrays import Array, BandValues
from epse_gis.errors import warn

_CLASSIC_FILLS = (-999, -9999, -32767, -32768, -99999, -999999, 32767, 65535, -(2**31), 2**32 - 1)
_PLAUSIBLE_FILLS = (0, -1, -99, -128, 255, 9999)  # these are often real values too
_LEAST_SHARE = 0.002


def warn_of_fills(stored: BandValues) -> None:
    """`stored` is a sample of the valid pixels of each band."""
    for name, values in stored.items():
        for fill in suspected_fills(values):
            warn(
                f"Band '{name}' holds {fill:.10g} on {np.mean(values == fill):.1%} of the pixels "
                "looked at, apart from its other values. If that is a fill, give "
                f"--nodata {name}={fill:.10g}."
            )


def suspected_fills(values: Array) -> list[float]:
    levels, counts = np.unique(values.astype(float), return_counts=True)
    if len(levels) < 2:
        return []
    suspects = []
    for end in (0, -1):
        level = float(levels[end])
        # Quantiles, because resampling smears a few pixels between a fill and the data.
        low, high = np.quantile(values[values != level].astype(float), [0.02, 0.98])
        stands_apart = max(low - level, level - high) > 0.25 * (high - low)
        is_common = counts[end] >= max(_LEAST_SHARE * len(values), 3)
        is_classic = level in _CLASSIC_FILLS or abs(level) > 1e30
        is_plausible = level in _PLAUSIBLE_FILLS and is_common and len(levels) > 20
        if (is_classic and (stands_apart or is_common)) or (is_plausible and stands_apart):
            suspects.append(level)
    return suspects
