"""Before a run on a drawn sample: find the copy that was labelled, and see that it is complete."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epse_gis.arrays import Labels
from epse_gis.errors import InputError, listing, warn
from epse_gis.sampling.copies import COPIES, Copy, column_of, copies_in, plots_named, read_copy
from epse_gis.sampling.record import REFERENCE, read_sample_record
from epse_gis.settings.schema import Settings


def with_labelled_copy(settings: Settings, given: Mapping[str, Any]) -> Settings:
    """Other plots pass untouched. A copy that was named on purpose, as in `given`, is kept."""
    if not isinstance(settings.plots, str) or (named := Path(settings.plots)).name not in COPIES:
        return settings
    if (record := read_sample_record(named.parent)) is None:
        return settings
    is_open = given.get("plots") is None and named.name == COPIES[0] and not settings.plots_layer
    paths = (copies_in(named.parent) if is_open else []) or [named]
    copies = [read_copy(path, record, settings) for path in paths]
    wanted = [*filter(None, [settings.reference]), *map(column_of, settings.estimate)]
    columns = [c for c in dict.fromkeys(wanted) if any(copy.table.find(c) for copy in copies)]
    if not columns:
        return settings
    entries = [np.array([copy.entries(column) for column in columns]) for copy in copies]
    fullest = int(np.argmax([np.count_nonzero(each != "") for each in entries]))
    chosen, labels = copies[fullest], entries[fullest]
    for other, theirs in zip(copies, entries, strict=True):
        _check_agreement(chosen, labels, other, theirs)
    for column, own in zip(columns, labels, strict=True):
        _check_complete(chosen, column, own, settings, is_open)
    if settings.map is None and REFERENCE in columns:
        _check_names(chosen)
    if (moved := chosen.moved()).any():
        warn(
            f"{chosen.path}: the x and y of {plots_named(moved)} are not those that were drawn. If "
            "a spreadsheet rounded them, or sorted one column alone, restore them."
        )
    return replace(settings, plots=str(chosen.path))


def _check_names(copy: Copy) -> None:
    """Without a map, the run knows no classes: each spelling is one."""
    names = dict.fromkeys(copy.record.names.values())
    if names and (others := sorted(set(copy.table.labels(REFERENCE)) - {"", *names})):
        warn(
            f"{copy.path}: the labels {listing(others)} are none of the names {listing(names)}, so "
            "each counts as a class of its own. If that is not meant, write the name instead."
        )


def _check_agreement(chosen: Copy, labels: Labels, other: Copy, theirs: Labels) -> None:
    if (differ := ((theirs != labels) & (theirs != "") & (labels != "")).any(axis=0)).any():
        raise InputError(
            f"{chosen.path} and {other.path.name} have different labels on {plots_named(differ)}. "
            f"Say which file is right, as in --plots {chosen.path}."
        )
    if (apart := ((theirs != "") & (labels == "")).any(axis=0)).any():
        raise InputError(
            f"The labels are spread over two files: {other.path} has those of "
            f"{plots_named(apart)}, which {chosen.path.name} lacks. Enter them all in one file."
        )


def _check_complete(
    copy: Copy, column: str, own: Labels, settings: Settings, is_open: bool
) -> None:
    blank, lost = own == "", copy.rows < 0
    if blank.all() and is_open:
        raise InputError(
            f"The sample in {copy.path.parent} is not labelled yet: '{column}' is blank on every "
            "plot. Fill it in, in sample.gpkg or in sample.csv, and save the file."
        )
    if blank.all():
        raise InputError(
            f"{copy.path} is not labelled: '{column}' is blank on every plot. Fill it in or, if "
            "the labels are in another file, give that one with --plots."
        )
    if settings.missing == "error" and lost.any():
        raise InputError(
            f"{copy.path} has lost {plots_named(lost)} of the sample. Restore those rows, or give "
            "--missing drop to estimate from the others."
        )
    if settings.missing == "error" and blank.any():
        raise InputError(
            f"{copy.path} is partly labelled: '{column}' is blank on {blank.sum():,} of "
            f"{len(blank):,} plots ({plots_named(blank)}). Fill in the rest, or give --missing "
            "drop to estimate from the others. That is sound if you labelled in the order of the "
            "ids and skipped none."
        )
    if lost.any():
        warn(f"{copy.path} has lost {plots_named(lost)} of the sample. The others are used.")
