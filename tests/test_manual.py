"""The manual's examples run and print what it shows, and its links, lists and figures are true."""

import re
from pathlib import Path

import pages
import pytest
from helpers import ROOT, command

from zonojax.command.cli.commands import parser
from zonojax.command.cli.descriptions import DESCRIPTIONS
from zonojax.command.files.bundled import bundled_studies
from zonojax.command.files.plant_tables import PLANT_KEYS
from zonojax.size_limits import LIMITS
from zonojax.studies.methods.catalogue import PRESETS, SETTINGS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMANDS = parser()._subparsers._group_actions[0].choices
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")


def assert_alike(printed, shown):
    """The words are the same. Another machine's rounding may move a trial, and so a last digit."""
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split(), printed
    found, expected = (
        [float(number.replace(",", "")) for number in NUMBER.findall(text)]
        for text in (printed, shown)
    )
    assert found == pytest.approx(expected, rel=0.01, abs=0.002), printed


def page_text(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if pages.EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_the_examples_run(page, capsys):
    """Python blocks share their names, a TOML block names its file, and all run in order."""
    names = {"__name__": "example"}
    for language, code, printed in pages.EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            out = pages.printed_by(code, names)
            if printed or page in pages.TUTORIALS.values():
                assert_alike(out, printed)
        elif language == "toml":
            Path(code.split()[1]).write_text(code, "utf-8")
        else:
            for words, shown in re.findall(
                r"^\$ zonojax (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE
            ):
                status, out, error = command(capsys, *words.split())
                assert status == 0, error
                assert shown in out


def test_every_command_s_help_ends_with_an_example_of_it(capsys):
    for name in COMMANDS:
        with pytest.raises(SystemExit):
            command(capsys, name, "--help")
        example = capsys.readouterr().out.splitlines()[-1].split()
        assert parser().parse_args(example[1:]).command == name
        assert all(flag.help for flag in COMMANDS[name]._actions)


@pytest.mark.slow
def test_the_examples_in_the_help_run(capsys):
    command(capsys, "init")
    rows = Path("study-log.csv").read_text("utf-8").splitlines(keepends=True)
    Path("healthy.csv").write_text("".join(rows[:200]), "utf-8")
    # The benchmark is long, and tests/runtime runs it with the same words.
    for name in [name for name in DESCRIPTIONS if name != "benchmark"]:
        status, out, error = command(capsys, *DESCRIPTIONS[name].example.split())
        assert status == 0 and out, error


def measured(page, table):
    """The cells of a page's table, by the first of each row."""
    text = page_text(page).partition(f"<!-- table: {table} -->\n")[2].partition("<!--")[0]
    rows = [line.strip("| ").split(" | ") for line in text.splitlines()]
    return {first: rest for first, *rest in rows}


def test_the_headline_figures_are_those_of_the_manual():
    readme, methods = PAGES[0].read_text("utf-8"), measured("papers", "four-tank")
    headlines = re.findall(r"^\| (`\S+`), .* \| (\d+)% \| (\S+) \|", readme, re.MULTILINE)
    assert len(headlines) == 3
    for name, percent, cost in headlines:
        rates = [float(rate) for rate in methods[name][0].split(" / ")]
        assert 100 * sum(rates) / 2 == pytest.approx(int(percent), abs=0.5)
        assert cost == methods[name][-1]
    times, readme = measured("performance", "study"), " ".join(readme.split())
    assert f"takes {times['The command, first run'][0]} with" in readme
    assert f"it is {times['Compiled'][1]} as fast" in readme
    for trials, *cells in list(measured("guarantees", "soundness").values())[2:]:
        assert int(trials.replace(",", "")) >= 10**7
        assert all(cell.endswith("; 0 / 0") for cell in cells)


def test_a_table_stands_once_and_a_script_writes_it():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    scripts = "".join(path.read_text("utf-8") for path in (ROOT / "experiments").glob("*.py"))
    tables = re.findall(r"^<!-- table: (.*) -->", text, re.MULTILINE)
    assert len(tables) == len(set(tables))
    assert [table for table in tables if f'"{table}"' not in scripts] == []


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
    flags = {flag for own in COMMANDS.values() for flag in own._option_string_actions} - {
        "-h",
        "--help",
    }
    listed = {
        "methods": [*PRESETS, *SETTINGS],
        "study-file": [*PLANT_KEYS, *bundled_studies()],
        "command-line": [*COMMANDS, *flags],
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
