"""Known stratum sizes from a table, and plots placed by their own stratum column."""

from collections import Counter

import numpy as np
import pandas as pd

from epse_gis.arrays import Floats, Ints, Labels
from epse_gis.errors import InputError, listing, warn
from epse_gis.estimation.frame import ALL, Frame, Placement
from epse_gis.plots.table import SUM_ROWS, Table, natural_order


def frame_from_counts(table: Table, area_unit: str, pixel_area: float | None) -> Frame:
    """Without an area column or a pixel's area, the areas are in pixels."""
    strata, units = table.labels("stratum", "--counts"), np.full(len(table), ALL, dtype=object)
    if table.find("unit"):
        units = table.labels("unit")
    pixels = _sizes(table, table.find("pixels", "size", "count") or "pixels")
    _check_rows(table, units, strata, pixels)
    if table.find("area"):
        area = _stratum_areas(table, units, pixels)
    else:
        area, area_unit = (pixels * pixel_area, area_unit) if pixel_area else (pixels, "pixel")

    unit_names = natural_order(units)
    # Neighbours matter for merging: codes are in numeric order, names in that of the table.
    is_coded = table.is_numeric("stratum")
    stratum_names = natural_order(strata) if is_coded else list(dict.fromkeys(strata))
    frame = Frame.empty(unit_names, stratum_names, area_unit)
    cells = positions(unit_names, units), positions(stratum_names, strata)
    labels = table.labels("label") if table.find("label") else strata
    frame.labels[cells] = np.where(labels == "", strata, labels)
    frame.pixels[cells], frame.area[cells] = pixels, area
    return frame


def place_by_labels(
    frame: Frame, plots: Table, units: Labels, strata: Labels, status: Labels, counts_name: str
) -> Placement:
    unit, stratum = positions(frame.units, units), positions(frame.strata, strata)
    if (lost := unit < 0).any():
        row = int(lost.argmax())
        raise InputError(
            f"{plots.where(row)}: the plot is in no unit of {counts_name}: it has '{units[row]}', "
            f"and the units are {listing(frame.units)}. Correct the one or the other."
        )
    if (lost := (stratum < 0) | (frame.area[unit, stratum] == 0)).any():
        row = int(lost.argmax())
        within = f" of unit {units[row]}" if frame.has_units else ""
        raise InputError(
            f"{plots.where(row)}: stratum '{strata[row]}'{within} has no pixels in {counts_name}, "
            f"whose strata are {listing(frame.strata)}. Correct the one or the other."
        )
    return Placement(unit, stratum, stratum, status)


def positions(names: list[str], labels: Labels) -> Ints:
    """-1 for a label that is not among the names."""
    return pd.Index(names, dtype=object).get_indexer(pd.Index(labels, dtype=object))


def _sizes(table: Table, column: str) -> Floats:
    sizes = table.numbers(column, "--counts")
    if (bad := ~(sizes >= 0)).any():
        raise InputError(
            f"{table.where(int(bad.argmax()))}: '{column}' is blank or negative. Give every "
            "stratum a size of 0 or more."
        )
    return sizes


def _check_rows(table: Table, units: Labels, strata: Labels, pixels: Floats) -> None:
    seen = Counter(zip(units, strata, strict=True))
    unit_sums = (*SUM_ROWS, ALL) if len(set(units)) > 1 else ()
    for row, (unit, stratum) in enumerate(zip(units, strata, strict=True)):
        if not unit or not stratum:
            fault = "the unit or the stratum is blank. Fill it in, or remove the row"
        elif stratum.lower() in (*SUM_ROWS, ALL) or unit.lower() in unit_sums:
            fault = "a row of totals would count its area twice. Remove it"
        elif seen[unit, stratum] > 1:
            fault = f"stratum '{stratum}' is listed more than once. Keep one row for it"
        elif pixels[row] != round(pixels[row]) or pixels[row] > 2**53:
            fault = f"{pixels[row]:g} is no count of pixels. Put areas in a column 'area'"
        else:
            continue
        raise InputError(f"{table.where(row)}: {fault}.")


def _stratum_areas(table: Table, units: Labels, pixels: Floats) -> Floats:
    area = _sizes(table, "area")
    grouped = pd.DataFrame({"area": area, "pixels": pixels}).groupby(units)
    spread, total = grouped.transform("nunique"), grouped["pixels"].transform("sum").to_numpy()
    if (spread["area"] == 1).all() and (spread["pixels"] > 1).any():
        warn(
            f"{table.name} repeats one area on all strata of a unit, so it is taken as the area "
            "of that unit and shared out by pixels."
        )
        return area * pixels / np.maximum(total, 1)
    if (bad := (area > 0) != (pixels > 0)).any():
        raise InputError(
            f"{table.where(int(bad.argmax()))}: the stratum has pixels or an area, but not both. "
            "Correct the one or the other."
        )
    return area
