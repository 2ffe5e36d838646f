"""The sample in real QGIS."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from epse_gis import InputError


def test_qgis_offers_the_classes_as_a_list_and_the_run_reads_the_choice(land):
    python = os.environ.get("EPSE_QGIS_PYTHON", "/usr/bin/python3")
    probe = [python, "-c", "import qgis.gui"]
    if not shutil.which(python) or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("QGIS is not installed; EPSE_QGIS_PYTHON names its Python")
    land.classes.write_text("code,name\n1,forêt & <wood>\n2,open\n3,water\n9,bog\n", "utf-8")
    folder = land.sample("s", size=20).folder
    done = subprocess.run(
        [python, Path(__file__).with_name("qgis_form.py"), folder / "sample.gpkg"],
        env={"QT_QPA_PLATFORM": "offscreen", "HOME": str(land.folder)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["choices"] == ["(not labelled)", "forêt & <wood>", "open", "water", "bog"]
    assert found["colours"] == ["#0072b2", "#e69f00", "#e69f00"]
    assert "design_stratum" in found["hidden"] and {"id", "x", "y"} <= set(found["locked"])
    with pytest.raises(InputError, match="blank on 19 of 20"):
        land.run("s")
    assert land.sample(add_to=folder, size=30).plots["reference"][0] == "bog"
