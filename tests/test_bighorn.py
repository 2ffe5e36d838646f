"""56 real FIA plots, against answers from R's terra, glm and survey, and from FIESTA."""

import json

import numpy as np
import pandas as pd
import pytest
from support import close, row_of, warned

import epse_gis
from epse_gis import survey

VARIABLES = ["forest", "forest_prop", "volume", "basal_area", "trees"]
DISTRICTS = {
    "boundary": None,
    "units": "WYbighorn_districtbnd.shp",
    "unit_field": "DISTRICTNA",
    "min_plots": 2,
}
MAP = {"map": "WYbighorn_forest_nonforest_250m.tif"}
CASE_B = {
    "raster": "elev=WYbighorn_dem_250m.img",
    "model": "forest ~ elev + I(elev**2)",
    "breaks": "0.5,0.7,0.79",
}
CASE_C = CASE_B | {"model": "volume ~ elev + I(elev**2)", "breaks": "1000,1300"}
SE = {"paper": "se_eq14", "fia": "se_bechtold_patterson"}


@pytest.fixture
def expected(data, monkeypatch):
    monkeypatch.chdir(data / "bighorn")
    return json.loads((data / "bighorn/expected.json").read_text())


def run(**options):
    plots = {"plots": "plots.csv", "id": "CN", "x": "lon", "y": "lat", "plots_crs": "EPSG:4269"}
    usual = {"boundary": "WYbighorn_adminbnd.shp", "area_unit": "acre", "estimate": VARIABLES}
    return epse_gis.run(**(plots | usual | options))


def assert_case(result, case, variance, unit="(all)"):
    if "pixel_counts" in case:
        strata = result.strata[result.strata["unit"] == unit]
        assert strata["pixels"].tolist() == case["pixel_counts"]
        assert strata["plots"].tolist() == case["plot_counts"]
        assert strata["area"].sum() == close(case["area_acres"])
    for name, figures in case["estimates"].items():
        ours, plain = (row_of(result, name, estimator, unit) for estimator in ("ps", "ht"))
        assert [ours["mean"], ours["mean_se"]] == close([figures["mean"], figures[SE[variance]]])
        assert plain["mean"] == close(figures["ht_mean"])
        if variance == "paper":
            assert ours["relative_efficiency"] == close(
                (figures["ht_se"] / figures["se_eq14"]) ** 2
            )


def test_the_command_gives_case_b(expected, epse, tmp_path):
    status, printed, _ = epse(
        *("run", "--raster", "elev=WYbighorn_dem_250m.img", "--boundary", "WYbighorn_adminbnd.shp"),
        *(
            "--plots",
            "plots.csv",
            "--id",
            "CN",
            "--x",
            "lon",
            "--y",
            "lat",
            "--plots-crs",
            "EPSG:4269",
        ),
        *("--model", "forest ~ elev + I(elev**2)", "--breaks", "0.5,0.7,0.79"),
        *("--estimate", "forest,volume", "--area-unit", "acre", "--out", tmp_path),
    )
    assert status == 0 and " 65.2 " in printed
    assert pd.read_csv(tmp_path / "strata.csv")["pixels"].tolist() == [12540, 15294, 21331, 22855]
    for name in ("forest", "volume"):
        row, figures = (
            row_of(pd.read_csv(tmp_path / "estimates.csv"), name),
            expected["B"]["estimates"][name],
        )
        assert [row["mean"], row["mean_se"]] == close([figures["mean"], figures["se_eq14"]])
    record = json.loads((tmp_path / "run.json").read_text())
    assert list(record["model"]["coefficients"]) == ["Intercept", "elev", "I(elev**2)"]
    assert "NAD27 to WGS 84 (6)" in record["coordinate_operations"]["boundary"]


@pytest.mark.parametrize("variance", SE)
@pytest.mark.parametrize(("name", "options"), [("B", CASE_B), ("C", CASE_C)])
def test_fitted_strata_agree_with_r(expected, name, options, variance):
    result, case = run(**options, variance=variance), expected[name]
    assert_case(result, case, variance)
    assert list(result.coefficients.values()) == close(case["model"]["coefficients"], 1e-6)
    strata = dict(zip(result.weights["id"], result.weights["stratum"], strict=True))
    assert strata == {plot["CN"]: plot["stratum"] for plot in case["plots"]}


@pytest.mark.parametrize("variance", SE)
def test_an_existing_map_agrees_with_r_whole_and_by_district(expected, variance):
    assert_case(run(**MAP, variance=variance), expected["A"]["whole_forest"], variance)
    result, case = run(**MAP, **DISTRICTS, variance=variance), expected["A"]["by_district"]
    assert_case(result, case["combined"], variance)
    for name, unit in case["units"].items():
        assert_case(result, unit, variance, name)


def test_pixels_inside_the_boundary_but_in_no_district_are_reported(expected):
    result = run(**MAP, **DISTRICTS | {"boundary": "WYbighorn_adminbnd.shp"})
    stray = expected["A"]["by_district"]["pixels_in_forest_boundary_only"]
    assert result.strata["pixels"].sum() == 72020 - stray
    assert warned(result, f"{stray} pixels", "no unit")


