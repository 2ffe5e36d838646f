"""The demo's plots once more: as two invented states of FIADB, and with a list of their trees."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely

from epse_gis.arrays import Ints
from epse_gis.simulation.fiadb import SPECIES, Sites, make_state, reference_tables
from epse_gis.simulation.landscape import FOREST, PIXEL_METRES, Landscape
from epse_gis.survey.frame import SQUARE_METRES

# Codes and letters that no state has.
_STATES = {"XA": (98, "Synthetic West"), "XB": (99, "Synthetic East")}
_CUBIC_METRES_PER_TREE_AND_HA = 14
_CUBIC_METRES_PER_CUBIC_FOOT, _CENTIMETRES_PER_INCH = 0.0283168, 2.54


def tree_files(
    land: Landscape, pixel: Ints, plots: pd.DataFrame, seed: int
) -> Iterator[tuple[str, pd.DataFrame]]:
    """`pixel` is that of each plot, in the flattened grid."""
    row, column = np.indices(land.inside.shape) + 0.5
    county = np.zeros(land.inside.shape, dtype=int)
    for number, shape in enumerate(land.counties.values(), start=1):
        county[shapely.contains_xy(shape, column, row)] = number
    stratum = np.where(land.cover_map == FOREST, 1, 2)
    trees = np.where(land.cover == FOREST, 1 + land.volume / _CUBIC_METRES_PER_TREE_AND_HA, 0)
    at_plots = (layer.ravel()[pixel] for layer in (trees, land.is_conifer, county, stratum))
    sites = Sites._make([*at_plots, plots["lon"].to_numpy(), plots["lat"].to_numpy()])
    cells = _cells(land, county, stratum)
    eastward = np.argsort([shape.centroid.x for shape in land.counties.values()]) + 1

    places, lists = [], []
    for (letters, (code, name)), units in zip(_STATES.items(), np.split(eastward, 2), strict=True):
        own, own_cells = np.isin(sites.unit, units), cells[cells["ESTN_UNIT"].isin(units)]
        tables = make_state(code, name, Sites._make(a[own] for a in sites), own_cells, seed)
        yield from ((f"fiadb/{letters}_{title}.csv", table) for title, table in tables.items())
        places.append(plots[own].assign(CN=tables["PLOT"]["CN"].to_numpy()).set_index("CN"))
        lists.append(tables["TREE"].query("STATUSCD == 1 and DIA >= 5"))
    yield from ((f"fiadb/{title}.csv", table) for title, table in reference_tables().items())
    known = pd.concat(places)
    yield "fiadb/true_coordinates.csv", known[["lon", "lat"]].reset_index()
    yield "trees.csv", _metric(pd.concat(lists, ignore_index=True), known["plot_id"])


def _cells(land: Landscape, county: Ints, stratum: Ints) -> pd.DataFrame:
    counts = np.bincount((2 * county + stratum - 3)[county > 0], minlength=2 * len(land.counties))
    return pd.DataFrame(
        {
            "ESTN_UNIT": np.arange(len(counts)) // 2 + 1,
            "ESTN_UNIT_DESCR": np.repeat(list(land.counties), 2),
            "STRATUMCD": [1, 2] * len(land.counties),
            "STRATUM_DESCR": ["Mapped forest", "Other"] * len(land.counties),
            "P1POINTCNT": counts,
            "acres": counts * PIXEL_METRES**2 / SQUARE_METRES["acre"],
        }
    )


def _metric(trees: pd.DataFrame, plot_ids: pd.Series) -> pd.DataFrame:
    columns = {
        "plot_id": trees["PLT_CN"].map(plot_ids),
        "species": trees["SPCD"].map(SPECIES),
        "dbh": (trees["DIA"] * _CENTIMETRES_PER_INCH).round(1),
        "stem_volume": (trees["VOLCFNET"] * _CUBIC_METRES_PER_CUBIC_FOOT).round(3),
        "per_ha": (trees["TPA_UNADJ"] * SQUARE_METRES["ha"] / SQUARE_METRES["acre"]).round(2),
    }
    return pd.DataFrame(columns).sort_values("plot_id", kind="stable")
