"""The manual's commands and the notebooks run as written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import FIXTURES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Run elsewhere: by .ci/run, test_simulation.py and test_cluster.py, or on the reader's own files.
NOT_HERE = ("simulate paper", "--scheduler", "LC08_")


def blocks(page):
    """Each block's language and text, and the file that the reader is told to save it as."""
    pattern = r"(?:[Ss]ave this as `([^`]+)`:\s*)?```(\w*)\n(.*?)```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    return [line for _, kind, text in blocks(page) if kind == "sh" for line in commands_in(text)]


def commands_in(block):
    lines = block.replace("\\\n", " ").splitlines()
    wanted = [line for line in lines if line.startswith(("epse ", "cd "))]
    return [
        shlex.split(line, comments=True) for line in wanted if not any(x in line for x in NOT_HERE)
    ]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    ignore = shutil.ignore_patterns("results")
    shutil.copytree(FIXTURES, tmp_path / "checkout/data_fixtures", ignore=ignore)
    monkeypatch.chdir(tmp_path / "checkout")
    return tmp_path / "checkout"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page)], ids=lambda page: page.name
)
def test_the_commands_of_a_page_run(page, checkout, epse, monkeypatch, request):
    if "../shared" in str(commands(page)):
        shutil.copytree(
            request.getfixturevalue("data"),
            checkout.parent / "shared/data",
            copy_function=shutil.copyfile,
        )
    for file, kind, text in blocks(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif kind == "python" and page.name == "sampling.md":  # it labels the sample
            exec(text, {})
        for program, *arguments in commands_in(text) if kind == "sh" else ():
            if program == "cd":
                monkeypatch.chdir(arguments[0])
            else:
                status, _, errors = epse(*arguments)
                assert status == 0, (arguments, errors)


def test_the_python_examples_run_and_give_estimates(checkout):
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL
    ):
        exec(block, names)
    assert names["estimate"].value == pytest.approx(4.5) and len(names["result"].estimates)


def test_links_between_pages_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), (page.name, link)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_draws(path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
