"""GLM families: their links and the responses that they admit."""

import math
import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from epse_gis.arrays import Floats
from epse_gis.errors import InputError


class Family(NamedTuple):
    link: str
    power: float = 1.0  # of the mean in the variance, under the log link
    admits: Callable[[Floats], Any] = np.isfinite
    support: str = ""


FAMILIES = {
    "binomial": Family("logit", 1, lambda y: (y >= 0) & (y <= 1), "between 0 and 1"),
    "gaussian": Family("identity"),
    "ratio": Family("identity"),
    "poisson": Family("log", 1, lambda y: y >= 0, "of 0 or more"),
    "gamma": Family("log", 2, lambda y: y > 0, "above 0 (tweedie admits zeros)"),
    "tweedie": Family("log", 1.5, lambda y: y >= 0, "of 0 or more"),
}


def inverse_link(family: str, linear: Floats) -> Floats:
    """m(.) in eq. (6)."""
    if FAMILIES[family].link == "logit":
        return expit(linear)
    with np.errstate(over="ignore"):
        return np.exp(linear) if FAMILIES[family].link == "log" else linear


def linear_cut(family: str, limit: float) -> float:
    """The largest linear predictor whose prediction is at most `limit`.

    The link of a break can round to either side of this, and would then misplace a prediction
    that lies exactly on the break.
    """
    if FAMILIES[family].link == "identity":
        return limit
    return largest_at_most(partial(inverse_link, family), limit, 1000.0)


def largest_at_most(rising: Callable[[Floats], Floats], limit: float, bound: float) -> float:
    """Bisect over the floats from -`bound` to `bound`, which are ordered as their bits."""

    def as_float(rank: int) -> float:
        return math.copysign(struct.unpack("d", struct.pack("q", abs(rank)))[0], rank)

    high = struct.unpack("q", struct.pack("d", bound))[0]
    low = -high
    while high - low > 1:
        middle = (low + high) // 2
        if rising(np.array([as_float(middle)]))[0] <= limit:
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
    if not FAMILIES[family].admits(response).all():
        raise InputError(
            f"--family {family} needs a response {FAMILIES[family].support}, but '{name}' runs "
            f"from {low:g} to {high:g}. Rescale it, or choose another family."
        )


def check_breaks(family: str, breaks: tuple[float, ...]) -> None:
    low, high = inverse_link(family, np.array([-math.inf, math.inf]))
    if outside := [value for value in breaks if not low < value < high]:
        raise InputError(
            f"--breaks {outside[0]:g} cannot split a {family} model, whose predictions lie "
            f"strictly between {low:g} and {high:g}. Give inner breaks on the response scale."
        )
