"""FIADB: two real states against FIESTA, and a database small enough to work by hand."""

import json
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from support import assert_same_tables, close, row_of, warned

import epse_gis
from epse_gis import InputError

WYOMING_TABLES = {
    "forest_area": "area",
    "live_trees": "trees",
    "live_volume": "volume",
    "live_volume_per_forest_acre": "volume/area",
    "live_trees_per_forest_acre": "trees/area",
}


def figures(row):
    names = ["mean", "mean_se"] if "/" in row["variable"] else ["total", "total_se"]
    return row[names].tolist()


def assert_published(row, expected):
    assert figures(row) == close([expected["estimate"], expected["se"]], 1e-6)


def test_wyoming_gives_all_95_published_rows(data):
    expected = json.loads((data / "wyoming/expected.json").read_text())
    result = epse_gis.run(
        fia=data / "wyoming",
        estimate="area,trees,volume,basal_area",
        ratio="volume/area,trees/area",
        by="fortypcd",
    )
    rows = [
        (v, row) for table, v in WYOMING_TABLES.items() for row in expected["tables"][table]["rows"]
    ]
    assert len(rows) == 95
    for variable, published in rows:
        row = row_of(result, variable, group=str(published["FORTYPCD"] or "(all)"))
        if "/" in variable and row["plots"] == 1:  # FIESTA prints an error of 0 here
            assert (published["pse"] or 0) < 1e-4 and pd.isna(row["mean_se"])
            assert row["mean"] == close(published["estimate"], 1e-6)
        else:
            assert_published(row, published)
    assert round(row_of(result, "area")["sampling_error_pct"], 2) == 2.37
    assert_published(
        row_of(result, "basal_area"), expected["not_published"]["live_basal_area_sqft"]
    )
    assert_published(
        row_of(result, "area", "ht"), expected["tutorial"]["forest_area_without_strata"]["rows"][-1]
    )
    for unit in expected["not_published"]["by_unit"]["live_volume"]:
        row = row_of(result, "volume", unit=str(unit["ESTN_UNIT"]))
        assert figures(row) == close([unit["estimate"], unit["variance"] ** 0.5])
    timberland = epse_gis.run(fia=data / "wyoming", land="timberland", ratio="volume/area")
    assert_published(
        row_of(timberland, "volume/area"), expected["tutorial"]["live_volume_per_timberland_acre"]
    )


def test_rhode_island_gives_the_published_totals(data, epse, tmp_path):
    expected = json.loads((data / "rhode_island/expected.json").read_text())
    database = data / "rhode_island/RIdat_eval2019.db"
    flags = [
        "--evalid",
        441901,
        "--estimate",
        "area,volume",
        "--ratio",
        "volume/area",
        "--out",
        tmp_path,
    ]
    assert epse("run", "--fia", database, *flags)[0] == 0
    table, state = pd.read_csv(tmp_path / "estimates.csv"), expected["state"]
    assert_published(row_of(table, "area"), state["forest_area_acres"])
    assert_published(row_of(table, "volume"), state["live_volume_cuft"])
    assert_published(row_of(table, "volume/area"), state["live_volume_per_forest_acre"])
    later = epse_gis.estimate(tmp_path, estimate="area", by="STDSZCD")
    for published in expected["fiesta_tutorial"]["forest_area_by_stand_size"]:
        assert_published(row_of(later, "area", group=str(published["STDSZCD"])), published)


