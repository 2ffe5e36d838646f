"""The wording that messages share."""

import sys

import pytest

from epse_gis.errors import install_command


@pytest.mark.parametrize(
    ("marker", "start"),
    [("uv-receipt.toml", "uv pip install --python"), ("pipx_metadata.json", "pipx "), ("", "pip ")],
)
def test_a_missing_library_is_installed_by_the_tool_that_installed_us(
    tmp_path, monkeypatch, marker, start
):
    (tmp_path / (marker or "pyvenv.cfg")).touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    command = install_command("numba")
    assert command.startswith(start) and command.endswith(" numba")
