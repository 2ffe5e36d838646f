"""Scale and offset of Landsat Collection 2 bands, which only the MTL file states."""

import re
from pathlib import Path

from epse_gis.errors import InputError, warn

_BAND_FILE = re.compile(
    r"(?P<scene>L[A-Z]\d\d_L\w{3}_\d{6}_\d{8}_\d{8}_02_\w\w)_(?:(?P<kind>SR|ST)_)?B(?P<band>\d+)\.TIFF?",
    re.IGNORECASE,
)
# A Level-2 MTL repeats the Level-1 keys with other values, so the group matters.
_GROUP_AND_KEY = {
    "SR": ("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", "REFLECTANCE_{}_BAND_"),
    "ST": ("LEVEL2_SURFACE_TEMPERATURE_PARAMETERS", "TEMPERATURE_{}_BAND_ST_B"),
    "": ("LEVEL1_RADIOMETRIC_RESCALING", "REFLECTANCE_{}_BAND_"),
}


def landsat_scaling(path: Path) -> tuple[float, float] | None:
    """None for any other file, and for Level-1 thermal bands, which have no reflectance."""
    match = _BAND_FILE.fullmatch(path.name)
    if match is None or not path.is_file():
        return None
    wanted = f"{match['scene']}_MTL.txt"
    metadata = next((p for p in path.parent.iterdir() if p.name.lower() == wanted.lower()), None)
    if metadata is None:
        warn(
            f"{wanted} is not beside its Landsat bands, so they are read as stored, without "
            "scale and offset. That matters for ratios such as NDVI."
        )
        return None
    kind = (match["kind"] or "").upper()
    group, key = _GROUP_AND_KEY[kind]
    text = metadata.read_text(encoding="utf-8", errors="replace")
    section = re.search(rf"GROUP\s*=\s*{group}(.*?)END_GROUP", text, re.DOTALL)
    number = r"\s*=\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)\s"
    scale, offset = (
        re.search(key.format(part) + match["band"] + number, section[1] if section else "")
        for part in ("MULT", "ADD")
    )
    if scale and offset:
        warn(f"Landsat bands take their scale and offset from {metadata.name}.")
        return float(scale[1]), float(offset[1])
    if section and not kind:
        return None
    raise InputError(f"{metadata} holds no scale for {path.name}. Download the MTL file again.")
