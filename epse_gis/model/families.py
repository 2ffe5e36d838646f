"""GLM families: their links and the responses that they admit."""

import math
import struct

import numpy as np
from scipy.special import expit

from epse_gis.arrays import Floats
from epse_gis.errors import InputError

LINKS = {
    "binomial": "logit",
    "gaussian": "identity",
    "ratio": "identity",
    "poisson": "log",
    "gamma": "log",
    "tweedie": "log",
}


def inverse_link(family: str, linear: Floats) -> Floats:
    """m(.) in eq. (6)."""
    if LINKS[family] == "logit":
        return expit(linear)
    with np.errstate(over="ignore"):
        return np.exp(linear) if LINKS[family] == "log" else linear


def linear_cut(family: str, limit: float) -> float:
    """The largest linear predictor whose prediction is at most `limit`.

    The link of a break can round to either side of this, and would then misplace a prediction
    that lies exactly on the break. So bisect over the floats, which are ordered as their bits.
    """
    if LINKS[family] == "identity":
        return limit

    def as_float(rank: int) -> float:
        return math.copysign(struct.unpack("d", struct.pack("q", abs(rank)))[0], rank)

    high = struct.unpack("q", struct.pack("d", 1000.0))[0]
    low = -high
    while high - low > 1:
        middle = (low + high) // 2
        if inverse_link(family, np.array([as_float(middle)]))[0] <= limit:
            low = middle
        else:
            high = middle
    return as_float(low)


def default_family(response: Floats) -> str:
    return "binomial" if response.min() >= 0 and response.max() <= 1 else "gaussian"


def check_response(family: str, name: str, response: Floats) -> None:
    low, high = response.min(), response.max()
    if low == high:
        raise InputError(
            f"The response '{name}' is {low:g} on every plot used, so no model can be fitted. "
            "Choose a response that varies."
        )
    needs = {
        "binomial": (low >= 0 and high <= 1, "between 0 and 1"),
        "poisson": (low >= 0, "of 0 or more"),
        "tweedie": (low >= 0, "of 0 or more"),
        "gamma": (low > 0, "above 0 (tweedie admits zeros)"),
    }
    holds, wanted = needs.get(family, (True, ""))
    if not holds:
        raise InputError(
            f"--family {family} needs a response {wanted}, but '{name}' runs from {low:g} to "
            f"{high:g}. Rescale it, or choose another family."
        )


def check_breaks(family: str, breaks: tuple[float, ...]) -> None:
    low, high = {"logit": (0, 1), "log": (0, math.inf)}.get(LINKS[family], (-math.inf, math.inf))
    if outside := [value for value in breaks if not low < value < high]:
        raise InputError(
            f"--breaks {outside[0]:g} cannot split a {family} model, whose predictions lie "
            f"strictly between {low:g} and {high:g}. Give inner breaks on the response scale."
        )
