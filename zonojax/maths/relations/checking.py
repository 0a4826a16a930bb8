"""Tests a log's rows against the relations, with room for what the log leaves unknown."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.maths.relations.means import mean_ratios, moving_means
from zonojax.maths.relations.relations import (
    JOINT,
    KINDS,
    LAGS,
    LEVEL,
    STATIC,
    Relations,
    Table,
    lagged,
    tested,
)

_BLOCK_NUMBERS = 400_000
# A value with no bound of its own may be this many standard units off.
_UNKNOWN = 1e6
# Clearing a suspect takes one broken test, so the worst few suffice.
_WITNESSES = 100
_SAMPLE_ROWS = 64
# An input is outside its range once it is beyond it by this share.
_RANGE_SHARE = 0.1


class Checked(NamedTuple):
    """Rows of a log, with the outcome of their tests."""

    values: Table
    # Each signal's largest test over its bound.
    margins: Table
    is_frozen: Bool[np.ndarray, "rows signals"]
    # The length of the shortest stretch that ends at this row and breaks a bound, or 0.
    breach: Int[np.ndarray, " rows"]


class Run(NamedTuple):
    """Each signal's last value, and how often it has come in a row."""

    value: Float[np.ndarray, " signals"] | float = np.nan
    length: Int[np.ndarray, " signals"] | int = 0


def runs(table: Table, before: Run = Run()) -> tuple[Int[np.ndarray, "rows signals"], Run]:
    """How many equal values end at each row. A missing one neither counts nor ends a run."""
    table = np.insert(table, 0, before.value, axis=0)
    measured = ~np.isnan(table)
    rows = np.arange(len(table), dtype=np.int32)[:, None]
    held = np.take_along_axis(table, np.maximum.accumulate(rows * measured, axis=0), axis=0)
    is_new = np.diff(held, axis=0, prepend=np.nan) != 0
    counts = np.cumsum(measured, axis=0)
    lengths = counts - np.maximum.accumulate((counts - measured) * is_new, axis=0)
    # The first run goes on from the one before.
    lengths += (lengths == counts) * measured[0] * (before.length - 1)
    return (lengths * measured)[1:], Run(held[-1], lengths[-1])


