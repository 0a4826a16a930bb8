"""The manual's examples and the notebooks run, and its links and lists are true."""

import re
from pathlib import Path

import pytest
from helpers import ROOT, command

from zonojax.cli.commands import parser
from zonojax.files.bundled import bundled_studies
from zonojax.files.plant_tables import PLANT_KEYS
from zonojax.limits import LIMITS
from zonojax.methods.catalogue import PRESETS, SETTINGS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def page_text(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_the_examples_run(page, capsys):
    """Python blocks share their names, a TOML block names its file, and all run in order."""
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code, "utf-8")
        else:
            for words, shown in re.findall(
                r"^\$ zonojax (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE
            ):
                status, out, error = command(capsys, *words.split())
                assert status == 0, error
                assert shown in out


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("ZONOJAX_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert "-->\n<!-- end" not in text


def test_the_manual_lists_every_name():
    commands = parser()._subparsers._group_actions[0].choices
    flags = {flag for own in commands.values() for flag in own._option_string_actions} - {
        "-h",
        "--help",
    }
    listed = {
        "methods": [*PRESETS, *SETTINGS],
        "study-file": [*PLANT_KEYS, *bundled_studies()],
        "command-line": [*commands, *flags],
    }
    for page, names in listed.items():
        assert [
            name
            for name in names
            if not re.search(rf"`(zonojax )?{re.escape(name)}\b", page_text(page))
        ] == []
    assert [
        name
        for name, limit in LIMITS.items()
        if f"| {name} | {limit:,} |" not in page_text("guarantees")
    ] == []
