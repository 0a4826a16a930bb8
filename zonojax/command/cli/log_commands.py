"""The commands on a plant and its logs."""

import json
from collections.abc import Callable
from pathlib import Path

import zonojax as zj
from zonojax.command.cli.arguments import (
    FIGURE,
    Arguments,
    given,
    new_figure,
    save_figure,
)

_LOG = "log LOG", "a CSV, text, .xlsx, .mat or Parquet file"
_JSON = "--json", "print JSON in place of the report"


def _analyze(arguments: Arguments) -> None:
    analysis = zj.analyze(arguments.study, gain=arguments.gain)
    print(json.dumps(analysis.to_dict(), indent=1) if arguments.json else analysis)


def _diagnose(arguments: Arguments) -> None:
    from zonojax.command.tasks.diagnosing import diagnose_for_figure
    from zonojax.command.tasks.progress import warn_if_slow

    path = arguments.figure and new_figure(arguments.figure)
    task = diagnose_for_figure if path or not arguments.json else zj.diagnose
    warn_if_slow(True)
    diagnosis = task(arguments.study, arguments.log, method=arguments.method)
    print(json.dumps(diagnosis.to_dict()) if arguments.json else diagnosis)
    if path or not arguments.json:
        path = path or Path("results") / f"{arguments.log.stem}-diagnosis.png"
        save_figure(zj.plot.diagnosis(diagnosis), path)


def _calibrate(arguments: Arguments) -> None:
    print(zj.calibrate(arguments.study, arguments.log, **given(arguments, "study", "log")))


def _fit(arguments: Arguments) -> None:
    out = arguments.out
    path = arguments.figure and new_figure(arguments.figure)
    result = zj.fit(arguments.log, **given(arguments, "log"))
    lead = f"Edit the fault modes in {out}, then" if result.has_model else "Next"
    print(f"{result}\n\n{lead}: zonojax diagnose {out} LOG")
    save_figure(zj.plot.fit(result), path or out.with_name(f"{out.stem}-fit.png"))


def _declare_bounds(flag: Callable) -> None:
    flag(*_LOG, nargs="+")
    flag(
        "--margin",
        "raise this for wider bounds and fewer false alarms; default: 0.25",
        type=float,
        default=0.25,
    )
    flag("--outliers N", "ignore up to N rows that fit worst; default: 0")


def declare(command: Callable[..., Callable]) -> None:
    """Add these commands and their flags."""
    flag = command("analyze", _analyze)
    flag(
        "--gain",
        "the observer's gain: steady (Kalman's, the default), sensitive (tuned for these "
        "faults), h-infinity, monotone, w-radius or interval",
    )
    flag(*_JSON, action="store_true")

    flag = command("diagnose", _diagnose)
    flag(*_LOG)
    flag(
        "--method",
        "a guaranteed method from `zonojax list`; default: two-speed, or window for a plant "
        "with tolerances",
    )
    flag(*FIGURE)
    flag(*_JSON, action="store_true")

    flag = command("calibrate", _calibrate)
    _declare_bounds(flag)
    flag(
        "--means",
        "also bound the error's moving averages, which shows smaller lasting faults",
        action="store_true",
    )

    flag = command("fit", _fit, study=False)
    _declare_bounds(flag)
    flag("--outputs a,b", "the sensors' columns; default: all other columns of numbers")
    flag("--inputs c,d", "the columns that drive the plant, such as commands to actuators")
    flag("--time t", "the time column; without one, the rows count as evenly spaced")
    flag("--order N", "the number of past values in each of the model's equations; default: found")
    flag(
        "--decimal MARK",
        "the decimal mark, . or , if it cannot be told from the logs",
        choices=(".", ","),
    )
    flag("--out STUDY.toml", "a new file for the study", required=True)
    flag(*FIGURE)
