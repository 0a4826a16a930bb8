"""The commands on a plant and its logs."""

import json
from collections.abc import Callable
from pathlib import Path

from zonojax import plot
from zonojax.cli.arguments import (
    AS_JSON,
    FIGURE,
    LOG,
    Arguments,
    free_name,
    new_figure,
    save_figure,
)
from zonojax.tasks.analysing import analyze
from zonojax.tasks.diagnosing import calibrate, diagnose, diagnose_for_figure
from zonojax.tasks.progress import warn_if_slow


def _analyze(arguments: Arguments) -> None:
    analysis = analyze(arguments.study, gain=arguments.gain)
    print(json.dumps(analysis.to_dict(), indent=1) if arguments.json else analysis)


def _diagnose(arguments: Arguments) -> None:
    path = arguments.figure and new_figure(arguments.figure)
    task = diagnose_for_figure if path or not arguments.json else diagnose
    warn_if_slow(True)
    diagnosis = task(arguments.study, arguments.log, method=arguments.method)
    print(json.dumps(diagnosis.to_dict()) if arguments.json else diagnosis)
    if path or not arguments.json:
        save_figure(
            plot.diagnosis(diagnosis),
            path or free_name(Path("results") / f"{arguments.log.stem}-diagnosis.png"),
        )


def _calibrate(arguments: Arguments) -> None:
    print(calibrate(arguments.study, arguments.log, margin=arguments.margin))


def declare(command: Callable[..., Callable]) -> None:
    """Add these commands and their flags."""
    flag = command("analyze", _analyze, "print the smallest detectable and isolable faults")
    flag("--gain", help="a constant gain by name; sensitive tunes one for these faults")
    flag("--json", **AS_JSON)

    flag = command("diagnose", _diagnose, "say from a log whether something broke, when, and what")
    flag("log", **LOG)
    flag("--method", default="two-speed", help="default: two-speed")
    flag("--figure", **FIGURE)
    flag("--json", **AS_JSON)

    flag = command(
        "calibrate", _calibrate, "estimate noise and disturbance bounds from a healthy log"
    )
    flag("log", **LOG)
    flag(
        "--margin", type=float, default=0.25, help="the fraction added to the bounds; default: 0.25"
    )
