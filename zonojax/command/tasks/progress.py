"""Progress reports, on standard error."""

import sys

from tqdm import tqdm

from zonojax.maths.kernels.native.cuda.path import CUDA
from zonojax.maths.runtime.devices import (
    kernel_path,
    on_cpu,
    on_cuda,
    slow_in_float64,
    slow_path_notice,
    unseen_gpu_notice,
)
from zonojax.studies.trials.engine import Engine


def say(message: str, shown: bool) -> None:
    """Tell the user what is going on."""
    if shown:
        tqdm.write(message, file=sys.stderr)


def bar(total: int, unit: str, shown: bool, done: int = 0) -> tqdm:
    """A progress bar. In a log file, which keeps every redraw, it redraws rarely."""
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total > 9999,
        disable=not shown,
        mininterval=interval,
        smoothing=0.05,
        # Trials finish in bursts between compilations, so a rate would mislead.
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt}{unit} [{elapsed}<{remaining}]",
    )


def warn_if_slow(shown: bool) -> None:
    """Say so if the native kernels are missing on a CPU, or cannot be used on a GPU."""
    if on_cuda():
        CUDA.warn_once()
    say(slow_path_notice(), shown and on_cpu() and bool(slow_path_notice()))


def warn_of_unseen_gpu(shown: bool) -> None:
    """Say so if JAX has missed a GPU."""
    say(unseen_gpu_notice(), shown and bool(unseen_gpu_notice()))


class RunProgress:
    """Announces a run and its compilation, and shows a bar from its first finished trials on."""

    def __init__(self, engine: Engine, devices: str, done: list[range], shown: bool) -> None:
        study, self._shown = engine.study, shown
        self._bar: tqdm | None = None
        self._each = len(engine.batches) * len(study.injected)
        self._total = len(study.cells) * study.trials * self._each
        self.resumed = sum(map(len, done)) * self._each
        why = " as its float64 is slow" if study.precision is None and slow_in_float64() else ""
        how = f"on {devices}, in {engine.precision}{why}, with the {kernel_path()} kernels"
        resuming = f"; resuming after {self.resumed:,}" if done else ""
        say(f"{self._total:,} trials {how}{resuming}", shown)
        warn_if_slow(shown)
        warn_of_unseen_gpu(shown)
        programs = [
            name if len(groups.cells) == 1 else f"{name} for {len(groups.cells)} groups of cells"
            for name, groups in engine.batches.items()
        ]
        say(f"Compiling {', '.join(programs)} ...", shown and self.resumed < self._total)

    def add(self, span: range) -> None:
        """Count the trials of these draws."""
        count = len(span) * self._each
        if self._bar is None:
            # These were done before the bar's clock started, so they must not enter its estimate.
            self._bar = bar(self._total, "trials", self._shown, self.resumed + count)
        else:
            self._bar.update(count)

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()
