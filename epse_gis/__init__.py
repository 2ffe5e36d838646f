"""Endogenous post-stratification: a classified map, and estimates that calibrate to it.

The public names are those in `__all__` here and in `epse_gis.survey`. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epse_gis.errors import EpseWarning, InputError, OutputError
from epse_gis.version import __version__ as __version__

if TYPE_CHECKING:
    from epse_gis.api import estimate, run, sample
    from epse_gis.result import Result

__all__ = ["EpseWarning", "InputError", "OutputError", "Result", "estimate", "run", "sample"]

# Loaded on first use, so that `epse --help` and `epse_gis.survey` never load GDAL.
_LAZY = {"run": "api", "estimate": "api", "sample": "api", "Result": "result"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'epse_gis' has no attribute {name!r}")
    return getattr(import_module(f"epse_gis.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