class Checker:
    """The tests of the relations, for values with these last digits.

    Its methods test the rows of a table from `first` on, and read those before for their lags.
    """

    def __init__(self, relations: Relations, last_digits: np.ndarray) -> None:
        self.relations = relations
        self.rounding = relations.rounding(last_digits)
        self._doubt = self.rounding * (1 + relations.by_change) / relations.unit
        self._reach = np.minimum(relations.bounds[0, : relations.count], _UNKNOWN)
        self._magnitudes = np.abs(relations.weights)
        # Fewer digits repeat more often.
        self._still = np.where(self.rounding > 0, np.inf, relations.still)

    def _lagged(self, table: Table, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows `lagged` in standard units, and how far off each entry may be.

        A missing value is put at its mean, from which its level's bound says how far it can be.
        """
        before = np.full((max(0, LAGS - first), self.relations.count), np.nan)
        values = self.relations.standard(np.vstack([before, table[max(0, first - LAGS) :]]))[1:]
        doubts = np.where(np.isnan(values), self._reach, self._doubt)
        return lagged(np.nan_to_num(values)), lagged(doubts)

    def _ratios(self, rows: np.ndarray, doubts: np.ndarray) -> Float[np.ndarray, "lengths rows _"]:
        """Every test over its bound, for the stretches that lie within these `_lagged` rows."""
        relations = self.relations
        if (doubts == doubts[0]).all():
            room = tested(doubts[:1] @ self._magnitudes)
        else:
            room = moving_means(tested(doubts @ self._magnitudes), relations.lengths)
        values = tested(rows @ relations.weights) - relations.typical
        bounds = relations.bounds[:, None] + room
        return mean_ratios(values, relations.lengths, bounds, relations.is_size)

    def _stillness(self, table: Table, before: Run) -> tuple[Table, Run]:
        """Each run of equal values over the longest allowed, unless at an end of the range."""
        low, high = self.relations.ranges
        is_inside = (low < table) & (table < high)
        # A signal that wanders leaves its range as a matter of course.
        is_inside |= self.relations.by_change & (table != low) & (table != high)
        lengths, last = runs(table, before)
        return lengths * is_inside / self._still, last

    def check(self, table: Table, first: int = 0, run: Run = Run()) -> tuple[Checked, Run]:
        """The tests of the rows. `run` is what the call for the rows before has returned."""
        relations = self.relations
        lengths = np.array(relations.lengths)
        margins = np.zeros(table.shape, np.float32)
        is_frozen = np.zeros(table.shape, bool)
        breach = np.zeros(len(table), int)
        block = max(256, _BLOCK_NUMBERS // len(relations.typical))
        for start in range(first, len(table), block):
            rows = slice(start, start + block)
            begin = max(0, start - lengths[-1] + 1)
            found = self._ratios(*self._lagged(table[: rows.stop], begin))[:, start - begin :]
            found = found.reshape(*found.shape[:2], -1, relations.count).max(axis=2)
            stillness, run = self._stillness(table[rows], run)
            found[0] = np.maximum(found[0], stillness)
            broken = found.max(axis=2) > 1
            margins[rows] = found.max(axis=0)
            is_frozen[rows] = stillness > 1
            breach[rows] = lengths[broken.argmax(axis=0)] * broken.any(axis=0)
        return Checked(table[first:], margins[first:], is_frozen[first:], breach[first:]), run

    def weakened_share(self, table: Table) -> float:
        """The share of the joint tests whose bounds are more than doubled by what is unknown."""
        joint = slice(JOINT * self.relations.count, (JOINT + 1) * self.relations.count)
        firsts = range(LAGS, len(table), max(_SAMPLE_ROWS, len(table) // 50))
        doubts = [self._lagged(table[: first + _SAMPLE_ROWS], first)[1] for first in firsts]
        if not doubts:
            return 0.0
        room = np.concatenate(doubts) @ self._magnitudes[:, joint]
        return float(np.mean(room > self.relations.bounds[0, joint]))

    def inputs_outside(self, table: Table) -> Bool[np.ndarray, " signals"]:
        """The inputs that leave the range that was fitted."""
        low, high = self.relations.ranges
        room = _RANGE_SHARE * (high - low) + 1e-9 * np.abs(high) + self.rounding
        is_input = np.arange(len(low)) >= len(low) - self.relations.inputs
        return is_input & ((table < low - room) | (table > high + room)).any(axis=0)

    def suspects(self, checked: Checked, first: int) -> Bool[np.ndarray, " signals"]:
        """The signals whose being wrong, alone, can explain the rows.

        Each in turn is replaced by its mean, and by what the others' present values say of it. The
        true value is within a bound of either, so a test that still breaks by more than that can
        add is broken by something else.
        """
        rows, doubts = self._lagged(checked.values, first)
        worst = self._ratios(rows, doubts).max(axis=(0, 1))
        witnesses = np.argsort(-worst)[: min(_WITNESSES, int((worst > 1).sum()))]
        is_frozen = checked.is_frozen[first:].any(axis=0)
        found = is_frozen.sum() == is_frozen
        for signal in np.flatnonzero(found).tolist():
            found[signal] = not any(
                self._breaks_without(signal, kind, witnesses, rows, doubts)
                for kind in (LEVEL, STATIC)
            )
        return found

    def _breaks_without(
        self, signal: int, kind: int, tests: np.ndarray, rows: np.ndarray, doubts: np.ndarray
    ) -> bool:
        """Whether one of the tests breaks once this residual is taken out of the signal."""
        relations = self.relations
        count = relations.count
        own = kind * count + signal
        is_size = relations.is_size[tests]
        sizes_after = (len(KINDS) - 1) * count
        weights = relations.weights[:, tests - sizes_after * is_size].reshape(LAGS, count, -1)
        shares = weights[:, signal]
        weights = weights - relations.weights[:count, own, None] * shares[:, None]
        weights = weights.reshape(LAGS * count, -1)
        own_bound = np.minimum(relations.bounds[:, own], _UNKNOWN)
        own_size = np.full(len(own_bound), own_bound[0])
        if kind != LEVEL:
            size = own + sizes_after
            own_size = np.minimum(own_size, relations.bounds[:, size] + relations.typical[size])
        added = np.where(is_size, own_size[:, None], own_bound[:, None]) * np.abs(shares).sum(0)
        room = moving_means(doubts @ np.abs(weights), relations.lengths)
        values = np.where(is_size, np.abs(rows @ weights), rows @ weights)
        values -= relations.typical[tests]
        bounds = (relations.bounds[:, tests] + added)[:, None] + room
        return bool((mean_ratios(values, relations.lengths, bounds, is_size) > 1).any())
