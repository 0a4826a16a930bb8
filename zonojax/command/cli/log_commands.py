"""The commands on a plant and its logs."""

import json
from collections.abc import Callable
from pathlib import Path

import zonojax as zj
from zonojax.command.cli.arguments import (
    AS_JSON,
    FIGURE,
    LOG,
    Arguments,
    free_name,
    given,
    names,
    new_figure,
    save_figure,
)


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
        save_figure(
            zj.plot.diagnosis(diagnosis),
            path or free_name(Path("results") / f"{arguments.log.stem}-diagnosis.png"),
        )


def _calibrate(arguments: Arguments) -> None:
    print(
        zj.calibrate(
            arguments.study, arguments.log, **given(arguments, "margin", "outliers", "means")
        )
    )


def _fit(arguments: Arguments) -> None:
    out, path = arguments.out, arguments.figure and new_figure(arguments.figure)
    options = given(
        arguments, "outputs", "inputs", "time", "order", "margin", "outliers", "decimal"
    )
    result = zj.fit(arguments.log, out=out, **options)
    lead = f"Edit the fault modes in {out}, then" if result.has_model else "Next"
    print(f"{result}\n\n{lead}: zonojax diagnose {out} LOG")
    save_figure(zj.plot.fit(result), path or free_name(out.with_name(f"{out.stem}-fit.png")))


def _declare_bounds(flag: Callable) -> None:
    flag("log", **LOG, nargs="+")
    flag(
        "--margin",
        type=float,
        default=0.25,
        help="raise this for wider bounds and fewer false alarms; default: 0.25",
    )
    flag("--outliers", type=int, metavar="N", help="ignore up to N rows that fit worst; default: 0")


def declare(command: Callable[..., Callable]) -> None:
    """Add these commands and their flags."""
    flag = command("analyze", _analyze)
    flag(
        "--gain",
        help="the observer's gain: steady (Kalman's, the default), sensitive (tuned for these "
        "faults), h-infinity, monotone, w-radius or interval",
    )
    flag("--json", **AS_JSON)

    flag = command("diagnose", _diagnose)
    flag("log", **LOG)
    flag(
        "--method",
        default="two-speed",
        help="a guaranteed method from `zonojax list`; default: two-speed",
    )
    flag("--figure", **FIGURE)
    flag("--json", **AS_JSON)

    flag = command("calibrate", _calibrate)
    _declare_bounds(flag)
    flag(
        "--means",
        action="store_true",
        help="also bound the error's moving averages, which shows smaller lasting faults",
    )

    flag = command("fit", _fit, study=False)
    _declare_bounds(flag)
    flag(
        "--outputs",
        type=names,
        metavar="a,b",
        help="the sensors' columns; default: all other columns of numbers",
    )
    flag(
        "--inputs",
        type=names,
        metavar="c,d",
        help="the columns that drive the plant, such as commands to actuators",
    )
    flag(
        "--time", metavar="t", help="the time column; without one, the rows count as evenly spaced"
    )
    flag(
        "--order",
        type=int,
        metavar="N",
        help="the number of past values in each of the model's equations; default: found",
    )
    flag(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, . or , if it cannot be told from the logs",
    )
    flag("--out", type=Path, metavar="STUDY.toml", required=True, help="a new file for the study")
    flag("--figure", **FIGURE)
