"""The units with their estimates, ready to be mapped."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from epse_gis.arrays import Array
from epse_gis.estimation.results import ResultTables
from epse_gis.outputs.estimate_tables import is_featured
from epse_gis.survey.frame import ALL

_MOST_VARIABLES, _MOST_COLUMNS = 300, 1990  # SQLite allows 2,000 columns
_FIGURES = ("mean", "mean_se", "total", "total_se", "sampling_error_pct")
_LIMITS = ("mean_lower", "mean_upper", "total_lower", "total_upper", "interval", "caution")


def write_units(
    path: Path, result: ResultTables, units: list[str], shapes: Array, crs: str
) -> None:
    """One feature per unit, with the figures of each variable as columns."""
    import geopandas
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    sums = result.strata.groupby("unit")[["area", "plots"]].sum().reindex(units)
    columns: dict[str, Any] = {"unit": units, **{name: sums[name].to_numpy() for name in sums}}
    table = result.estimates[is_featured(result.estimates) & (result.estimates["group"] == ALL)]
    later: dict[str, Any] = {}
    for variable, rows in list(table.groupby("variable", sort=False))[:_MOST_VARIABLES]:
        stem = re.sub(r"\W+", "_", str(variable).replace("/", "_per_")).strip("_")
        while f"{stem}_mean".lower() in map(str.lower, columns):
            stem += "_"
        for estimator, own in rows.groupby("estimator", sort=False):
            figures = own.set_index("unit").reindex(units)
            name = stem if estimator == "ps" else f"{stem}_{estimator}"
            for figure in (*_FIGURES, *_LIMITS):
                is_first = estimator == "ps" and figure in _FIGURES
                (columns if is_first else later)[f"{name}_{figure}"] = figures[figure].to_numpy()
    taken = set(map(str.lower, columns))
    free = [name for name in later if name.lower() not in taken]
    columns |= {name: later[name] for name in free[: _MOST_COLUMNS - len(columns)]}
    layer = geopandas.GeoDataFrame(pd.DataFrame(columns), geometry=shapes, crs=crs)
    content = io.BytesIO()  # pyogrio would take a '!' in the path for the end of an archive's name
    try:
        # Older QGIS releases warn about the newest version of the format.
        pyogrio.write_dataframe(
            layer, content, "units", "GPKG", promote_to_multi=True, VERSION="1.2"
        )
    except (DataLayerError, DataSourceError) as error:
        raise OSError(f"{path.name}: {error}") from error
    path.write_bytes(content.getbuffer())
