"""Errors and warnings, and the small helpers that word them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Input that cannot give a trustworthy result. The message names the cause and the remedy."""


class OutputError(OSError):
    """Results could not be written. Earlier results in the folder are untouched."""


class EpseWarning(UserWarning):
    """Something the analyst should read before publishing the numbers."""


_collected: ContextVar[list[str] | None] = ContextVar("epse_warnings", default=None)


def warn(message: str) -> None:
    """Add to the innermost `collect_warnings` list or, without one, issue an `EpseWarning`."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, EpseWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list instead of issuing them."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c and 12 more': enough to find the fault, short enough to read."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    by_folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold()[:200], by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), most=20)}."


def counted(number: int, noun: str) -> str:
    """'1 plot', '2,400 plots'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
