"""The commands that simulate a study."""

import argparse
import functools
from collections.abc import Callable

import zonojax as zj
from zonojax.command.cli.arguments import FIGURE, Arguments, given, names, new_figure, save_figure
from zonojax.command.cli.process import unwinding_on_sigterm

_METHODS = "--methods a,b", "methods from `zonojax list`, to use in place of the study's"
_TRIALS = "--trials N", "the number of trials of each simulated fault, at each point of the grid"


def _cell(text: str) -> int | dict[str, float]:
    try:
        if "=" not in text:
            return int(text)
        pairs = (pair.split("=") for pair in names(text))
        return {name: float(value) for name, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError("give an index, or values such as f1=0.8,f2=0.5") from None


def _run(arguments: Arguments) -> None:
    from zonojax.command.cli.cluster import join_hosts
    from zonojax.command.tasks.running import AUTOMATIC, run_and_show

    options = given(arguments, "study", "out", "coordinator", "processes", "process_id")
    out = arguments.out or AUTOMATIC
    with join_hosts(arguments), unwinding_on_sigterm():
        run_and_show(arguments.study, out, True, options, functools.partial(print, flush=True))


def _verify(arguments: Arguments) -> int:
    verification = zj.verify(**given(arguments))
    print(verification)
    return 0 if verification.passed else 1


def _benchmark(arguments: Arguments) -> int:
    from zonojax.command.tasks.benchmarking import benchmark

    report = benchmark(arguments.trials)
    print(report)
    return 0 if report.passed else 1


def _replay(arguments: Arguments) -> None:
    path = arguments.figure and new_figure(arguments.figure)
    trial = zj.replay(**given(arguments, "show"))
    print(trial)
    if path:
        figures = {
            "sets": zj.plot.replay,
            "states": zj.plot.state_bounds,
            "residuals": zj.plot.residuals,
        }
        figures["limits"] = zj.plot.closed_loop
        figures["window"] = lambda trial: zj.plot.state_bounds(trial, window=True)
        save_figure(figures[arguments.show](trial), path)


def _tune(arguments: Arguments) -> None:
    with unwinding_on_sigterm():
        tuned = zj.tune(**given(arguments))
    print(f"{tuned}\n\nRun it with: zonojax run {arguments.study} --methods tuned:{arguments.out}")
    path = arguments.out.with_name(f"{arguments.out.stem}-loss.png")
    save_figure(zj.plot.loss(tuned.losses, tuned.held_out), path)


def declare(command: Callable[..., Callable]) -> None:
    """Add these commands and their flags."""
    flag = command("run", _run, simulates=True)
    flag("--out DIR", "the results folder; default: results/STUDY")
    flag(*_METHODS)
    flag(*_TRIALS)
    flag("--coordinator HOST:PORT", "for several hosts: the address of process 0")
    flag("--processes N", "for several hosts: the number of processes")
    flag("--process-id I", "for several hosts: this process's number, from 0")

    flag = command("verify", _verify, simulates=True)
    flag(*_METHODS)
    flag(*_TRIALS)

    flag = command("benchmark", _benchmark, study=False)
    flag(*_TRIALS)

    flag = command("replay", _replay, simulates=True)
    flag("--method", "the method; default: the study's first")
    flag("--injected MODE", "the mode to simulate; default: the study's first fault")
    flag(
        "--cell",
        "the point of the grid: its number from 0, or values such as f1=0.8,f2=0.5",
        type=_cell,
    )
    flag("--trial I", "the trial's number at that point; default: 0")
    flag(*FIGURE)
    flag(
        "--show",
        "what the figure shows: each mode's output set (the default), the bounds on the state "
        "from the observers or from the window, the residuals, or a closed loop and its limits",
        choices=("sets", "states", "window", "residuals", "limits"),
        default="sets",
    )

    flag = command("tune", _tune, simulates=True)
    flag("--out FILE", "a new file for the design", required=True)
    flag(
        "--parts a,b",
        "what to tune: inputs, gain (constant), gains (one for each step) or directions "
        "(along which the outputs are tested); default: inputs,directions, or for equations inputs",
    )
    flag(
        "--aim",
        "name the fault as often as possible (rate, the default), name it early, or just "
        "raise the alarm (detection)",
        choices=("rate", "early", "detection"),
    )
    flag(
        "--cost-weight W",
        "the share of successes to give up for one unit less of input energy; default: 0",
    )
    flag("--window N", "the number of earlier steps whose outputs the test also uses")
    flag("--directions N", "the number of test directions for each mode; default: 128")
    flag("--starts N", "the number of starting points; default: 2")
    flag("--iterations N", "the number of gradient steps; default: 200, or 1000 with gains")
    flag("--batch-size N", "the trials in each gradient step; default: by the study's size")
    flag("--checkpoint FILE", "a file that keeps the progress, to go on with more --iterations")
    flag("--trials N", "as for `run`, in the final comparison on new trials")
