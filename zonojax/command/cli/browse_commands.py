"""The commands that show or copy what is there already."""

import sys
from collections.abc import Callable
from pathlib import Path

import zonojax as zj
from zonojax.command.cli.arguments import Arguments
from zonojax.command.files.bundled import BUNDLED, bundled_studies, find_study
from zonojax.errors import InputError
from zonojax.studies.methods.summaries import SUMMARIES
from zonojax.studies.parsing.writing import FORMATS, refuse_to_overwrite, replacing


def _init(arguments: Arguments) -> None:
    if arguments.example not in bundled_studies():
        raise InputError(f"--example must be one of: {', '.join(bundled_studies())}.")
    source = find_study(arguments.example)
    copies = {arguments.file: source}
    if (log := source.with_suffix(".csv")).exists():
        copies[arguments.file.with_name(f"{arguments.file.stem}-log.csv")] = log
    for path in copies:
        refuse_to_overwrite(path)
    for path, original in copies.items():
        with replacing(path, "wb") as file:
            file.write(original.read_bytes())
        print(f"Wrote {path}")


def _plot(arguments: Arguments) -> None:
    print(results := zj.load_results(arguments.folder))
    paths = zj.redraw(arguments.folder, arguments.format)
    for name, format in ("table.md", "markdown"), ("table.tex", "latex"):
        paths.append(arguments.folder / name)
        with replacing(paths[-1]) as file:
            file.write(results.table(format))
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)


def _list(_: Arguments) -> None:
    print("Studies:")
    for name in bundled_studies():
        title = (BUNDLED / f"{name}.toml").read_text("utf-8").splitlines()[0].lstrip("# ")
        print(f"  {name:22}{title}")
    print("Methods:")
    for name, summary in (SUMMARIES | {"tuned:FILE": "a design from zonojax tune"}).items():
        print(f"  {name:22}{summary}")


def declare(command: Callable[..., Callable]) -> None:
    """Add these commands and their flags."""
    flag = command("init", _init, study=False, computes=False)
    flag("file FILE", "the new file; default: study.toml", nargs="?", default=Path("study.toml"))
    flag(
        "--example STUDY",
        "the bundled study to copy; default: motor, with its log",
        default="motor",
    )

    flag = command("plot", _plot, study=False)
    flag("folder DIR", "a results folder that `zonojax run` wrote")
    flag("--format", "the figures' format; default: png", choices=FORMATS, default="png")

    command("list", _list, study=False, computes=False)
