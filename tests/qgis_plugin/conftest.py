import json
import os
import shutil
import subprocess
import zipfile

import pytest
from support import ROOT

from epse_gis.cli import main


@pytest.fixture(scope="session")
def qgis(tmp_path_factory):
    """Runs a task of qgis_driver.py in QGIS's own Python."""
    python = os.environ.get("EPSE_QGIS_PYTHON", "/usr/bin/python3")
    if (
        not shutil.which(python)
        or subprocess.run([python, "-c", "import qgis.core"], capture_output=True).returncode
    ):
        pytest.skip("QGIS is not installed; EPSE_QGIS_PYTHON names its Python")
    home = str(tmp_path_factory.mktemp("home"))
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("GDAL_", "PROJ_"))}
    environment |= {"QT_QPA_PLATFORM": "offscreen", "QGIS_CUSTOM_CONFIG_PATH": home, "HOME": home}

    def call(*arguments):
        command = [python, ROOT / "tests/qgis_plugin/qgis_driver.py", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return call


@pytest.fixture(scope="session")
def plugins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    assert main(["plugin", str(folder / "plugin.zip")]) == 0
    with zipfile.ZipFile(folder / "plugin.zip") as archive:
        archive.extractall(folder)
    return folder
