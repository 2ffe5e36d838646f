"""The tables of a sample: its allocation, the precision to expect, and its plots."""

import numpy as np
import pandas as pd
from pyproj.exceptions import ProjError

from epse_gis.sampling.allocation import standard_error
from epse_gis.sampling.cells import Cells
from epse_gis.sampling.copies import column_of
from epse_gis.sampling.drawing import Drawn
from epse_gis.sampling.earlier_sample import EarlierSample
from epse_gis.sampling.planning import Plan
from epse_gis.sampling.record import REFERENCE
from epse_gis.settings.sample_schema import SampleSettings
from epse_gis.tables.table import folded


def allocation_table(cells: Cells, plan: Plan, drawn: Drawn | None) -> pd.DataFrame:
    if drawn is None:  # the fractions of an unstratified plan, rounded so that they add up
        plots = np.diff(np.round(np.cumsum(plan.plots)), prepend=0).astype(np.int64)
    else:
        plots = np.bincount(drawn.cell, minlength=len(cells))
    columns = {
        "stratum": cells.codes,
        "pixels": cells.pixels,
        "plots": plots,
        "unit": cells.unit_names,
        "label": cells.labels,
        "area": cells.area,
        "area_share": cells.shares,
        "unrounded_plots": plan.unrounded,
        "total_cost": np.nan if plan.cost is None else plan.cost * plots,
    }
    return pd.DataFrame(columns)


def precision_table(cells: Cells, plan: Plan) -> pd.DataFrame:
    rows = [
        (measure, subject, value, standard_error(cells.shares, sd, plan.plots, cells.pixels))
        for measure, subject, value, sd in plan.figures
    ]
    table = pd.DataFrame(rows, columns=["measure", "subject", "expected", "se"])
    table = table.astype({"expected": float, "se": float})
    # A share cannot vary by more. The formula gives more for a class that may get no plot.
    is_beyond = table["measure"].isin(["users", "producers"]) & (table["se"] > 0.5)
    table, size = table.assign(se=table["se"].mask(is_beyond)), table["expected"].abs()
    return table.assign(sampling_error_pct=100 * table["se"] / size.where(size > 0))


def plots_table(
    options: SampleSettings, cells: Cells, drawn: Drawn, earlier: EarlierSample | None
) -> pd.DataFrame:
    """A GeoDataFrame."""
    import geopandas

    index = pd.RangeIndex(len(drawn.x))
    design = {"design_stratum": drawn.design_strata, "design_weight": drawn.weights}
    table = pd.DataFrame({"id": index + 1, "x": drawn.x, "y": drawn.y, **design})
    entered = {} if earlier is None else {folded(c): earlier.entered[c] for c in earlier.entered}
    for variable in (f"C({REFERENCE})", *options.estimate):
        name = column_of(variable)
        if folded(name) not in map(folded, table.columns):
            empty = pd.Series(dtype="string" if variable.startswith("C(") else float)
            table[name] = entered.pop(folded(name), empty).reindex(index)
    if cells.frame.has_units:
        table["unit"] = cells.unit_names[drawn.cell]
    points = geopandas.GeoSeries.from_xy(drawn.x, drawn.y, crs=drawn.grid.crs_wkt)
    try:
        degrees = points.to_crs(4326)
        table["longitude"] = ((degrees.x + 180) % 360 - 180).round(7)
        table["latitude"] = degrees.y.round(7)
    except ProjError:
        pass  # a local grid with no tie to the Earth
    for column in entered.values():
        table[column.name] = column.reindex(index)
    return geopandas.GeoDataFrame(table, geometry=points)
