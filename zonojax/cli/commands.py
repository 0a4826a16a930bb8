"""The commands and their flags. Each hands over to one task."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zonojax import plot
from zonojax.errors import InputError
from zonojax.files.folder import load_results
from zonojax.files.methods import PRESETS
from zonojax.files.study_file import BUNDLED, bundled_studies, find_study
from zonojax.files.text import refuse_to_overwrite, replacing
from zonojax.plot.figures import FORMATS, figure_format, save
from zonojax.study.hosts import is_leader
from zonojax.tasks.analysing import analyze
from zonojax.tasks.diagnosing import calibrate, diagnose, diagnose_for_figure
from zonojax.tasks.progress import warn_if_slow
from zonojax.tasks.running import AUTOMATIC, redraw, replay, run
from zonojax.tasks.tuning import tune
from zonojax.tasks.verifying import verify
from zonojax.version import __version__

Arguments = argparse.Namespace


def _given(arguments: Arguments, *names: str) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def _changes(arguments: Arguments, *names: str) -> dict[str, Any]:
    return _given(arguments, "seed", "precision", "sampling", *names)


def _new_figure(path: Path) -> Path:
    figure_format(path)
    refuse_to_overwrite(path)
    return path


def _free_name(path: Path) -> Path:
    """The path, or else the first numbered one that no file has."""
    names = (
        path.with_stem(f"{path.stem}-{number}") if number > 1 else path
        for number in range(1, sys.maxsize)
    )
    return next(name for name in names if not name.exists())


def _save(figure: Any, path: Path) -> None:
    save(figure, path)
    print(f"The figure is in {path}", file=sys.stderr)


def _run(arguments: Arguments) -> None:
    results = run(
        arguments.study, out=arguments.out or AUTOMATIC, **_changes(arguments, "methods", "trials")
    )
    if is_leader():
        print(results)


def _verify(arguments: Arguments) -> int:
    verification = verify(arguments.study, **_changes(arguments, "methods", "trials"))
    print(verification)
    return 0 if verification.passed else 1


def _replay(arguments: Arguments) -> None:
    path = arguments.figure and _new_figure(arguments.figure)
    trial = replay(
        arguments.study, arguments.method, **_changes(arguments, "injected", "cell", "trial")
    )
    print(trial)
    if path:
        _save(
            {"sets": plot.replay, "states": plot.state_bounds, "residuals": plot.residuals}[
                arguments.show
            ](trial),
            path,
        )


def _tune(arguments: Arguments) -> None:
    options = _changes(arguments, "trials", "parts", "window", "directions", "starts", "iterations")
    tuned = tune(arguments.study, out=arguments.out, **options)
    print(f"{tuned}\n\nRun it with: zonojax run {arguments.study} --methods tuned:{arguments.out}")
    _save(
        plot.loss(tuned.losses),
        _free_name(arguments.out.with_name(f"{arguments.out.stem}-loss.png")),
    )


def _analyze(arguments: Arguments) -> None:
    analysis = analyze(arguments.study, gain=arguments.gain)
    print(json.dumps(analysis.to_dict(), indent=1) if arguments.json else analysis)


def _diagnose(arguments: Arguments) -> None:
    path = arguments.figure and _new_figure(arguments.figure)
    task = diagnose_for_figure if path or not arguments.json else diagnose
    warn_if_slow(True)
    diagnosis = task(arguments.study, arguments.log, method=arguments.method)
    print(json.dumps(diagnosis.to_dict()) if arguments.json else diagnosis)
    if path or not arguments.json:
        _save(
            plot.diagnosis(diagnosis),
            path or _free_name(Path("results") / f"{arguments.log.stem}-diagnosis.png"),
        )


def _calibrate(arguments: Arguments) -> None:
    print(calibrate(arguments.study, arguments.log, margin=arguments.margin))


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
    print(load_results(arguments.folder))
    print("Wrote", ", ".join(map(str, redraw(arguments.folder, arguments.format))), file=sys.stderr)


def _list(_: Arguments) -> None:
    print("Studies:")
    for name in bundled_studies():
        print(
            "  "
            f"{name:22}{(BUNDLED / f'{name}.toml').read_text('utf-8').splitlines()[0].lstrip('# ')}"
        )
    print("Methods:\n  " + ", ".join([*PRESETS, "window:N", "tuned:FILE"]))


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _cell(text: str) -> int | dict[str, float]:
    try:
        return (
            int(text)
            if "=" not in text
            else {name: float(value) for name, value in (pair.split("=") for pair in _names(text))}
        )
    except ValueError:
        raise argparse.ArgumentTypeError("give an index, or values such as f1=0.8,f2=0.5") from None


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(
        prog="zonojax", description="Set-based fault diagnosis in JAX. Try: zonojax run four-tank"
    )
    top.add_argument("--version", action="version", version=f"zonojax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, action: Callable, summary: str, study: bool = True, simulates: bool = False
    ) -> Callable:
        own = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        own.set_defaults(action=action)
        if study:
            own.add_argument(
                "study", metavar="STUDY", help="a bundled name (see zonojax list) or a TOML file"
            )
        if simulates:
            own.add_argument("--seed", type=int, metavar="S", help="the seed of the random draws")
            own.add_argument(
                "--precision",
                choices=("float64", "float32"),
                help="default: float64 where the device has it",
            )
            own.add_argument(
                "--sampling", choices=("uniform", "vertex"), help="how the noise is drawn"
            )
        return own.add_argument

    methods: dict[str, Any] = {
        "type": _names,
        "metavar": "a,b",
        "help": "the methods, in place of the study's",
    }
    trials: dict[str, Any] = {
        "type": int,
        "metavar": "N",
        "help": "the trials for each cell and injected mode",
    }
    figure: dict[str, Any] = {
        "type": Path,
        "metavar": "FILE",
        "help": "a new .png, .pdf or .svg file for the figure",
    }
    as_json: dict[str, Any] = {"action": "store_true", "help": "print JSON"}
    log: dict[str, Any] = {
        "type": Path,
        "metavar": "LOG",
        "help": "a CSV, text, .xlsx or .mat file",
    }

    flag = command("run", _run, "run a Monte Carlo study", simulates=True)
    flag("--out", type=Path, metavar="DIR", help="the results folder; default: results/STUDY")
    flag("--methods", **methods)
    flag("--trials", **trials)
    flag("--coordinator", metavar="HOST:PORT", help="for several hosts: the address of process 0")
    flag("--processes", type=int, metavar="N", help="for several hosts: the number of processes")
    flag(
        "--process-id",
        type=int,
        metavar="I",
        help="for several hosts: this process's number, from 0",
    )

    flag = command("verify", _verify, "compare the batched path with exact solvers", simulates=True)
    flag("--methods", **methods)
    flag("--trials", **trials)

    flag = command("replay", _replay, "run one trial again and show how it went", simulates=True)
    flag("--method", help="default: the study's first")
    flag("--injected", metavar="MODE", help="default: the study's first")
    flag("--cell", type=_cell, help="an index, or values such as f1=0.8,f2=0.5")
    flag("--trial", type=int, metavar="I", help="the trial's index in its cell")
    flag("--figure", **figure)
    flag(
        "--show",
        choices=("sets", "states", "residuals"),
        default="sets",
        help="what the figure shows",
    )

    flag = command(
        "tune", _tune, "design inputs, gains and test directions by gradient", simulates=True
    )
    flag("--out", type=Path, metavar="FILE", required=True, help="a new file for the design")
    flag(
        "--parts",
        type=_names,
        metavar="a,b",
        help="some of inputs, gain, gains, directions; default: inputs,directions",
    )
    flag("--window", type=int, metavar="N", help="the earlier outputs that the test looks at")
    flag(
        "--directions",
        type=int,
        metavar="N",
        help="test directions for each mode; default: 128",
    )
    flag("--starts", type=int, metavar="N", help="default: 2")
    flag("--iterations", type=int, metavar="N", help="default: 200")
    flag("--trials", **trials | {"help": "the fresh trials for each cell and injected mode"})

    flag = command("analyze", _analyze, "print the smallest detectable and isolable faults")
    flag("--gain", help="a constant gain by name; sensitive tunes one for these faults")
    flag("--json", **as_json)

    flag = command("diagnose", _diagnose, "say from a log whether something broke, when, and what")
    flag("log", **log)
    flag("--method", default="two-speed", help="default: two-speed")
    flag("--figure", **figure)
    flag("--json", **as_json)

    flag = command(
        "calibrate", _calibrate, "estimate noise and disturbance bounds from a healthy log"
    )
    flag("log", **log)
    flag(
        "--margin", type=float, default=0.25, help="the fraction added to the bounds; default: 0.25"
    )

    flag = command("init", _init, "write a commented study file to start from", study=False)
    flag(
        "file",
        type=Path,
        metavar="FILE",
        nargs="?",
        default=Path("study.toml"),
        help="default: study.toml",
    )
    flag(
        "--example",
        default="motor",
        metavar="STUDY",
        help="the bundled study to copy; default: motor, with its log",
    )

    flag = command(
        "plot", _plot, "print a results folder's table and redraw its figures", study=False
    )
    flag("folder", type=Path, metavar="DIR")
    flag("--format", choices=FORMATS, default="png")

    command("list", _list, "list the bundled studies and the methods", study=False)
    return top
