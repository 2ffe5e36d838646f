"""Arrays in short-lived files."""

import mmap
import sys
from pathlib import Path
from typing import BinaryIO

import numpy as np

from epse_gis.arrays import Array

# For a write of 2 MB, Linux caches in pages of that size. A virtual machine hands such pages back
# to its host while they are free, and then takes ten times as long to fill them.
_PIECE_BYTES = 2**19
_CAN_REMOVE_MAPPED_FILES = sys.platform != "win32"


def write_raw(stream: BinaryIO, values: Array) -> None:
    content = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    for start in range(0, len(content), _PIECE_BYTES):
        stream.write(content[start : start + _PIECE_BYTES].data)


def take_raw(path: Path) -> Array:
    """The bytes of a file, which is removed."""
    with path.open("r+b") as stream:
        if _CAN_REMOVE_MAPPED_FILES:  # mapping spares a copy
            content = np.frombuffer(mmap.mmap(stream.fileno(), 0), np.uint8)
        else:
            content = np.fromfile(stream, np.uint8)
    path.unlink()
    return content
