"""The files that people look at: safe labels, no plot locations, and a page that stands alone."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from support import UTM, layer, row_of

import epse_gis


@pytest.fixture
def result(world):
    plots = world.plots.rename(columns={"forest": "<b>"})
    plots["kind"] = plots["kind"].replace(
        {"fir": "=1+1", "oak": "<script>alert(1)</script>", "pine": "-3"}
    )
    units = layer(shapely.box(0, 0, 30, 48), shapely.box(30, 0, 66, 48), unit=["<b>west", "@east"])
    return world.run(
        plots=plots, model="`<b>` ~ red + nir", units=units, by="kind", out=world.folder / "out"
    )


def test_files_have_the_released_columns_and_full_precision(result):
    columns = {
        "estimates": "unit group variable estimator mean mean_se mean_lower mean_upper total "
        "total_se sampling_error_pct relative_efficiency plots total_lower total_upper interval "
        "caution group_label unit_label mean_unit total_unit",
        "strata": "unit stratum label pixels area share plots merged_into",
        "weights": "id unit stratum map_stratum weight status other_stratum",
    }
    for name, header in columns.items():
        table = pd.read_csv(result.folder / f"{name}.csv")
        assert list(table.columns) == header.split()
        numbers = getattr(result, name).select_dtypes(float)
        pd.testing.assert_frame_equal(table[numbers.columns], numbers, rtol=1e-14, atol=0)
    record = json.loads((result.folder / "run.json").read_text())
    assert record["warnings"] == list(result.warnings) and record["breaks"] == [0.35, 0.65]
    assert len(record["inputs"][0]["sha256"]) == 64 and "gdal" in record["versions"]


def test_labels_stay_text_in_csv_qml_and_notebooks(result):
    table = pd.read_csv(result.folder / "estimates.csv")
    assert {"'=1+1", "-3"} < set(table["group"]) and "'@east" in set(table["unit"])
    entries = ElementTree.parse(result.folder / "strata.qml").iter("paletteEntry")
    assert [entry.get("label") for entry in entries] == list(
        dict.fromkeys(result.strata.sort_values("stratum")["label"])
    )
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()


def numbers_in(file):
    """Whatever could be a number in a text file, or in any table or shape of a GeoPackage."""
    if file.suffix != ".gpkg":
        text = re.sub(r"base64,[^\"]*", "", file.read_text(encoding="utf-8"))
    else:
        with closing(sqlite3.connect(file)) as database:
            text = " ".join(database.iterdump())
        for name in geopandas.list_layers(file)["name"]:
            text += geopandas.read_file(file, layer=name).to_csv()
    return np.array(re.findall(r"(?<![\w.])-?\d+\.?\d*", text), dtype=float)


def test_no_output_holds_a_plot_coordinate(result, world):
    x, y = world.plots["x"], world.plots["y"]
    lon, lat = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform(x, y)
    files = [file for file in result.folder.iterdir() if file.suffix != ".tif"]
    assert {".csv", ".json", ".html", ".gpkg"} <= {file.suffix for file in files}
    for file in files:
        numbers = numbers_in(file)[:, None]
        for secret, within in (x, 1), (y, 1), (lon, 1e-5), (lat, 1e-5):
            assert np.count_nonzero(abs(numbers - np.array(secret)) < within) == 0, file.name


def test_no_table_of_plots_gives_their_pixels_away(result, world):
    """A row, a column or a band's value would find the plot as well as a coordinate."""
    at = world.rows, world.cols
    secrets = pd.DataFrame([*at, world.red[at], world.nir[at]], columns=world.plots["id"]).T
    tables = [pd.read_csv(file) for file in result.folder.glob("*.csv")]
    tables = [table.set_index("id") for table in tables if "id" in table]
    assert tables
    for table in tables:
        for name, column in table.select_dtypes("number").loc[:, lambda t: t.std() > 0].items():
            assert secrets.corrwith(column).abs().max() < 0.99, name


def test_the_report_can_be_switched_off_and_shows_accuracy_where_there_is_one(project):
    options = {"map": project.with_name("landcover.tif"), "reference": "true_cover"}
    page = (
        epse_gis.run(project, **options, out=project.parent / "a").folder / "report.html"
    ).read_text(encoding="utf-8")
    assert "Error matrix, in plots" in page and "Stehman" in page
    assert not (
        epse_gis.run(project, report=False, out=project.parent / "b").folder / "report.html"
    ).exists()


def test_the_report_stands_alone_in_a_browser(result):
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    address, requests, complaints = (result.folder / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: complaints.append(str(what)))
        page.goto(address)
        text = page.inner_text("body")
        assert page.locator("b, script").count() == 0
        assert page.evaluate("document.images[0].naturalWidth") == 66
        assert page.locator(".legend li").count() == 4
    assert [url for url in requests if not url.startswith("data:")] == [address] and not complaints
    more = round(120 * (row_of(result, "<b>")["relative_efficiency"] - 1))
    for phrase in (
        "<b>west",
        "<script>alert(1)</script>",
        f"about {more} more plots",
        *result.warnings,
    ):
        assert phrase in text
