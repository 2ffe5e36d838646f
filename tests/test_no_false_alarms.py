"""Clean inputs raise only the warnings that are true of them."""

import pytest
from support import World, warned

import epse_gis

BIGHORN = {
    "plots": "bighorn/plots.csv",
    "x": "lon",
    "y": "lat",
    "plots_crs": "EPSG:4269",
    "boundary": "bighorn/WYbighorn_adminbnd.shp",
    "estimate": "forest,forest_prop,volume,basal_area,trees",
}
ELEVATION = {"raster": "elev=bighorn/WYbighorn_dem_250m.img", "model": "forest ~ elev + I(elev**2)"}


def example(name):
    files = {"plots": f"{name}_sample.csv", "counts": f"{name}_strata.csv"}
    files = {option: f"worked_examples/{file}" for option, file in files.items()}
    return files | {"reference": "reference", "pixel_size": 30}


RUNS = {
    "bighorn model": (BIGHORN | ELEVATION, []),
    "bighorn map": (BIGHORN | {"map": "bighorn/WYbighorn_forest_nonforest_250m.tif"}, []),
    "wyoming": ({"fia": "wyoming", "estimate": "area,volume,trees"}, []),
    "wyoming in the bighorn": (
        {"fia": "wyoming", "boundary": BIGHORN["boundary"], "estimate": "volume"} | ELEVATION,
        ["public coordinates", "are not used"],
    ),
    "rhode island": ({"fia": "rhode_island/RIdat_eval2019.db", "estimate": "area,volume"}, []),
    "olofsson 2013": (example("olofsson2013"), ["allocated"]),
    "olofsson 2014": (example("olofsson2014"), ["allocated"]),
    "stehman": (example("stehman2014"), ["allocated", "column 'map_class'"]),
}


def assert_only(warnings, phrases):
    assert len(warnings) == len(phrases), warnings
    assert all(any(phrase in message for message in warnings) for phrase in phrases), warnings


@pytest.mark.parametrize("name", RUNS)
def test_real_data_raise_only_true_warnings(data, monkeypatch, name):
    monkeypatch.chdir(data)
    options, phrases = RUNS[name]
    assert_only(epse_gis.run(**options).warnings, phrases)


def test_the_demo_warns_only_of_its_cloud(epse, tmp_path):
    status, _, errors = epse("demo", tmp_path)
    assert status == 0
    assert_only(errors.splitlines(), ["has no imagery"])


def test_a_forest_does_not_make_a_random_sample_look_uneven(tmp_path):
    world = World(tmp_path, shape=(200, 200), plots=1000)
    result = world.run(learner="random-forest", breaks=[0.1, 0.3, 0.5, 0.7, 0.9])
    assert not warned(result, "not spread")
