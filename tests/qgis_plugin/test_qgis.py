"""The map and the plugin in real QGIS."""

import configparser
import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import rasterio
from support import UTM, close

import epse_gis


def test_the_map_opens_with_one_legend_entry_per_stratum(qgis, project):
    folder = epse_gis.run(project, out=project.parent / "out").folder
    found = qgis("legend", folder / "strata.tif")
    labels = pd.read_csv(folder / "strata.csv").sort_values("stratum")["label"].unique().tolist()
    assert found["labels"] == labels and len(labels) == len(set(found["colours"])) == 5
    assert found["alpha"] == [0, 255]


def test_a_map_of_classes_opens_with_their_names_and_colours(qgis, project):
    names, colours = ["nonforest", "conifer", "broadleaf"], ["#efe6c8", "#1b5e20", "#9ccc65"]
    legend = pd.DataFrame({"code": [5, 42, 43], "name": names, "colour": colours})
    result = epse_gis.run(
        project, model="forest_type ~ .", classes=legend, out=project.parent / "a"
    )
    found = qgis("legend", result.folder / "strata.tif")
    assert found["labels"] == [*names, "no imagery"] and found["colours"][:3] == colours


def test_the_plugin_gives_the_estimates_of_the_command_line(qgis, plugins, project, epse, tmp_path):
    found = qgis("plugin", plugins, project.parent)
    assert epse("run", project, "--out", tmp_path / "direct")[0] == 0
    expected = pd.read_csv(tmp_path / "direct/estimates.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(project.parent / "from qgis/estimates.csv"), expected, rtol=1e-12
    )
    assert found["layers"] == ["Estimates", "Strata", "Unit estimates"]
    assert found["first_mean"] == close(expected["mean"][0])
    assert len(found["progress"]) > 2 and "Did you mean 'red'" in found["error"]
    assert not found["imported"] and not (project.parent / "cancelled").exists()


@pytest.fixture
def try_layers(qgis, plugins, world):
    world.plots.to_csv(world.folder / "plots.csv", index=False)
    return lambda **trials: qgis("layers", plugins, world.folder, json.dumps(trials))


def test_the_population_is_the_pixels_that_qgis_shows(try_layers, world):
    red, nir, closed = world.red // 100, world.nir // 100, "IncludeMinAndMax"
    world.write("pair", np.stack([red, nir]))
    with rasterio.open(world.write("scaled", np.stack([red, nir])), "r+") as dataset:
        dataset.descriptions, dataset.scales, dataset.offsets = ("a", "b 2"), (0.5, 2), (-1, 0)
    found = try_layers(
        ranges={
            "file": "pair.tif",
            "terms": "pair_1 + pair_2",
            "nodata": [[(7, 7, closed), (9, 12, "IncludeMax")], [(45, math.nan, closed)]],
            "extra": "--area-unit acre --learner=glm --valid pair_1>0",
        },
        scaled={
            "file": "scaled.tif",
            "terms": "a + b_2",
            "nodata": [[(4, 4, closed)], [(30, 40, "Exclusive")]],
        },
    )
    expected = {
        "ranges": ~np.isin(red, [7, 10, 11, 12]) & (nir < 45),
        "scaled": (red != 10) & ~np.isin(nir, [16, 17, 18, 19]),
    }
    for name, kept in expected.items():
        assert not found[name]["error"] and "more than once" not in found[name]["log"]
        counted = pd.read_csv(world.folder / name / "strata.csv")["pixels"].sum()
        assert counted == found[name]["shown"] == kept.sum()
    assert (
        json.loads((world.folder / "ranges/run.json").read_text())["settings"]["area_unit"]
        == "acre"
    )


def test_no_data_settings_that_cannot_be_honoured_are_refused(try_layers, world):
    world.write("tagged", world.red, nodata=300)
    world.write("LC08_L2SP_x_SR_B4", world.red)
    found = try_layers(
        off={"file": "tagged.tif", "source_nodata": False},
        landsat={"file": "LC08_L2SP_x_SR_B4.tif", "nodata": [[(0, 500, "IncludeMinAndMax")]]},
    )
    assert "Tick it again" in found["off"]["error"] and "rescales" in found["landsat"]["error"]


def test_a_crs_that_was_set_in_qgis_replaces_that_of_the_file(try_layers, world):
    world.write("none", world.red, crs=None)
    world.write("wrong", np.stack([world.red, world.nir]), crs="EPSG:32633")
    unnamed = "PROJ:+proj=tmerc +lon_0=-105 +k=0.9996 +x_0=500000.001 +datum=WGS84"
    found = try_layers(
        none={"file": "none.tif", "crs": UTM},
        wrong={"file": "wrong.tif", "crs": unnamed, "terms": "wrong_1"},
    )
    expected = world.run(model="volume ~ red", breaks=None).estimates["total"].tolist()
    for name in found:
        assert not found[name]["error"]
        assert pd.read_csv(world.folder / name / "estimates.csv")["total"].tolist() == close(
            expected
        )


def test_the_plugin_admits_qgis_4_and_names_its_enums_as_qt6_needs(plugins):
    metadata = configparser.ConfigParser()
    metadata.read(plugins / "epse_processing/metadata.txt")
    assert metadata["general"]["qgisMaximumVersion"] == "4.99"
    source = "".join(file.read_text() for file in plugins.rglob("*.py"))
    assert not re.findall(r"PyQt5|Qgs\w+\.(?:(?:Flag|Type|WKT_)[A-Z]\w+|Double|Folder)", source)
