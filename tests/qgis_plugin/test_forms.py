"""The forms for samples, accuracy and classes. One QGIS does all the work: see qgis_analyst.py."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
from support import FIXTURES, close, read_raster, write_raster

import epse_gis

COLOURS = {"1": "#1b5e20", "2": "#efe6c8", "3": "#4477aa"}
TYPES = [[5, "nonforest", "#efe6c8"], [42, "conifer", "#1b5e20"], [43, "broadleaf", "#9ccc65"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms") / "forêt d'été"
    shutil.copytree(FIXTURES, folder, ignore=shutil.ignore_patterns("results", "fiadb", "scenes"))
    with rasterio.open(folder / "elevation.tif") as source:
        heights = source.read(1)
        other = np.where(heights > np.median(heights), 7, 8).astype("uint8")
        write_raster(folder / "other.tif", other, source.transform, source.crs)
    (folder / "other.csv").write_text("code,name,colour\n7,forêt,#003300\n8,open,\n", "utf-8")
    pd.DataFrame(TYPES, columns=["code", "name", "colour"]).to_csv(
        folder / "types.csv", index=False
    )
    return folder


@pytest.fixture(scope="module")
def seen(qgis, plugins, folder):
    return qgis("forms", plugins, folder)


def table(step, name):
    assert not step["error"]
    return pd.DataFrame(step["layers"][name]["rows"], columns=step["layers"][name]["columns"])


def west_and_plots(path, plots):
    """The hectares of each value in the raster's western half, and its value at each plot."""
    with rasterio.open(path) as source:
        values, hectares = source.read(1), source.res[0] * source.res[1] / 1e4
        at_plots = values[rasterio.transform.rowcol(source.transform, plots["x"], plots["y"])]
    return pd.Series(values[:, : values.shape[1] // 2].ravel()).value_counts() * hectares, at_plots


@pytest.fixture(scope="module")
def plots(seen, folder):
    plots = table(seen["draw"], "Sample")
    area, stratum = west_and_plots(folder / "landcover.tif", plots)
    plots = plots.assign(stratum=stratum, forest=west_and_plots(folder / "truth.tif", plots)[1] > 0)
    return plots.assign(weight=plots["stratum"].map(area / plots["stratum"].value_counts()))


def forest_area(step):
    return table(step, "Areas").set_index("class").loc["forêt"]


def test_the_released_form_keeps_its_fields(seen):
    released = "RASTERS PLOTS ID MODEL ESTIMATE BOUNDARY UNITS UNIT_FIELD AREA_UNIT BY BREAKS "
    released += "STRATA LEARNER VALID EXTRA OVERWRITE OUTPUT"
    assert set(released.split()) <= set(seen["fields"]["run"])


def test_the_form_draws_the_sample_of_the_command(seen, folder, plots):
    expected = epse_gis.sample(
        map=folder / "landcover.tif",
        boundary=folder / "my sample/region/boundary.gpkg",
        classes=pd.DataFrame({"code": [1, 2, 3], "name": ["forêt", "open", "open"]}),
        expected=pd.DataFrame({"stratum": [1, 2, 3], "users_accuracy": [0.8, 0.9, 0.95]}),
        target_accuracy_se=0.04,
        min_plots=9,
    )
    assert plots[["x", "y"]].to_numpy().tolist() == expected.plots[["x", "y"]].to_numpy().tolist()
    assert plots["design_weight"].tolist() == close(plots["weight"].tolist())
    assert table(seen["draw"], "Allocation")["plots"].tolist() == list(expected.allocation["plots"])


def test_the_sample_loads_over_its_map_in_the_colours_of_its_strata(seen, plots):
    layers = seen["draw"]["layers"]
    assert list(layers) == ["Allocation", "Precision to expect", "Sample", "Map"]
    assert [colour for *_, colour in layers["Map"]["legend"]] == list(COLOURS.values())
    style = layers["Sample"]["styles"][layers["Sample"]["style"]]
    assert style["legend"] == ["forêt", "open (2)", "open (3)"]
    assert style["colours"] == [COLOURS[str(code)] for code in plots["stratum"]]


def test_both_styles_have_the_list_of_classes_and_one_hides_the_strata(seen):
    styles = seen["draw"]["layers"]["Sample"]["styles"]
    assert all(style["choices"][-2:] == ["forêt", "open"] for style in styles.values())
    assert len(styles) == 2 and len(set(styles["labelling"]["colours"])) == 1


def test_labels_made_in_qgis_give_the_stratified_estimate(seen, plots):
    """The layer had a filter and was open for editing, and the first results were still loaded."""
    strata = plots.groupby("stratum")
    variance = (strata["weight"].sum() ** 2 * strata["forest"].var() / strata.size()).sum()
    found = forest_area(seen["second"])
    assert found["area"] == close(plots["weight"] @ plots["forest"])
    assert found["area_se"] == close(variance**0.5) and "whole sample" in seen["second"]["log"]
    is_right = plots["forest"] == (plots["stratum"] == 1)
    overall = table(seen["second"], "Accuracy")["estimate"][0]
    assert overall == close(np.average(is_right, weights=plots["weight"]))
    first = plots["weight"] @ (plots["forest"] & (plots["id"] > 30))
    assert forest_area(seen["first"])["area"] == close(first) and first < 0.9 * found["area"]


def test_tables_show_their_unit_and_round_only_the_display(seen):
    layers = seen["second"]["layers"]
    assert list(layers) == ["Areas", "Accuracy", "Error matrix", "Estimates"]  # the map is there
    assert "area (ha)" in layers["Areas"]["headings"]
    overall = table(seen["second"], "Accuracy")["estimate"][0]
    assert layers["Accuracy"]["first_row"][2] == f"{overall:.3f}"
    assert seen["second"]["outputs"]["REPORT"].endswith("report.html")


def test_a_drawn_sample_keeps_its_weights_and_unsaved_labels_with_another_map(seen, folder, plots):
    area, mapped = west_and_plots(folder / "other.tif", plots)

    def estimate(weights):
        shares = (weights * plots["forest"]).groupby(mapped).sum() / weights.groupby(mapped).sum()
        return area @ shares

    assert forest_area(seen["other_map"])["area"] == close(estimate(plots["weight"]))
    assert estimate(plots["weight"]) != close(estimate(plots["weight"] ** 0), 1e-3)
    settings = json.loads((folder / "other/run.json").read_text())["settings"]
    assert settings["design_stratum"] == "design_stratum"
    legend = seen["other_map"]["layers"]["Map"]["legend"]
    assert legend[0] == [7, "forêt", "#003300"] and legend[1][:2] == [8, "open"]


def test_added_plots_come_after_the_labelled_ones(seen, plots):
    more = table(seen["add"], "Sample")
    assert len(more) > len(plots) and more["reference"][len(plots) :].isna().all()
    assert (more["reference"][: len(plots)] == np.where(plots["forest"], "forêt", "open")).all()
    areas = table(seen["add"], "Precision to expect").query("measure == 'area'")
    assert 4.5 < areas["sampling_error_pct"].max() <= 5


def test_plots_without_a_label_stop_the_run_unless_they_are_left_out(seen):
    assert "partly labelled" in seen["partial"]["error"] and not seen["partial"]["layers"]
    assert "--missing is 'Leave out plots that have no label'" in seen["partial"]["error"]
    assert forest_area(seen["skipped"])["area"] == close(forest_area(seen["second"])["area"])
    assert "warning: " in seen["skipped"]["log"] and "warning: " not in seen["second"]["log"]


def test_a_map_of_classes_is_that_of_the_command_and_honours_no_data(seen, folder):
    expected = epse_gis.run(
        raster=[folder / "imagery.tif", f"elev={folder / 'elevation.tif'}"],
        plots=folder / "plots.csv",
        model="forest_type ~ .",
        classes=folder / "types.csv",
        valid="elev < 2900",
        out=folder / "direct",
    )
    found = table(seen["classes"], "Areas")["area"].tolist()
    assert found == close(pd.read_csv(expected.folder / "class_areas.csv")["area"].tolist())
    assert seen["classes"]["layers"]["Classes"]["legend"][:3] == TYPES
    high = read_raster(folder / "elevation.tif") >= 2900
    assert high.any() and not read_raster(folder / "classes/strata.tif")[high].any()


def test_a_boundary_alone_gives_a_grid_and_no_map(seen):
    assert "Map" not in seen["grid"]["layers"]
    steps = np.diff(np.unique(table(seen["grid"], "Sample")["x"]))
    assert len(steps) > 1 and steps == pytest.approx(steps[0], rel=0.02)


def test_a_plan_is_only_logged_and_leaves_out_the_no_data_of_the_layer(seen, folder):
    log = " ".join(seen["plan"]["log"].split())
    assert "50 plots" in log and "2 open" in log and "3 open" not in log
    assert not seen["plan"]["layers"] and not (folder / "plan").exists()


def test_a_draw_that_fails_or_is_cancelled_leaves_nothing(seen, folder):
    assert "more plots than" in seen["too_many"]["error"] and not (folder / "failed").exists()
    assert "interrupted" in seen["cancelled"]["log"] and not seen["cancelled"]["layers"]
    assert not (folder / "cancelled").exists()


@pytest.mark.parametrize(
    ("step", "remedy"),
    [
        ("unsaved", "Save Layer Edits"),
        ("unsaved_add", "Save Layer Edits"),
        ("replace_open", "remove its layer"),
        ("temporary_folder", "Choose a folder"),
        ("temporary_map", "Save As"),
        ("not_drawn", "Choose sample.gpkg"),
        ("open_quote", "double quotes"),
    ],
)
def test_what_would_lose_or_overlook_labels_is_refused(seen, folder, step, remedy):
    assert remedy in seen[step]["error"] and not seen[step]["layers"]
    assert not (folder / "refused").exists()
