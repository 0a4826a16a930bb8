"""Tests a log's rows against the relations, with room for what the log leaves unknown."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.maths.relations.means import moving_means
from zonojax.maths.relations.relations import (
    JOINT,
    KINDS,
    LAGS,
    LEVEL,
    STATIC,
    Relations,
    Table,
    lagged,
    ratios,
    tested,
)

_BLOCK_NUMBERS = 400_000
# A value with no bound of its own may be this many standard units off.
_UNKNOWN = 1e6
# Clearing a suspect takes one broken test, so the worst few suffice.
_WITNESSES = 100
_SAMPLE_ROWS = 64
NONE = -1


class Breaches(NamedTuple):
    """For each sample: each signal's largest test over its bound, and the latest first sample of
    a stretch that ends here and breaks a bound, or NONE."""

    margins: Float[np.ndarray, "samples signals"]
    since: Int[np.ndarray, " samples"]


def runs(table: Table) -> Int[np.ndarray, "rows signals"]:
    """How many equal values end at each row. A missing one neither counts nor ends a run."""
    rows, measured = np.arange(len(table), dtype=np.int32)[:, None], ~np.isnan(table)
    held = np.take_along_axis(table, np.maximum.accumulate(rows * measured, axis=0), axis=0)
    counts, is_new = np.cumsum(measured, axis=0), np.diff(held, axis=0, prepend=np.nan) != 0
    return (counts + 1 - np.maximum.accumulate(counts * is_new, axis=0)) * measured


class Checker:
    """The relations beside one log's samples."""

    def __init__(self, relations: Relations, table: Table, last_digits: np.ndarray) -> None:
        self.relations, self.table = relations, table
        self.rounding = relations.rounding(last_digits)
        self._doubt = self.rounding * (1 + relations.by_change) / relations.unit
        self._reach = np.minimum(relations.bounds[0, : relations.count], _UNKNOWN)
        self._magnitudes = np.abs(relations.weights)
        # Fewer digits repeat more often.
        self._still = np.where(self.rounding > 0, np.inf, relations.still)

    def _rows(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """These samples `lagged` in standard units, and how far off each entry may be.

        A missing value is put at its mean, from which its level's bound says how far it can be.
        """
        before = np.full((max(0, LAGS - first), self.relations.count), np.nan)
        values = self.relations.standard(np.r_[before, self.table[max(0, first - LAGS) : stop]])[1:]
        doubts = np.where(np.isnan(values), self._reach, self._doubt)
        return lagged(np.nan_to_num(values)), lagged(doubts)

    def _ratios(self, first: int, stop: int) -> Float[np.ndarray, "lengths rows tests*signals"]:
        """Every test over its bound, for the stretches that lie within these samples."""
        relations, (rows, doubts) = self.relations, self._rows(first, stop)
        means = moving_means(
            tested(rows @ relations.weights) - relations.typical, relations.lengths
        )
        if (doubts == doubts[0]).all():
            room = tested(doubts[:1] @ self._magnitudes)
        else:
            room = moving_means(tested(doubts @ self._magnitudes), relations.lengths)
        return ratios(means, relations.bounds[:, None] + room, relations.is_size)

    def frozen(self, first: int, stop: int) -> Float[np.ndarray, "rows signals"]:
        """Each run of equal values over the longest allowed, unless at an end of the range."""
        longest = int(self._still[np.isfinite(self._still)].max(initial=0))
        begin = max(0, first - 4 * longest)
        table, (low, high) = self.table[begin:stop], self.relations.ranges
        is_inside = (low < table) & (table < high)
        # A signal that wanders leaves its range as a matter of course.
        is_inside |= self.relations.by_change & (table != low) & (table != high)
        found = runs(table) * is_inside / self._still
        return found[first - begin :]

    def blindness(self) -> float:
        """The share of the joint tests whose bounds are more than doubled by what is unknown."""
        count, relations = len(self.table), self.relations
        joint = slice(JOINT * relations.count, (JOINT + 1) * relations.count)
        firsts = range(LAGS, count, max(_SAMPLE_ROWS, count // 50))
        doubts = [self._rows(first, min(count, first + _SAMPLE_ROWS))[1] for first in firsts]
        if not doubts:
            return 0.0
        room = np.concatenate(doubts) @ self._magnitudes[:, joint]
        return float(np.mean(room > relations.bounds[0, joint]))

    def outages(self, shortest: int) -> Iterator[tuple[int, int, int]]:
        """Each signal that long has no value while others do, and where that begins and ends."""
        missing = np.isnan(self.table)
        logged = np.flatnonzero(~missing.all(axis=1))
        for signal in np.flatnonzero(missing.any(axis=0)).tolist():
            known = np.r_[-1, np.flatnonzero(~missing[logged, signal]), len(logged)]
            steps = np.diff(known)
            if steps.max() > max(shortest, 4 * np.median(steps) * (len(steps) > 2)):
                yield (
                    signal,
                    logged[known[steps.argmax()] + 1],
                    logged[known[steps.argmax() + 1] - 1],
                )

    def breaches(self) -> Breaches:
        """The tests of all samples."""
        relations, count = self.relations, len(self.table)
        lengths, margins = np.array(relations.lengths), np.zeros(self.table.shape, np.float32)
        since, block = np.full(count, NONE), max(256, _BLOCK_NUMBERS // len(relations.typical))
        for first in range(0, count, block):
            begin, stop = max(0, first - lengths[-1] + 1), min(count, first + block)
            found = self._ratios(begin, stop)[:, first - begin :]
            found = found.reshape(*found.shape[:2], -1, relations.count).max(axis=2)
            found[0] = np.maximum(found[0], self.frozen(first, stop))
            margins[first:stop], broken = found.max(axis=0), found.max(axis=2) > 1
            starts = np.arange(first, stop) + 1 - lengths[broken.argmax(axis=0)]
            since[first:stop] = np.where(broken.any(axis=0), starts, NONE)
        return Breaches(margins, since)

    def suspects(self, first: int, stop: int) -> Bool[np.ndarray, " signals"]:
        """The signals whose being wrong, alone, can explain these samples.

        Each in turn is replaced by its mean, and by what the others' present values say of it. The
        true value is within a bound of either, so a test that still breaks by more than that can
        add is broken by something else.
        """
        worst = self._ratios(first, stop).max(axis=(0, 1))
        witnesses = np.argsort(-worst)[: min(_WITNESSES, int((worst > 1).sum()))]
        is_frozen = self.frozen(first, stop).max(axis=0) > 1
        rows, doubts = self._rows(first, stop)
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
        relations, count = self.relations, self.relations.count
        own, is_size = kind * count + signal, relations.is_size[tests]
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
        added = np.where(is_size, own_size[:, None], own_bound[:, None]) * np.abs(shares).sum(
            axis=0
        )
        room = moving_means(doubts @ np.abs(weights), relations.lengths)
        values = (
            np.where(is_size, np.abs(rows @ weights), rows @ weights) - relations.typical[tests]
        )
        bounds = (relations.bounds[:, tests] + added)[:, None] + room
        return bool((ratios(moving_means(values, relations.lengths), bounds, is_size) > 1).any())
