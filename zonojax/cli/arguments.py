"""The flags that several commands share, and what is done with them."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zonojax.files.writing import figure_format, refuse_to_overwrite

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
    from zonojax.plot.figures import save

    save(figure, path)
    print(f"The figure is in {path}", file=sys.stderr)


def names(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


METHODS: dict[str, Any] = {
    "type": names,
    "metavar": "a,b",
    "help": "the methods, in place of the study's",
}
TRIALS: dict[str, Any] = {
    "type": int,
    "metavar": "N",
    "help": "the trials for each cell and injected mode",
}
FIGURE: dict[str, Any] = {
    "type": Path,
    "metavar": "FILE",
    "help": "a new .png, .pdf or .svg file for the figure",
}
AS_JSON: dict[str, Any] = {"action": "store_true", "help": "print JSON"}
LOG: dict[str, Any] = {"type": Path, "metavar": "LOG", "help": "a CSV, text, .xlsx or .mat file"}


def add_command(
    commands: Any,
    name: str,
    action: Callable,
    summary: str,
    study: bool = True,
    simulates: bool = False,
    computes: bool = True,
) -> Callable:
    """Add a command with its usual arguments, and return the function that adds a flag to it."""
    own = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    own.set_defaults(action=action, computes=computes)
    if study:
        own.add_argument(
            "study", metavar="STUDY", help="a bundled name (see zonojax list) or a TOML file"
        )
    if simulates:
        own.add_argument("--seed", type=int, metavar="S", help="the seed of the random draws")
        own.add_argument(
            "--precision",
            choices=("float64", "float32"),
            help="default: float64 where the device is fast in it",
        )
        own.add_argument(
            "--sampling",
            choices=("uniform", "vertex", "held", "gaussian", "student"),
            help="how the noise is drawn",
        )
    return own.add_argument
