"""The map and the plugin in real QGIS."""

import json
import os
import shutil
import subprocess
import zipfile

import pandas as pd
import pytest
from support import ROOT, close

import epse_gis


@pytest.fixture
def qgis(tmp_path):
    python = os.environ.get("EPSE_QGIS_PYTHON", "/usr/bin/python3")
    if (
        not shutil.which(python)
        or subprocess.run([python, "-c", "import qgis.core"], capture_output=True).returncode
    ):
        pytest.skip("QGIS is not installed; EPSE_QGIS_PYTHON names its Python")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("GDAL_", "PROJ_"))}
    environment |= {
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(tmp_path),
        "HOME": str(tmp_path),
    }

    def call(*arguments):
        command = [python, ROOT / "tests/qgis_driver.py", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return call


def test_the_map_opens_with_one_legend_entry_per_stratum(qgis, project):
    folder = epse_gis.run(project, out=project.parent / "out").folder
    found = qgis("legend", folder / "strata.tif")
    labels = pd.read_csv(folder / "strata.csv").sort_values("stratum")["label"].unique().tolist()
    assert found["labels"] == labels and len(labels) == len(set(found["colours"])) == 5
    assert found["alpha"] == [0, 255]


def test_the_plugin_gives_the_estimates_of_the_command_line(qgis, project, epse, tmp_path):
    assert epse("plugin", tmp_path / "plugin.zip")[0] == 0
    with zipfile.ZipFile(tmp_path / "plugin.zip") as archive:
        archive.extractall(tmp_path / "plugins")
    found = qgis("plugin", tmp_path / "plugins", project.parent)
    assert epse("run", project, "--out", tmp_path / "direct")[0] == 0
    expected = pd.read_csv(tmp_path / "direct/estimates.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(project.parent / "from qgis/estimates.csv"), expected, rtol=1e-12
    )
    assert found["layers"] == ["Estimates", "Strata", "Unit estimates"]
    assert found["first_mean"] == close(expected["mean"][0])
    assert len(found["progress"]) > 2 and "Did you mean 'red'" in found["error"]
    assert not found["imported"] and not (project.parent / "cancelled").exists()
