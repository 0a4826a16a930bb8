"""Checks the user's device against the CPU on fixed trials, and times it."""

import os
import platform
import subprocess
import sys
import tempfile
from typing import Any, NamedTuple

from zonojax.errors import RunError
from zonojax.files.folder import load_results, versions
from zonojax.runtime.devices import describe_devices, has_float64, kernel_path, on_cpu
from zonojax.study.results import Results
from zonojax.tasks.progress import say, warn_if_slow, warn_of_unseen_gpu
from zonojax.tasks.running import run
from zonojax.wording import format_table

_STUDY = "four-tank"
# The share of trials that must end alike. An exclusion gain's dual direction is not unique, so
# its trials part ways more often.
_LEAST_AGREEMENT = {"aafd": 0.99, "exclusion-radius": 0.9}
_CHECKED_TRIALS = 20


class Measurement(NamedTuple):
    """One method in one precision."""

    method: str
    precision: str
    compile_seconds: float
    trials_a_second: float
    agreement: float
    wrong: int
    failed: int

    @property
    def passed(self) -> bool:
        return self.agreement >= _LEAST_AGREEMENT[self.method] and self.wrong + self.failed == 0


class Benchmark(NamedTuple):
    """The setting, and what was measured in it."""

    setting: list[str]
    measurements: list[Measurement]

    @property
    def passed(self) -> bool:
        return all(measurement.passed for measurement in self.measurements)

    def __str__(self) -> str:
        rows = [
            {
                "method": found.method,
                "precision": found.precision,
                "compiling": f"{found.compile_seconds:.1f} s",
                "trials a second": f"{found.trials_a_second:,.0f}",
                "same verdict as reference": f"{found.agreement:.1%}",
                "wrong": str(found.wrong),
                "failed": str(found.failed),
                "check": "ok" if found.passed else "DIFFERS",
            }
            for found in self.measurements
        ]
        verdict = (
            "Passed." if self.passed else "Do not trust this device. Please send us this report."
        )
        return "\n".join([*self.setting, "", format_table(rows, 2), "", verdict])


def _reference(trials: int) -> tuple[Any, str]:
    """The trials in float64 on the CPU, and the kernels used: never those being checked."""
    kernels = {"ZONOJAX_KERNELS": "jax"} if kernel_path() == "native" else {}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "zonojax", "run", _STUDY, "--out", folder]
        command += ["--methods", ",".join(_LEAST_AGREEMENT), "--trials", str(trials)]
        # A process picks its device and its kernels once, so this needs one of its own.
        environment = os.environ | {"JAX_PLATFORMS": "cpu"} | kernels
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RunError(f"the reference run on the CPU stopped:\n{done.stderr.strip()}")
        results = load_results(folder)
        return results.trials(), results.info["kernels"]


def _measure(results: Results, reference: Any) -> Measurement:
    (method,), seconds = results.outline.methods, results.info["seconds"]
    keys = ["method", "injected", *results.outline.grid, "trial"]
    pairs = results.trials().merge(reference, on=keys)
    return Measurement(
        method,
        results.info["study"]["precision"],
        seconds["compile"][method],
        results.counts["trials"].sum() / seconds["run"][method],
        ((pairs.status_x == pairs.status_y) & (pairs.step_x == pairs.step_y)).mean(),
        int(results.counts["wrong"].sum()),
        int(results.counts["failed"].sum()),
    )


def benchmark(trials: int | None = None) -> Benchmark:
    """Time the four-tank study in each precision, and compare its first trials with the CPU's."""
    trials = (100 if on_cpu() else 1000) if trials is None else trials
    warn_if_slow(True)
    warn_of_unseen_gpu(True)
    timed = []
    for precision in ("float64", "float32")[not has_float64() :]:
        for method in _LEAST_AGREEMENT:
            say(f"Timing {method} in {precision} ...", True)
            timed.append(
                run(_STUDY, methods=[method], precision=precision, trials=trials, progress=False)
            )
    say("Running the reference on the CPU ...", True)
    reference, kernels = _reference(min(trials, _CHECKED_TRIALS))
    system = f"{platform.system()} {platform.machine()}"
    setting = [
        ", ".join(f"{name} {version}" for name, version in versions().items()),
        f"{describe_devices()}, with the {kernel_path()} kernels; {system}",
        f"Checked on {len(reference):,} trials against the CPU's {kernels} kernels in float64",
    ]
    return Benchmark(setting, [_measure(results, reference) for results in timed])
