"""Checks the user's device against the CPU on fixed trials, and times it."""

import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from zonojax.command.files.folder import load_results, versions
from zonojax.command.tasks.progress import say, warn_if_slow, warn_of_unseen_gpu
from zonojax.command.tasks.running import run
from zonojax.errors import RunError
from zonojax.maths.kernels.native.cuda import machine, nvrtc
from zonojax.maths.kernels.native.cuda.path import CUDA
from zonojax.maths.runtime.devices import (
    describe_devices,
    has_float64,
    kernel_path,
    on_cpu,
    on_cuda,
)
from zonojax.studies.parsing.lazy_pandas import Frame
from zonojax.studies.trials.results import Results
from zonojax.wording import format_table

_STUDY = "four-tank"
# The share of trials that must end alike. An exclusion gain's dual direction is not unique, so
# its trials part ways more often.
_LEAST_AGREEMENT = {"aafd": 0.99, "exclusion-radius": 0.9, "window": 0.99}
# Its twin would double the benchmark's time, so it runs only where there are CUDA kernels to check.
_CUDA_ONLY = "window"
_CHECKED_TRIALS = 20
_TWINS = {"ZONOJAX_KERNELS": "jax"}


class Measurement(NamedTuple):
    """One method in one precision, on one form of the kernels."""

    method: str
    precision: str
    kernels: str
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
                "kernels": found.kernels,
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
        return "\n".join([*self.setting, "", format_table(rows, 3), "", verdict])


@contextmanager
def _run_apart(environment: Mapping[str, str], *flags: str) -> Iterator[Results]:
    """A run in a process of its own, since a process picks its device and its kernels once."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "zonojax", "run", _STUDY, "--out", folder, *flags]
        done = subprocess.run(
            command, env={**os.environ, **environment}, capture_output=True, text=True
        )
        if done.returncode:
            raise RunError(f"the run to compare with stopped:\n{done.stderr.strip()}")
        yield load_results(folder)


def _reference(methods: list[str], trials: int) -> tuple[Frame, str]:
    """The trials in float64 on the CPU, and the kernels used: never the default ones here."""
    kernels = _TWINS if kernel_path() == "native" else {}
    flags = "--methods", ",".join(methods), "--trials", str(trials)
    with _run_apart({"JAX_PLATFORMS": "cpu"} | kernels, *flags) as results:
        return results.trials(), results.info["kernels"]


def _measure(results: Results, reference: Frame) -> Measurement:
    (method,), seconds = results.outline.methods, results.info["seconds"]
    keys = ["method", "injected", *results.outline.grid, "trial"]
    pairs = results.trials().merge(reference, on=keys)
    return Measurement(
        method,
        results.info["study"]["precision"],
        results.info["kernels"],
        seconds["compile"][method],
        results.counts["trials"].sum() / seconds["run"][method],
        ((pairs.status_x == pairs.status_y) & (pairs.step_x == pairs.step_y)).mean(),
        int(results.counts["wrong"].sum()),
        int(results.counts["failed"].sum()),
    )


def _timed(method: str, precision: str, trials: int, reference: Frame) -> Iterator[Measurement]:
    """The method on the default kernels, and then on their twins."""
    say(f"Timing {method} in {precision} ...", True)
    results = run(_STUDY, methods=[method], precision=precision, trials=trials, progress=False)
    yield _measure(results, reference)
    if results.info["kernels"] != "jax" and method != _CUDA_ONLY:
        say("The same on the twins in JAX ...", True)
        flags = "--methods", method, "--precision", precision, "--trials", str(trials)
        with _run_apart(_TWINS, *flags) as results:
            yield _measure(results, reference)


def _self_check() -> list[str]:
    if not on_cuda():
        return ["Self-check of the CUDA kernels: not run, as this is no NVIDIA GPU"]
    capability = machine.gpus()[0].compute_capability
    return [
        f"Driver {machine.driver() or 'unknown'}, compute capability {capability}, "
        f"NVRTC {nvrtc.version() or 'missing'}",
        f"Self-check of the CUDA kernels: {CUDA.report()}",
    ]


def benchmark(trials: int | None = None) -> Benchmark:
    """Time the four-tank study in each precision, and compare its first trials with the CPU's."""
    trials = (100 if on_cpu() else 1000) if trials is None else trials
    if on_cuda():
        CUDA.check_afresh()
    warn_if_slow(True)
    warn_of_unseen_gpu(True)
    methods = [name for name in _LEAST_AGREEMENT if name != _CUDA_ONLY or kernel_path() == "cuda"]
    say("Running the reference on the CPU ...", True)
    reference, kernels = _reference(methods, min(trials, _CHECKED_TRIALS))
    measurements = [
        measurement
        for precision in ("float64", "float32")[not has_float64() :]
        for method in methods
        for measurement in _timed(method, precision, trials, reference)
    ]
    system = f"{platform.system()} {platform.machine()}"
    setting = [
        ", ".join(f"{name} {version}" for name, version in versions().items()),
        f"{describe_devices()}, with the {kernel_path()} kernels; {system}",
        *_self_check(),
        f"Checked on {len(reference):,} trials against the CPU's {kernels} kernels in float64",
    ]
    return Benchmark(setting, measurements)
