"""What a table of FIADB gives towards a variable."""

from typing import NamedTuple

import numpy as np

from epse_gis.arrays import Floats, Ints
from epse_gis.errors import InputError
from epse_gis.plots.records import PLOT, Records
from epse_gis.tables.table import Table


class Measured(NamedTuple):
    """Each record's value per acre, unadjusted. A net change is `value` less `lost`."""

    records: Records
    value: Floats
    basis: Ints | int
    lost: Floats | None = None


def per_year(records: Records, values: Floats, name: str) -> Floats:
    """Over the years between each plot's two visits."""
    years = records.own("REMPER", PLOT).numbers(name)
    if (bad := ~(years > 0) & (values != 0)).any():
        raise InputError(
            f"{records.link(PLOT).table.where(records.plot[bad.argmax()])}: the plot has no "
            f"REMPER, which '{name}' needs. Use an evaluation of remeasured plots."
        )
    return values / np.where(years > 0, years, 1)


def shortest_period(plots: Table) -> float:
    """The fewest years between a plot's two visits."""
    years = plots.numbers("REMPER")
    return float(years[years > 0].min()) if (years > 0).any() else 1.0
