"""Puts a log's rows on the grid of samples, through skipped samples, jitter and drift."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.errors import InputError
from zonojax.size_limits import check_limit

Times = Float[np.ndarray, " rows"]
# The phase of a jittered clock is averaged over this many rows.
_PHASE_ROWS = 31


class Grid(NamedTuple):
    """Each row's sample, and by what share of the period each step to the next row is too long."""

    samples: Int[np.ndarray, " rows"]
    delays: Float[np.ndarray, " rows-1"]
    period: float

    @property
    def skipped(self) -> int:
        """The number of samples that have no row."""
        return int(self.samples[-1]) + 1 - len(self.samples)

    @property
    def gaps(self) -> Bool[np.ndarray, " rows-1"]:
        """Whether each step to the next row skips samples."""
        return np.diff(self.samples) > 1

    @property
    def unevenness(self) -> float:
        """The largest delay, either way."""
        return float(np.abs(self.delays).max(initial=0))

    def delay_ranges(self) -> Float[np.ndarray, "2 rows"]:
        """The centre and the radius of the delay of each step that follows a row.

        A logged step's lies between 0 and the logged one. A gap's time does not say how its steps
        share it, so each may be as uneven as any in the log.
        """
        in_gap, half = self.gaps, self.delays / 2
        ranges = np.where(in_gap, 0, half), np.where(in_gap, self.unevenness, np.abs(half))
        return np.pad(ranges, ((0, 0), (0, 1)))


def typical_step(times: Times) -> float:
    """The median step forwards."""
    steps = np.diff(times)
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 1.0


def fits(times: Times, period: float) -> bool:
    """Whether a fair share of the steps are single ones, typically within a tenth of a period."""
    steps = np.diff(times) / period
    single = steps[np.abs(steps - 1) < 0.5]
    if len(steps) < 2 or len(single) < len(steps) / 4:
        return len(steps) < 2
    allowed = 0.1 + 2 * single.std() / np.sqrt(len(single))
    return bool(min(abs(single.mean() - 1), abs(np.median(single) - 1)) <= allowed)


def _by_phase(ticks: Times) -> Float[np.ndarray, " rows-1"]:
    """The samples in each step if the stamps jitter about a steady clock, which may drift."""
    sums = np.r_[0, np.cumsum(np.exp(2j * np.pi * ticks))]
    rows, half = np.arange(len(ticks)), _PHASE_ROWS // 2
    nearby = sums[np.minimum(rows + half + 1, len(ticks))] - sums[np.maximum(rows - half, 0)]
    return np.diff(np.round(ticks - np.unwrap(np.angle(nearby)) / (2 * np.pi)))


def place_on_grid(times: Times, period: float | None, where: Callable[[int], str]) -> Grid:
    """The grid with the fewest skipped samples. With no `period`, the log's own step is taken."""
    steps = np.diff(times)
    periods = [period or typical_step(times)]
    if period is None and len(steps):
        periods.append(float(steps[steps < 2 * periods[0]].mean()))
    elif period is not None and not fits(times, period):
        raise InputError(
            f"its rows are {typical_step(times):g} apart, and the model's sample time is "
            f"{period:g}. Resample the log, or "
            "if its time has another unit, give the step in that unit as log.sample_time."
        )
    readings = [(np.floor(steps / periods[0] + 0.5), periods[0])]
    if len(steps) >= _PHASE_ROWS / 2:
        readings += [(_by_phase((times - times[0]) / guess), guess) for guess in periods]
    counts, period = min(readings, key=lambda found: ((found[0] < 1).sum(), (found[0] > 1).sum()))
    if (counts < 1).any():
        row = 1 + int(np.argmax(counts < 1))
        raise InputError(
            f"{where(row)}: it comes {steps[row - 1]:g} after the row before, and a step is "
            f"{period:g}. Remove the extra row."
        )
    if (counts > 1).any():
        mend = f"Split the log at its longest gap, before {where(1 + int(counts.argmax()))}."
        check_limit("skipped samples in a log", int((counts - 1).sum()), mend)
    delays = steps / (counts * period) - 1
    # What is left of the rounding of the times themselves is no delay.
    noise = 1e-9 + 4 * np.finfo(float).eps * np.abs(times).max() / period
    samples = np.r_[0, np.cumsum(counts)].astype(int)
    return Grid(samples, np.where(np.abs(delays) > noise, delays, 0), period)
