"""The flags that several commands share, and what is done with them."""

import argparse
import itertools
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zonojax.command.cli.descriptions import DESCRIPTIONS
from zonojax.studies.parsing.writing import figure_format, refuse_to_overwrite

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = argparse.Namespace
FIGURE = "--figure FILE", "a new .png, .pdf or .svg file for the figure"


def given(arguments: Arguments, *but: str) -> dict[str, Any]:
    """The flags that were given, for a task. Those that the command uses itself are left out."""
    own = ("command", "action", "computes", "figure", *but)
    return {
        key: value for key, value in vars(arguments).items() if value is not None and key not in own
    }


def new_figure(path: Path) -> Path:
    """The path, if a figure can be written there."""
    figure_format(path)
    refuse_to_overwrite(path)
    return path


def save_figure(figure: "Figure", path: Path) -> None:
    """Write the figure, under the first numbered name that is free if need be, and say where."""
    from zonojax.command.plot.figures import save

    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    path = next(name for name in itertools.chain([path], numbered) if not name.exists())
    save(figure, path)
    print(f"The figure is in {path}", file=sys.stderr)


def names(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


# How a flag's value is read, by what the help calls it. Any other stays text.
_READERS = {
    **dict.fromkeys(("N", "I", "S"), int),
    **dict.fromkeys(("FILE", "DIR", "LOG", "STUDY.toml"), Path),
    **dict.fromkeys(("a,b", "c,d"), names),
    "W": float,
}


def add_command(
    commands: argparse._SubParsersAction,
    name: str,
    action: Callable,
    study: bool = True,
    simulates: bool = False,
    computes: bool = True,
) -> Callable:
    """Add a command with its usual arguments, and return the function that adds a flag to it.

    That takes the flag as the help shows it, such as "--trials N", and then its explanation.
    """
    described = DESCRIPTIONS[name]
    own = commands.add_parser(
        name,
        help=described.summary,
        description=textwrap.fill(described.details, 78, break_on_hyphens=False),
        epilog=f"example:\n  zonojax {described.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    own.set_defaults(action=action, computes=computes)

    def flag(usage: str, help: str, **options: Any) -> None:
        name, _, value = usage.partition(" ")
        if value:
            options |= {"metavar": value, "type": _READERS.get(value)}
        own.add_argument(name, help=help, **options)

    if study:
        flag("study STUDY", "a study's TOML file, or a name from `zonojax list`")
    if simulates:
        flag("--seed S", "the seed of the random noise; default: the study's")
        flag(
            "--precision",
            "the arithmetic; default: float64, but float32 on a GPU that is slow in it",
            choices=("float64", "float32"),
        )
        flag(
            "--sampling",
            "how the noise is drawn: uniform within its bounds, at them (vertex), at them "
            "with one sign for the whole trial (held), or with no bound (gaussian, student)",
            choices=("uniform", "vertex", "held", "gaussian", "student"),
        )
    return flag
