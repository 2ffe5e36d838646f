"""Work that goes on while the calling thread does something else.

Only reading, classifying and compressing go to other threads. Whatever can warn stays on the
calling one, which keeps the warnings in a fixed order.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

_POLL_SECONDS = 0.1

T = TypeVar("T")


def in_background(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="epse-background", daemon=True).start()
    return future


def wait_for(future: Future[Any]) -> None:
    """In short waits, because on Windows Ctrl-C does not break into a long one."""
    while not future.done():
        wait([future], _POLL_SECONDS)


def result_of(future: Future[T]) -> T:
    wait_for(future)
    return future.result()
