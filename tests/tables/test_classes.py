"""--classes names a map's codes."""

import numpy as np
import pandas as pd
import pytest
import shapely
from support import assert_same_tables, close, layer, row_of, warned

import epse_gis
from epse_gis import InputError

CLASSES = pd.DataFrame(
    {
        "code": [10, 20, 30],
        "name": ["Forest", "Open", "Open"],
        "colour": ["#1B7837", "255,255,0", ""],
    }
)


@pytest.fixture
def options(world):
    codes = (10 + 10 * (world.red % 3)).astype(np.uint8)
    mapped = codes[world.rows, world.cols]
    truth = np.where(np.arange(120) % 6 == 0, 10, mapped)
    world.plots["merged"] = np.minimum(truth, 20)
    world.plots["on_map"] = np.minimum(mapped, 20)
    world.plots["truth"] = np.where(truth == 10, "forest", truth.astype(str))
    return {"map": world.write("map", codes), "reference": "truth", "classes": CLASSES}


def test_names_and_codes_in_the_reference_give_the_figures_of_codes(world, options):
    result = world.run(**options, out=world.folder / "out")
    coded = world.run(map=options["map"], reference="merged", map_class="on_map")
    assert result.strata["label"].tolist() == ["Forest", "Open", "Open"] and not result.warnings
    assert result.accuracy["class"].tolist() == ["(all)", *["Forest", "Open"] * 2]
    assert result.accuracy["estimate"].tolist() == close(coded.accuracy["estimate"].tolist())
    assert row_of(result, "truth=Forest")["total"] == close(row_of(coded, "merged=10")["total"])
    again = epse_gis.estimate(result.folder, plots=world.plots, out=world.folder / "again")
    assert_same_tables(again, result)
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert "#1b7837" in page and "#ffff00" in page


def test_gewatas_own_lookup_table_names_its_classes(data):
    counts = pd.DataFrame({"stratum": [1, 5], "pixels": [396_838, 470_859]})
    plots = pd.DataFrame({"stratum": [1] * 4 + [5] * 4, "seen": [1, 1, 1, 5, 5, 5, 5, 5]})
    result = epse_gis.run(
        plots=plots, counts=counts, reference="seen", classes=data / "gewata/LUTGewata.csv"
    )
    assert row_of(result, "seen=forest")["total"] == close(470_859 + 396_838 / 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"code": [10, 20, "020"]}, "row 3: code 020 is listed twice"),
        ({"name": ["Forest", "", "Open"]}, "row 2: the code or the name is blank"),
        ({"name": ["20", "Open", "Open"]}, "is the code of another class"),
        ({"colour": ["green", "", ""]}, "'green' is no colour"),
    ],
)
def test_a_faulty_legend_is_refused(world, options, change, message):
    with pytest.raises(InputError, match=message):
        world.run(**options | {"classes": CLASSES.assign(**change)})


def test_a_code_without_a_name_is_kept_and_named(world, options):
    result = world.run(**options | {"classes": CLASSES[:2]})
    assert warned(result, "no name for the map's code 30") and "30" in set(result.strata["label"])


def test_land_without_imagery_is_not_counted_as_the_next_class(world):
    codes = (1 + world.red % 2).astype(np.uint8)
    codes[:12] = 0
    world.plots["truth"] = np.where(
        np.arange(120) % 5, 1 + world.red[world.rows, world.cols] % 2, 3
    )
    result = world.run(
        map=world.write("map", codes, nodata=0),
        boundary=layer(shapely.box(0, 0, 64, 48)),
        reference="truth",
        classes=pd.DataFrame({"code": [1, 2, 3], "name": ["forest", "open", "water"]}),
    )
    pixels = result.class_areas.set_index("class")["pixels"]
    assert pixels.to_dict() == {
        "forest": (codes == 1).sum(),
        "open": (codes == 2).sum(),
        "water": 0,
    }
