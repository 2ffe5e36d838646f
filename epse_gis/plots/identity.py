"""Plot ids: text, kept exactly, and unique."""

import re
from collections import Counter

import numpy as np

from epse_gis.arrays import Labels
from epse_gis.errors import InputError, listing
from epse_gis.plots.table import SUM_ROWS, Table

USUAL_ID_COLUMNS = ("id", "plot_id", "plt_cn", "cn")


def id_column(table: Table, given: str | None) -> str | None:
    return table.require(given, "--id") if given else table.find(*USUAL_ID_COLUMNS)


def plot_ids(table: Table, column: str | None) -> Labels:
    """Without a column, plots are numbered from 1 in the order of the table."""
    if column is None:
        return np.array([str(number + 1) for number in range(len(table))], dtype=object)
    ids = table.labels(column)
    if (ids == "").any():
        raise InputError(
            f"{table.where(int((ids == '').argmax()))}: the id in column '{column}' is blank. "
            "Give every plot an id, and remove rows that are no plots."
        )
    if sums := [row for row, name in enumerate(ids) if name.lower() in SUM_ROWS]:
        raise InputError(f"{table.where(sums[0])}: a row of totals is no plot. Remove it.")
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        rounded = any(re.fullmatch(r"\d[.,]\d+E\+\d+", name, re.IGNORECASE) for name in repeated)
        remedy = (
            "A spreadsheet has rounded them: export the ids again as text."
            if rounded
            else "Keep one row per plot, or name another column with --id."
        )
        raise InputError(
            f"{table.name}: duplicate ids in '{column}': {listing(repeated)}. {remedy}"
        )
    return ids
