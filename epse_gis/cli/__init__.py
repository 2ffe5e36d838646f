"""The `epse` command: parsing, progress and printing only."""

import os
import signal
import sys
import threading
from collections.abc import Sequence
from importlib import import_module

from epse_gis.cli.parser import parse_arguments
from epse_gis.errors import InputError, collect_warnings


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0, 2 for bad input, 1 where the machine failed us, 130 when interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console may lack a label's letters
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    try:
        arguments = parse_arguments(argv)
        with collect_warnings() as warnings:
            # Imported only now, so that --help stays fast.
            getattr(import_module(f"epse_gis.cli.{arguments.module}"), arguments.handler)(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted. Earlier results are untouched.", 130)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        return _fail("out of memory. Lower --workers or --chunk.", 1)
    except OSError as error:
        return _fail(str(error), 1)
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"epse: {message}", file=sys.stderr)
    return status
