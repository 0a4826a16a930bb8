"""The flags that several commands share, and what is done with them."""

import argparse
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zonojax.command.cli.descriptions import DESCRIPTIONS
from zonojax.command.files.writing import figure_format, refuse_to_overwrite

Arguments = argparse.Namespace


def given(arguments: Arguments, *names: str) -> dict[str, Any]:
    """The flags of these names that were given."""
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def changes(arguments: Arguments, *names: str) -> dict[str, Any]:
    """The given flags that change a study."""
    return given(arguments, "seed", "precision", "sampling", *names)


def new_figure(path: Path) -> Path:
    """The path, if a figure can be written there."""
    figure_format(path)
    refuse_to_overwrite(path)
    return path


def free_name(path: Path) -> Path:
    """The path, or else the first numbered one that no file has."""
    names = (
        path.with_stem(f"{path.stem}-{number}") if number > 1 else path
        for number in range(1, sys.maxsize)
    )
    return next(name for name in names if not name.exists())


def save_figure(figure: Any, path: Path) -> None:
    """Write the figure, and say where."""
    from zonojax.command.plot.figures import save

    save(figure, path)
    print(f"The figure is in {path}", file=sys.stderr)


def names(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


METHODS: dict[str, Any] = {
    "type": names,
    "metavar": "a,b",
    "help": "methods from `zonojax list`, to use in place of the study's",
}
TRIALS: dict[str, Any] = {
    "type": int,
    "metavar": "N",
    "help": "the number of trials of each simulated fault, at each point of the grid",
}
FIGURE: dict[str, Any] = {
    "type": Path,
    "metavar": "FILE",
    "help": "a new .png, .pdf or .svg file for the figure",
}
AS_JSON: dict[str, Any] = {"action": "store_true", "help": "print JSON in place of the report"}
LOG: dict[str, Any] = {
    "type": Path,
    "metavar": "LOG",
    "help": "a CSV, text, .xlsx, .mat or Parquet file",
}


def add_command(
    commands: Any,
    name: str,
    action: Callable,
    study: bool = True,
    simulates: bool = False,
    computes: bool = True,
) -> Callable:
    """Add a command with its usual arguments, and return the function that adds a flag to it."""
    described = DESCRIPTIONS[name]
    own = commands.add_parser(
        name,
        help=described.summary,
        description=textwrap.fill(described.details, 78, break_on_hyphens=False),
        epilog=f"example:\n  zonojax {described.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    own.set_defaults(action=action, computes=computes)
    if study:
        own.add_argument(
            "study", metavar="STUDY", help="a study's TOML file, or a name from `zonojax list`"
        )
    if simulates:
        own.add_argument(
            "--seed",
            type=int,
            metavar="S",
            help="the seed of the random noise; default: the study's",
        )
        own.add_argument(
            "--precision",
            choices=("float64", "float32"),
            help="the arithmetic; default: float64, but float32 on a GPU that is slow in it",
        )
        own.add_argument(
            "--sampling",
            choices=("uniform", "vertex", "held", "gaussian", "student"),
            help="how the noise is drawn: uniform within its bounds, at them (vertex), at them "
            "with one sign for the whole trial (held), or with no bound (gaussian, student)",
        )
    return own.add_argument
