"""Finds the rows in which a fault could hide, because the first mode's bounds say nothing."""

import numpy as np
from jaxtyping import Float

from zonojax.monitoring.bank_runner import Band
from zonojax.systems.plant import Plant

# Bounds are too wide once they are this many times their narrowest, and wider than the log's range.
_TOO_WIDE = 30


class Blindness:
    """The stretches of unwatched rows so far."""

    def __init__(self, plant: Plant) -> None:
        states, _, outputs = plant.sizes
        # After a start or a gap, the bounds need about this many rows to narrow.
        self._settling_rows = states + 2
        self._narrowest, self._lowest, self._highest = np.full((3, outputs), np.nan)
        # Each stretch's first and last row, and whether the numbers broke down in it.
        self._stretches: list[tuple[int, int, bool]] = []
        self._end = 0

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
            # A few rows between two breakdowns are no watch to speak of.
            reach = self._settling_rows if before[2] and broke_down else 0
            if first <= before[1] + 1 + reach:
                first, broke_down = min(first, before[0]), broke_down or before[2]
            elif self._counts(before):
                self._stretches.append(before)
        self._stretches.append((first, last, broke_down))

    def look_at(self, first: int, band: Band, outputs: Float[np.ndarray, "rows outputs"]) -> None:
        """Take in the first mode's bounds from this row on. Rows seen before are passed over."""
        new = slice(max(self._end - first, 0), None)
        first, outputs = first + new.start, outputs[new]
        widths = np.asarray(band.upper - band.lower)[new]
        if not len(outputs):
            return
        broken = ~np.isfinite(widths.sum(axis=1))
        widths = np.where(np.isnan(outputs), np.nan, widths)
        narrowest = np.fmin.accumulate(np.vstack([self._narrowest, widths]))[1:]
        lowest = np.fmin.accumulate(np.vstack([self._lowest, outputs]))[1:]
        highest = np.fmax.accumulate(np.vstack([self._highest, outputs]))[1:]
        self._narrowest, self._lowest, self._highest = narrowest[-1], lowest[-1], highest[-1]
        too_wide = (widths > _TOO_WIDE * narrowest) & (widths > highest - lowest)
        blind = broken | too_wide.any(axis=1)
        if blind.any():
            edges = np.flatnonzero(np.diff(blind, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                self._add(first + start, first + stop - 1, bool(broken[start:stop].any()))
        self._end = first + len(outputs)


def mend_for(plant: Plant) -> str:
    """What to change, so that the plant's bounds stay narrow."""
    if plant.equations is None:
        return "Narrow the model's intervals, or raise max_generators."
    if plant.equations.domain is None:
        return "Give the plant a domain: bounds that its states are known to keep to."
    return "Narrow the plant's domain or its intervals, or sample more often."
