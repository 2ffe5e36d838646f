"""sample.json: how a sample was drawn, and where. It outlasts whatever is done to the tables."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epse_gis.errors import InputError
from epse_gis.outputs.folder import SAMPLE_RECORD
from epse_gis.version import __version__

FORMAT_VERSION = 1
REFERENCE = "reference"
DESIGN_COLUMNS = (
    "id",
    "x",
    "y",
    "design_stratum",
    "design_weight",
    "unit",
    "longitude",
    "latitude",
)


@dataclass(frozen=True)
class SampleRecord:
    """The plot with id k is at position k - 1 of the lists from `x` on."""

    design: str
    population: dict[str, Any]  # options, with paths relative to the folder
    estimate: list[str]
    has_reference: bool
    names: dict[str, str]  # of the classes, by code
    crs: str
    transform: list[float]
    pixel_side: float
    cells: list[list[Any]]  # unit, stratum, pixels
    x: list[float]
    y: list[float]
    cell: list[int]
    design_stratum: list[str]
    design_weight: list[float]


def write_sample_record(folder: Path, record: SampleRecord | None, asked: dict[str, Any]) -> None:
    """Call it last: it lists the files beside it. A plan alone has no `record`."""
    whole = {
        "format_version": FORMAT_VERSION,
        "settings": asked,
        "files": sorted({SAMPLE_RECORD, *(file.name for file in folder.iterdir())}),
        "versions": {"epse-gis": __version__},
        "sample": record and vars(record),
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in whole.items())
    (folder / SAMPLE_RECORD).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read_sample_record(folder: Path) -> SampleRecord | None:
    """None where the folder holds no sample of ours."""
    path = folder / SAMPLE_RECORD
    try:
        content = path.read_bytes()
    except (OSError, ValueError):
        return None
    if b'"epse-gis"' not in content:
        return None
    try:
        whole = json.loads(content)
        if (version := whole["format_version"]) == FORMAT_VERSION:
            return whole["sample"] and SampleRecord(**whole["sample"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None
    raise InputError(
        f"{path} has format_version {version!r}, and this release reads {FORMAT_VERSION}. "
        "Upgrade epse-gis."
    )
