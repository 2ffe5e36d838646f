"""Imports run one way, and the public names are the documented ones."""

import ast

import pytest
from support import ROOT

import epse_gis
from epse_gis import survey
from epse_gis.settings.schema import OPTIONS, flag

BASE = {"errors", "arrays"}
PARTS = {"survey", "model", "raster", "plots", "settings", "estimation", "outputs", "result"}
MAY_IMPORT = {
    **dict.fromkeys(["survey", "model", "raster", "plots", "settings"], BASE),
    "estimation": BASE | {"survey", "plots"},
    "simulation": BASE | {"survey", "model"},
    "outputs": BASE | {"result", "estimation", "settings"},
    "stages": BASE | PARTS,
    "tools": BASE | PARTS | {"stages", "simulation"},
    "qgis_plugin": set(),
}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_lies_below_it(part):
    modules = set()
    for file in (ROOT / "epse_gis" / part).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                modules |= {prefix + alias.name for alias in node.names}
    assert modules and not {name.split(".")[0] for name in modules} & {"pickle", "marshal"}
    ours = {name.split(".")[1] for name in modules if name.startswith("epse_gis.")}
    assert ours - {part} <= MAY_IMPORT[part]


def test_every_public_name_and_option_is_documented():
    python = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    options = (ROOT / "docs/options.md").read_text(encoding="utf-8")
    assert [name for name in (*epse_gis.__all__, *survey.__all__) if f"`{name}" not in python] == []
    assert all(getattr(epse_gis, name).__doc__ for name in epse_gis.__all__)
    assert [name for name in OPTIONS if f"`{flag(name)}" not in options] == []
