"""Prints how this checkout compares with the last release. Name sections to run."""

import compileall
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
from benchmark import study_programmes
from common import RELEASE, ROOT, publish, released_package
from mass_chain import write_chain
from timing import child


class Contest:
    """Runs each workload on the release and then on this checkout."""

    def __init__(self, scratch: Path) -> None:
        self.scratch, self.packages = scratch, (released_package(scratch), ROOT)
        for package in self.packages:
            compileall.compile_dir(package / "zonojax", quiet=1)

    def workload(self, name: str, *arguments: Any) -> list[dict[str, Any]]:
        """Each side's findings for a function of workloads.py, with its peak memory."""
        words = ROOT / "experiments" / "workloads.py", json.dumps([name, arguments], default=str)
        runs = [child(*words, PYTHONPATH=str(package)) for package in self.packages]
        return [json.loads(output) | {"peak": peak} for _, peak, output in runs]

    def command(self, label: str, *words: Any, rounds: int = 1) -> list[dict[str, str]]:
        """The rows for a command with an empty cache and with a warm one, at best of `rounds`."""

        def cold_and_warm(package: Path) -> list[float]:
            settings = {"PYTHONPATH": str(package), "XDG_CACHE_HOME": mkdtemp(dir=self.scratch)}
            settings["MPLCONFIGDIR"] = str(self.scratch)
            return [
                child("-m", "zonojax", *words, folder=mkdtemp(dir=self.scratch), **settings)[0]
                for _ in range(2)
            ]

        times = np.min([list(map(cold_and_warm, self.packages)) for _ in range(rounds)], axis=0)
        return [
            row(f"{label}, {cache} cache", *pair) for cache, pair in zip(("empty", "warm"), times.T)
        ]


def row(label: str, before: float, now: float, unit: str = "s") -> dict[str, str]:
    times = {RELEASE: f"{before:.1f} {unit}", "Now": f"{now:.1f} {unit}"}
    return {"What": label, **times, "Ratio": f"{before / now:.1f}×"}


def speed(contest: Contest) -> None:
    rows = []
    three = "aafd,exclusion-radius,exclusion-norm"
    for label, *study in (
        ("The four-tank study", "four-tank", three, 100),
        ("The same with `window`", "four-tank", "window", 100),
        ("The same with vertex noise", "four-tank", "window", 100, "vertex"),
        ("Three pumps, 24,000 trials", ROOT / "tests/samples/three-pumps.toml", three, 1000),
    ):
        before, now = contest.workload("study", *study)
        print(label, "rates:", before["rates"], now["rates"])
        rows.append(row(f"{label}, once compiled", before["run"], now["run"]))
    G, r = study_programmes(2048)
    np.savez(contest.scratch / "programmes.npz", G=G, r=r)
    solves = contest.workload("gauge", contest.scratch / "programmes.npz")
    rows.append(row("The gauge, on one core", *(1e6 * side["run"] for side in solves), "µs"))
    publish("release-compiled", rows)


def nonlinear(contest: Contest, rounds: int = 3) -> None:
    """CPU times, at best of some rounds in which the two sides take turns."""
    rows = []
    quadrotor = ROOT / "zonojax/command/files/studies/quadrotor.toml"
    for label, *study in (
        ("`probing` on the quadrotor", quadrotor, "probing", 20),
        ("`kalman` on the nonlinear tanks", "nonlinear-tanks", "kalman", 500),
        ("`aafd` on the linear four tanks", "four-tank", "aafd", 200),
        ("`window` on the linear four tanks", "four-tank", "window", 100),
        ("`probing` on the linear tanks under PI control", "tanks-under-pi", "probing", 500),
    ):
        found = [contest.workload("processor_time", *study) for _ in range(rounds)]
        print(label, found, flush=True)
        for key, what in ("compile", "compiling"), ("run", "once compiled"):
            best = np.min([[side[key] for side in sides] for sides in found], axis=0)
            rows.append(row(f"{label}, {what}", *best))
    publish("release-nonlinear", rows)


def windows(contest: Contest) -> None:
    rows = []
    for steps, trials, sampling in (40, 64, "uniform"), (100, 16, "uniform"), (40, 2000, "vertex"):
        sides = contest.workload("small_faults", steps, "window:40", trials, sampling)
        print("rates:", *(side["rates"] for side in sides))
        rows.append(
            row(
                f"`window:40`, {steps} steps, {sampling}",
                *(1e3 * side["run"] for side in sides),
                "ms",
            )
        )
    sides = contest.workload("synthetic", 64, 10, None, 7, 12, "window")
    rows.append(
        row("`window`, 12 states and 7 modes", *(1e3 * side["run"] for side in sides), "ms")
    )
    sides = contest.workload("monitor")
    for key, label in ("run", "before an alarm"), ("after", "after it"), ("worst", "at worst"):
        rows.append(row(f"`Monitor.update`, {label}", *(1e3 * side[key] for side in sides), "µs"))
    publish("release-windows", rows)


def commands(contest: Contest) -> None:
    rows = contest.command("`run four-tank`", "run", "four-tank", rounds=2) + contest.command(
        "`--help`", "--help"
    )
    for masses, rounds in ((6, 2), (15, 1)):
        files = write_chain(masses, contest.scratch)
        rows += contest.command(
            f"`diagnose`, {2 * masses} states", "diagnose", *files, rounds=rounds
        )
    publish("release-commands", rows)


def tuning(contest: Contest) -> None:
    def seconds(study: str, package: Path) -> float:
        settings = {"PYTHONPATH": str(package), "XDG_CACHE_HOME": mkdtemp(dir=contest.scratch)}
        words = "-m", "zonojax", "tune", study, "--out", "design.json"
        return child(*words, folder=mkdtemp(dir=contest.scratch), **settings)[0]

    before, now = (seconds("four-tank", package) for package in contest.packages)
    motor = seconds("motor", ROOT)
    ratio = {"Ratio": f"{motor / now:.1f} times as long as four-tank"}
    motor_row = {"What": "`tune motor`", RELEASE: "", "Now": f"{motor:.1f} s"} | ratio
    publish("release-tuning", [row("`tune four-tank`", before, now), motor_row])


SECTIONS = {section.__name__: section for section in (speed, nonlinear, windows, commands, tuning)}

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        contest = Contest(Path(folder))
        for name in sys.argv[1:] or SECTIONS:
            SECTIONS[name](contest)