def test_regression_estimators_agree_with_case_d(expected):
    result, case = run(**CASE_B, compare=True), expected["D"]
    for name, figures in case["linear_greg"]["estimates"].items():
        row = row_of(result, name, "greg")
        assert [row["mean"], row["mean_se"]] == close([figures["mean"], figures["se_mase"]])
    assisted = case["model_assisted"]
    row = row_of(result, "forest", "model_assisted")
    assert [row["mean"], row["mean_se"]] == close([assisted["mean"], assisted["se"]], 1e-6)
    # A run keeps eq. 12 to the response. On arrays it serves any variable.
    plots, (constant, linear, square) = pd.read_csv("plots.csv"), result.coefficients.values()
    chance = 1 / (
        1 + np.exp(-constant - linear * plots["ref_elev"] - square * plots["ref_elev"] ** 2)
    )
    design = survey.Design(len(plots), population=result.strata["pixels"].sum())
    other = survey.model_assisted(
        design, plots["forest_prop"], chance, assisted["mean_prediction_over_pixels"]
    )
    figures = assisted["with_forest_prop_as_z"]
    assert [other.value, other.se] == close([figures["mean"], figures["se"]], 1e-6)


def test_ratios_and_domains_agree_with_case_d(expected):
    options = {
        "estimate": "1,forest_prop,volume",
        "ratio": "volume/forest_prop,volume/1",
        "by": "fortypgrpcd",
    }
    result, domain = run(**CASE_B, **options, variance="fia"), expected["D"]["domain"]
    for name, group, figures in (
        ("volume/forest_prop", "(all)", expected["D"]["ratio_volume_per_forest_acre"]),
        ("volume/forest_prop", "280", domain["volume_per_forest_acre"]),
        ("volume/1", "280", domain["mean_volume_within_domain"]),
    ):
        row = row_of(result, name, group=group)
        assert [row["mean"], row["mean_se"]] == close([figures["estimate"], figures[SE["fia"]]])
    for name, key in (("1", "indicator"), ("forest_prop", "forest_prop"), ("volume", "volume")):
        row, figures = row_of(result, name, group="280"), domain[key]
        assert [row["total"], row["total_se"]] == close(
            [figures["total"], figures["total_se_bechtold_patterson"]]
        )
        assert row["plots"] == domain["n_plots"]


def test_the_wyoming_tables_on_the_bighorn_map_give_fiestas_figures(expected):
    case, source = expected["A"]["fiesta_convention"], {"fia": "../wyoming", **MAP}
    whole = epse_gis.run(
        **source,
        boundary="WYbighorn_adminbnd.shp",
        total_area=case["area_acres"],
        estimate="area,trees",
        by="FORTYPCD",
    )
    areas = pd.DataFrame(case["district_area_acres"].items(), columns=["unit", "area"])
    dead = epse_gis.run(
        **source, **DISTRICTS, unit_areas=areas, estimate="volume", trees="standing-dead"
    )
    pairs = [
        (row_of(whole, "area"), case["forest_acres"]),
        (row_of(whole, "area", group="281"), case["lodgepole_type_acres"]),
        (row_of(whole, "trees", group="281"), case["live_trees_in_lodgepole_type"]),
        *(
            (row_of(dead, "volume", unit=u), f)
            for u, f in case["standing_dead_volume_by_district"].items()
        ),
    ]
    for row, figures in pairs:
        assert [row["total"], row["total_se"]] == close([figures["total"], figures["se"]], 1e-6)
    assert warned(whole, "public coordinates")


def test_fiadb_with_a_fitted_model_gives_the_strata_of_case_b(expected):
    options = {
        "fia": "../wyoming",
        **CASE_B,
        "boundary": "WYbighorn_adminbnd.shp",
        "estimate": "forest",
    }
    public = epse_gis.run(**options)
    true = epse_gis.run(**options, plots="plots.csv", plots_crs="EPSG:4269")
    figures = expected["B"]["estimates"]["forest"]
    for result in (public, true):
        row = row_of(result, "forest")
        assert [row["mean"], row["mean_se"]] == close([figures["mean"], figures[SE["fia"]]])
        assert len(result.weights) == 3047 and row["plots"] == 56


def test_true_coordinates_move_a_plot(expected):
    plots = pd.read_csv("plots.csv", dtype={"CN": str})
    donor = int((plots["ref_map_class"] == 2).idxmax())
    plots.loc[0, ["lon", "lat"]] = plots.loc[donor, ["lon", "lat"]].to_numpy()
    result = epse_gis.run(
        fia="../wyoming", **MAP, boundary="WYbighorn_adminbnd.shp", plots=plots, plots_crs=4269
    )
    assert result.strata["plots"].tolist() == [40, 16]


@pytest.mark.parametrize("files", [".", "*"])
def test_init_drafts_a_project_that_runs(expected, epse, tmp_path, files):
    status, printed, _ = epse("init", files, "--project", tmp_path / "project.toml")
    assert status == 0 and "units: WYbighorn_districtbnd.shp" in printed
    assert 'CHECK: write "acre"' in (tmp_path / "project.toml").read_text()
    result = epse_gis.run(tmp_path / "project.toml")
    assert result.strata["pixels"].sum() == 72020 - 32
    assert set(result.strata["unit"]) == set(expected["A"]["by_district"]["units"])
    assert row_of(result, "volume")["plots"] == 56


def test_the_dems_background_of_zeros_is_noticed_without_a_boundary(expected):
    assert warned(run(**CASE_B, boundary=None), "--nodata elev=0")
    assert not warned(run(**CASE_B), "--nodata")
