"""Progress reports, on standard error."""

import sys
from typing import Any

from tqdm import tqdm

from zonojax.kernels.devices import on_cpu, slow_path_notice


def say(message: str, shown: bool) -> None:
    """Tell the user what is going on."""
    if shown:
        tqdm.write(message, file=sys.stderr)


def bar(total: int, unit: str, shown: bool, done: int = 0) -> Any:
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
    )


def warn_if_slow(shown: bool) -> None:
    """Say so if the native kernels are missing on a CPU."""
    say(slow_path_notice(), shown and on_cpu() and bool(slow_path_notice()))
