"""Samples of earlier releases can still be enlarged and run. Never regenerate these."""

import shutil

import pandas as pd
import pytest
from support import ROOT, close, row_of

import epse_gis


@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/stored/*/sample")), ids=lambda path: path.parent.name
)
def test_a_stored_sample_is_drawn_again_enlarged_and_run(stored, tmp_path):
    folder = shutil.copytree(stored.parent, tmp_path / "moved")
    plots = pd.read_csv(folder / "sample/sample.csv")
    places = plots[["x", "y"]].to_numpy().tolist()
    again = epse_gis.sample(map=folder / "run/strata.tif", size=len(plots)).plots
    larger = epse_gis.sample(add_to=folder / "sample", size=2 * len(plots)).plots
    for drawn in (again, larger[: len(plots)]):
        assert drawn[["x", "y"]].to_numpy().tolist() == places

    plots["forest"] = [1, 0] * (len(plots) // 2)
    plots.to_csv(folder / "sample/sample.csv", index=False)
    area = plots.query("forest == 1")["design_weight"].sum()
    result = epse_gis.run(folder / "sample/project.toml")
    assert row_of(result, "forest")["total"] == close(area)