@pytest.fixture
def tables():
    """600 acres, one stratum, four sampled plots and one not. Half of plot 2 was not sampled.

    Sampled shares sum to 3.5 (conditions), 3.2 (subplots), 4 (microplots) and 3.5 (macroplots).
    """

    def table(columns, *rows):
        return pd.DataFrame(rows, columns=columns.split())

    plots = [f"49000000000000000{k}" for k in range(1, 6)]
    one, two, three, four, five = plots
    evaluations = (419801, 412101, 412203)
    return {
        "PLOT": pd.DataFrame(
            {"CN": plots, "MACRO_BREAKPOINT_DIA": 24, "INTENSITY": 1, "COUNTYCD": [1, 1, 1, 3, 3]}
        ),
        "COND": table(
            "PLT_CN CONDID COND_STATUS_CD CONDPROP_UNADJ SUBPPROP_UNADJ MICRPROP_UNADJ "
            "MACRPROP_UNADJ FORTYPCD SITECLCD RESERVCD",
            (one, 1, 1, 1, 1, 1, 1, 201, 3, 0),
            (two, 1, 1, 0.5, 0.2, 1, 0.5, 221, 3, 1),
            (two, 2, 5, 0.5, 0.8, 0, 0.5, None, None, None),
            (three, 1, 1, 1, 1, 1, 1, 201, 7, 0),
            (four, 1, 2, 1, 1, 1, 1, None, None, None),
            (five, 1, 5, 1, 1, 1, 1, None, None, None),
        ),
        "TREE": table(
            "PLT_CN CONDID STATUSCD STANDING_DEAD_CD TREECLCD SPCD DIA TPA_UNADJ VOLCFNET "
            "DRYBIO_AG CARBON_AG",
            (one, 1, 1, None, 2, 202, 4.9, 75, None, 20, 10),
            (one, 1, 1, None, 2, 202, 10, 6, 12, 400, 200),
            (two, 1, 1, None, 3, 122, 24, 1, 140, 7000, 3500),
            (two, 1, 2, 1, 3, 122, 8, 6, 5, 100, 50),
            (two, 1, 2, 0, 3, 122, 8, 6, 5, 100, 50),
            (four, 1, 1, None, 2, 202, 10, 6, 12, 400, 200),
        ),
        "POP_PLOT_STRATUM_ASSGN": table(
            "CN PLT_CN EVALID ESTN_UNIT STRATUMCD",
            *((f"{e}{k}", plot, e, 1, 1) for e in evaluations for k, plot in enumerate(plots)),
        ),
        "POP_STRATUM": table(
            "EVALID ESTN_UNIT STRATUMCD P1POINTCNT", *((e, 1, 1, 900) for e in evaluations)
        ),
        "POP_ESTN_UNIT": table(
            "EVALID ESTN_UNIT AREA_USED", (419801, 1, 1), (412101, 1, 600), (412203, 1, 2)
        ),
    }


@pytest.fixture
def run(tables, tmp_path):
    def call(**options):
        for name, table in tables.items():
            table.to_csv(tmp_path / f"OR_{name}.csv", index=False)
        (tmp_path / "OR_SUBP_COND.csv").write_text("a decoy\n")
        return epse_gis.run(fia=tmp_path, **options)

    return call


SUBPLOT, MACROPLOT, ACRES_PER_PLOT = 4 / 3.2, 4 / 3.5, 150


@pytest.mark.parametrize(
    ("variable", "options", "plot_sum"),
    [
        ("forest", {}, 3),
        ("area", {}, 2.5 * 4 / 3.5),
        ("area", {"land": "timberland"}, 4 / 3.5),
        ("trees", {}, 75 + 6 * SUBPLOT + MACROPLOT),
        ("trees", {"trees": "growing-stock"}, 6 * SUBPLOT),
        ("volume", {}, 72 * SUBPLOT + 140 * MACROPLOT),
        ("volume", {"area_unit": "ha"}, 72 * SUBPLOT + 140 * MACROPLOT),
        ("volume", {"trees": "standing-dead"}, 30 * SUBPLOT),
        ("biomass", {}, (1500 + 2400 * SUBPLOT + 7000 * MACROPLOT) / 2000),
        ("carbon", {}, (750 + 1200 * SUBPLOT + 3500 * MACROPLOT) / 2000),
    ],
)
def test_each_plot_size_takes_its_own_adjustment(run, variable, options, plot_sum):
    result = run(estimate=variable, **options)
    assert row_of(result, variable)["total"] == close(ACRES_PER_PLOT * plot_sum)
    assert result.weights["status"].tolist() == ["used"] * 4 + ["not sampled"]
    assert warned(result, "Using evaluation 412101")


