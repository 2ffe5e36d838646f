"""Imports run one way, and the public names are the documented ones."""

import ast
import graphlib
import re

import pytest
from support import ROOT

import epse_gis
from epse_gis.settings.sample_schema import SAMPLE_OPTIONS
from epse_gis.settings.schema import OPTIONS, flag

BASE = {"errors", "arrays", "version"}
STEPS = {"survey", "model", "settings", "tables", "plots", "raster", "region", "scan"}
RESULTS = {"estimation", "outputs", "result"}
MAY_IMPORT = {
    **{part: set() for part in (*BASE, "qgis_plugin")},
    **dict.fromkeys(["survey", "model", "settings", "raster"], BASE),
    "tables": BASE | {"settings", "survey"},
    "plots": BASE | {"settings", "survey", "tables", "model"},
    "region": BASE | {"raster", "survey"},
    "scan": BASE | {"raster", "region", "survey"},
    "simulation": BASE | {"survey", "model"},
    "estimation": BASE | {"settings", "survey", "tables", "plots"},
    "outputs": BASE | {"settings", "survey", "plots", "estimation"},
    "result": {"estimation", "outputs"},
    "stages": BASE | STEPS | RESULTS,
    "sampling": BASE | STEPS | RESULTS | {"stages"},
    "commands": BASE | STEPS | RESULTS | {"stages", "sampling", "simulation"},
    "cli": BASE | STEPS | RESULTS | {"stages", "sampling", "simulation", "commands"},
    "api": BASE | {"settings", "result", "sampling", "commands"},
    "__init__": BASE | {"api", "result"},
    "__main__": {"cli"},
}
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in (ROOT / "epse_gis").rglob("*.py")
}


def imported(module):
    """Every dotted name that a module imports, at its top or in a function."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = [*(module.split(".")[: -node.level] if node.level else ()), node.module]
            yield from (".".join(filter(None, [*start, alias.name])) for alias in node.names)


def our_modules(module):
    """A name is a module, a package or something in one of them."""
    for name in imported(module):
        parent = name.rpartition(".")[0]
        candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
        yield from [candidate for candidate in candidates if candidate in FILES][:1]


IMPORTS = {module: set(our_modules(module)) for module in FILES}


def part_of(module):
    return module.split(".")[1]


@pytest.mark.parametrize("part", sorted(set(map(part_of, FILES)) | set(MAY_IMPORT)))
def test_a_part_imports_only_what_lies_below_it(part):
    own = [module for module in FILES if part_of(module) == part]
    used = {part_of(other) for module in own for other in IMPORTS[module]}
    assert own and used - {part} <= MAY_IMPORT[part]


def test_imports_make_no_circle():
    for graph in IMPORTS, MAY_IMPORT:
        assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_only_the_list_of_inventories_knows_of_fia():
    users = {m for m, others in IMPORTS.items() if any(".fia." in other for other in others)}
    assert {module for module in users if ".fia." not in module} == {"epse_gis.plots.kinds"}


def test_nothing_is_stored_in_a_format_that_runs_code():
    assert not {name.split(".")[0] for m in FILES for name in imported(m)} & {"pickle", "marshal"}


def code_words(page):
    """The first word of each piece of code on a page."""
    return set(re.findall(r"`([\w-]+)", (ROOT / "docs" / page).read_text(encoding="utf-8")))


def test_every_public_name_has_a_docstring_and_every_option_is_in_the_manual():
    assert all(getattr(epse_gis, name).__doc__ for name in epse_gis.__all__)
    assert set(map(flag, OPTIONS)) - code_words("options.md") == set()
    assert set(map(flag, SAMPLE_OPTIONS)) - code_words("sampling.md") == set()
