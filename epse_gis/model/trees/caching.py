"""Keep compiled code on disk where that is possible, and do without where it is not."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit


class Compiled:
    """A decorator. The function is compiled at its first call, and releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        self._fresh, self._cached = njit(nogil=True)(function), None
        with suppress(RuntimeError):  # numba found no folder that it can write to
            self._cached = njit(nogil=True, cache=True)(function)

    @property
    def is_on_disk(self) -> bool:
        if self._cached is None:
            return False
        return any(Path(str(self._cached.stats.cache_path)).glob(f"*.{self._name}-*.nbi"))

    def __call__(self, *arguments: Any) -> Any:
        if (cached := self._cached) is not None:
            # A full disk or a damaged cache fails in many ways, all before the function starts.
            with suppress(Exception):
                return cached(*arguments)
            self._cached = None
            with suppress(Exception):
                cached.recompile()  # empties the cache, so that the next run can fill it again
        return self._fresh(*arguments)