def test_a_denominator_is_split_only_by_the_columns_that_apply_to_it(run):
    result = run(estimate="area,volume", ratio="volume/area", by=["FORTYPCD", "diameter_class"])
    assert row_of(result, "volume", group="221 | 23.0-24.9")["total"] == close(
        150 * 140 * MACROPLOT
    )
    assert row_of(result, "volume/area", group="201 | 9.0-10.9")["mean"] == close(
        72 * SUBPLOT / (2 * 4 / 3.5)
    )
    assert set(result.estimates.query("variable == 'area'")["group"]) == {"(all)"}
    by_species = run(ratio="volume/area", by="SPCD")
    assert row_of(by_species, "volume/area", group="202")["mean"] == close(
        72 * SUBPLOT / (2.5 * 4 / 3.5)
    )


def test_a_county_without_forest_has_a_row_of_zero(run):
    row = row_of(run(estimate="volume", by="COUNTYCD"), "volume", group="3")
    assert (row["total"], row["plots"]) == (0, 1)


def test_sqlite_in_lower_case_equals_the_csv_folder(run, tables, tmp_path):
    with closing(sqlite3.connect(tmp_path / "fia #1.db")) as connection:
        for name, table in tables.items():
            table.rename(columns=str.lower).to_sql(name.lower(), connection, index=False)
    options = {"estimate": "area,volume", "by": "FORTYPCD"}
    assert_same_tables(epse_gis.run(fia=tmp_path / "fia #1.db", **options), run(**options))


def test_the_evaluation_type_table_decides_what_is_suitable(run, tables):
    tables["POP_EVAL"] = pd.DataFrame({"CN": [7, 8], "EVALID": [419801, 412101]})
    tables["POP_EVAL_TYP"] = pd.DataFrame({"EVAL_CN": [7, 8], "EVAL_TYP": ["EXPVOL", "EXPALL"]})
    assert run().strata["area"].sum() == close(1)


def test_mixed_intensities_of_unknown_spread_are_named_only_under_new_strata(run, tables):
    tables["PLOT"].loc[0, "INTENSITY"] = 2
    assert not warned(run(), "INTENSITY")
    plots = pd.DataFrame({"CN": range(8), "INTENSITY": [1, 2] * 4, "stratum": 1, "v": range(8)})
    counts = pd.DataFrame({"stratum": [1], "pixels": [900]})
    assert warned(epse_gis.run(plots=plots, counts=counts, estimate="v"), "INTENSITY")


def test_published_factors_serve_published_strata_and_no_others(run, tables):
    for name in ("PLOT", "COND", "POP_PLOT_STRATUM_ASSGN"):
        key = "CN" if name == "PLOT" else "PLT_CN"
        tables[name] = tables[name][~tables[name][key].str.endswith("5")]
    factors = {"ADJ_FACTOR_SUBP": 1.5, "ADJ_FACTOR_MICR": 2, "ADJ_FACTOR_MACR": 3}
    tables["POP_STRATUM"] = tables["POP_STRATUM"].assign(**factors)
    result = run(estimate="area,trees")
    assert row_of(result, "area")["total"] == close(150 * 2.5 * 1.5)
    assert row_of(result, "trees")["total"] == close(150 * (75 * 2 + 6 * 1.5 + 3))
    tables["COND"] = tables["COND"].assign(PROP_BASIS="MACR")
    assert row_of(run(), "area")["total"] == close(150 * 2.5 * 3)
    counts = pd.DataFrame({"stratum": [1, 3], "pixels": [300, 300], "area": [450, 150]})
    tables["PLOT"] = tables["PLOT"].assign(COUNTYCD=[1, 1, 3, 3])
    anew = run(counts=counts, stratum="COUNTYCD", min_plots=2)
    assert row_of(anew, "area")["total"] == close(450 + 75)


