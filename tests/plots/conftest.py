import gzip
import shutil

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def unzipped(data, tmp_path_factory):
    """The real FIADB tables: of both states, of each alone, and Rhode Island's with trees."""
    root = tmp_path_factory.mktemp("fiadb")
    for name, patterns in {
        "datamart": ["datamart/*"],
        "RI": ["datamart/RI_*"],
        "DE": ["datamart/DE_*"],
        "ri_trees": ["ri_trees/*", "reference/*"],
    }.items():
        (root / name).mkdir()
        for file in (file for pattern in patterns for file in (data / "fiadb").glob(pattern)):
            (root / name / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
    return root


@pytest.fixture
def edited(unzipped, tmp_path):
    """Rhode Island's trees, with one table changed, or removed by None."""

    def edit(name, change):
        folder = shutil.copytree(unzipped / "ri_trees", tmp_path / "edited", dirs_exist_ok=True)
        file = folder / f"RI_{name}.csv"
        if change is None:
            file.unlink()
        else:
            change(pd.read_csv(file, dtype=str)).to_csv(file, index=False)
        return folder

    return edit
