"""Finds the rows in which a fault could hide, because the first mode's bounds say nothing."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from zonojax.core.diagnosis.blindness import TOO_WIDE, TOO_WIDE_FOR_NOISE, have_grown
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.signals import Channels
from zonojax.logs.monitoring.bank_runner import Band

RECENT_ROWS = 32
Rows = Float[np.ndarray, "*rows outputs"]


class UnwatchedRows:
    """The stretches of unwatched rows so far."""

    def __init__(self, plant: Plant) -> None:
        states, _, outputs = plant.sizes
        # After a start or a gap, the bounds need about this many rows to narrow.
        channels = Channels.of(plant)
        self._settling_rows = states + 2 + (channels.lag if channels else 0)
        self._lowest, self._highest = np.full((2, outputs), np.nan)
        noise = np.asarray((plant.F @ plant.noise).radius)
        noise = noise + (0 if plant.resolution is None else plant.resolution / 2)
        self._narrowest = np.full(outputs, np.nan)
        self._recent = np.zeros((RECENT_ROWS - 1, outputs))
        self._widest = np.full(outputs, np.inf)
        if plant.equations is not None:
            # A disturbance of any state may reach an output within a sample.
            disturbed = (
                np.abs(plant.C.center).sum(axis=1) * (plant.E @ plant.disturbance).radius.max()
            )
            noise = noise + disturbed * (plant.equations.sample_time or 1)
            # The first row's bounds count, even if it was not measured.
            self._narrowest = 2 * ((plant.C.center @ plant.initial_set).radius + noise)
            self._widest = TOO_WIDE_FOR_NOISE * 2 * np.asarray(noise)
        # Each stretch's first and last row, and whether the numbers broke down in it.
        self._stretches: list[tuple[int, int, bool]] = []
        self._end = 0
        self._waiting: list[tuple[Rows, Rows, Rows]] = []

    def stretches(self, others: list[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
        """The first and last row of each, joined with these `others`."""
        own = [(first, last) for first, last, _ in filter(self._counts, self._stretches)]
        joined: list[tuple[int, int]] = []
        for first, last in sorted(own + others):
            if joined and first <= joined[-1][1] + 1:
                first, before = joined.pop()
                last = max(last, before)
            joined.append((first, last))
        return tuple(joined)

    def _counts(self, stretch: tuple[int, int, bool]) -> bool:
        first, last, broke_down = stretch
        return broke_down or last - first >= self._settling_rows

    def _add(self, first: int, last: int, broke_down: bool) -> None:
        """Note that these rows, the latest so far, were not watched."""
        if self._stretches:
            before = self._stretches.pop()
            # The bounds have no time to narrow between two breakdowns that are this close.
            reach = self._settling_rows if before[2] and broke_down else 0
            if first <= before[1] + 1 + reach:
                first, broke_down = min(first, before[0]), broke_down or before[2]
            elif self._counts(before):
                self._stretches.append(before)
        self._stretches.append((first, last, broke_down))

    def _too_wide(
        self, widths: Rows | float, narrowest: Rows, ranges: Rows, sizes: Rows
    ) -> np.ndarray:
        grown = have_grown(widths, narrowest, np.fmin(ranges, sizes))
        return (grown | (widths > np.maximum(self._widest, sizes))).any(axis=-1)

    def are_too_wide(self, widths: np.ndarray | float, recent: Rows) -> bool:
        """Whether bounds of this width are too wide, after these recent outputs."""
        if self._waiting:
            self._judge_waiting_rows()
        sizes = np.abs(np.nan_to_num(recent)).max(axis=0)
        return bool(self._too_wide(widths, self._narrowest, self._highest - self._lowest, sizes))

    def look_at(self, first: int, band: Band, outputs: Rows) -> None:
        """Take in the first mode's bounds from this row on. Rows seen before are passed over."""
        new = slice(max(self._end - first, 0), None)
        first, outputs = first + new.start, outputs[new]
        lower, upper = band.lower[new], band.upper[new]
        if not len(outputs):
            return
        self._end, widths = first + len(outputs), upper - lower
        # A live plant's rows come one by one. While their bounds are plainly narrow, they can wait.
        is_narrow = (self._narrowest <= 2 * widths) & (widths < self._narrowest * TOO_WIDE / 2)
        can_wait = len(outputs) == 1 and (is_narrow & (widths < self._widest)).all()
        self._waiting.append((outputs, lower, upper))
        if not can_wait or len(self._waiting) > RECENT_ROWS:
            self._judge_waiting_rows()

    def _judge_waiting_rows(self) -> None:
        outputs, lower, upper = map(np.concatenate, zip(*self._waiting))
        first, self._waiting = self._end - len(outputs), []
        broken = ~np.isfinite((upper - lower).sum(axis=1))
        widths = np.where(np.isnan(outputs), np.nan, upper - lower)
        # An outlier says nothing of how far the output moves.
        outputs = np.where((lower <= outputs) & (outputs <= upper), outputs, np.nan)
        narrowest = np.fmin.accumulate(np.vstack([self._narrowest, widths]))[1:]
        lowest = np.fmin.accumulate(np.vstack([self._lowest, outputs]))[1:]
        highest = np.fmax.accumulate(np.vstack([self._highest, outputs]))[1:]
        self._narrowest, self._lowest, self._highest = narrowest[-1], lowest[-1], highest[-1]
        recent = np.vstack([self._recent, np.abs(np.nan_to_num(outputs))])
        sizes = sliding_window_view(recent, RECENT_ROWS, axis=0).max(axis=-1)
        self._recent = recent[len(outputs) :]
        blind = broken | self._too_wide(widths, narrowest, highest - lowest, sizes)
        if blind.any():
            edges = np.flatnonzero(np.diff(blind, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                self._add(first + start, first + stop - 1, bool(broken[start:stop].any()))