def test_a_published_stratum_or_unit_of_one_plot_is_kept(run, tables):
    assigned = tables["POP_PLOT_STRATUM_ASSGN"]
    assigned.loc[assigned["PLT_CN"].str.endswith("1"), "STRATUMCD"] = 2
    assigned.loc[assigned["PLT_CN"].str.endswith("4"), "ESTN_UNIT"] = 2
    tables["POP_STRATUM"] = pd.DataFrame(
        {"EVALID": 412101, "ESTN_UNIT": [1, 1, 2], "STRATUMCD": [1, 2, 1], "P1POINTCNT": [1, 2, 1]}
    )
    tables["POP_ESTN_UNIT"] = pd.DataFrame({"ESTN_UNIT": [1, 2], "AREA_USED": [600, 5000]})
    result = run(land="timberland")
    assert row_of(result, "area")["total"] == close(400)
    assert warned(result, "is alone in its stratum", "--min-plots 2")
    assert row_of(run(min_plots=2), "area")["total"] > 1000


@pytest.mark.parametrize("place", ["Oregon(WEST)", "Oregon"], ids=["by name", "by area"])
def test_the_whole_state_goes_before_a_newer_part_of_it(run, tables, place):
    tables["POP_ESTN_UNIT"]["AREA_USED"] = [1000, 900 if "(" in place else 300, 2]
    tables["POP_EVAL"] = pd.DataFrame(
        {"EVALID": [419801, 412101], "LOCATION_NM": ["Oregon", place], "END_INVYR": [1998, 2021]}
    )
    assert "419801 (Oregon, 1998)" in run().source
    tables["POP_EVAL"]["LOCATION_NM"] = "Oregon(EAST)"
    assert warned(run(), "only a part of its state")


@pytest.mark.parametrize(
    ("table", "change", "options", "message"),
    [
        ("TREE", None, {"estimate": "volume"}, "no table TREE"),
        (
            "TREE",
            lambda t: t.drop(columns="DRYBIO_AG"),
            {"estimate": "biomass"},
            "no column 'DRYBIO_AG'",
        ),
        ("TREE", lambda t: t.assign(CONDID=9), {"estimate": "trees"}, "condition is not in"),
        (
            "COND",
            lambda t: t[t["COND_STATUS_CD"] != 2],
            {},
            "no condition for plot 490000000000000004",
        ),
        ("PLOT", lambda t: t[1:], {}, "lacks plot 490000000000000001"),
        ("POP_PLOT_STRATUM_ASSGN", lambda t: t.assign(ESTN_UNIT=8), {}, "in no unit.*'8'"),
        (
            "POP_ESTN_UNIT",
            lambda t: t.assign(ESTN_UNIT=[1, 1, 2], EVALID=[0, 412101, 412101]),
            {},
            "unit 2 has an area",
        ),
        ("PLOT", lambda t: t, {"evalid": 999901}, "no evaluation 999901.*412101"),
        ("PLOT", lambda t: t, {"by": "FORTYPE"}, "Did you mean 'FORTYPCD'"),
        ("PLOT", lambda t: t, {"estimate": "volum"}, "Did you mean 'volume'"),
    ],
)
def test_what_is_missing_is_named(run, tables, table, change, options, message):
    if change is None:
        del tables[table]
    else:
        tables[table] = change(tables[table])
    with pytest.raises(InputError, match=message):
        run(**options)


def test_blanks_that_would_shrink_a_total_are_reported(run, tables):
    tables["TREE"]["TPA_UNADJ"] = [75, None, 1, 6, 6, 6]
    assert warned(run(estimate="trees"), "TPA_UNADJ is blank on 1 row")
    tables["COND"]["RESERVCD"] = None
    with pytest.raises(InputError, match="no values in RESERVCD"):
        run(land="timberland")
