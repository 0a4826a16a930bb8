"""Turns the breaches of a log's relations into events that name their signals."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zonojax.logs.monitoring.verdict import Event
from zonojax.maths.relations.checking import NONE, Breaches, Checker
from zonojax.maths.relations.relations import LAGS

# The rows with no breach that end an outlier, and a fault.
_QUIET_ROWS, _RECOVERY_ROWS = 32, 96
_MOST_OUTLIERS = 4
_MOST_SIGNALS = 8
# An input is outside its range once it is beyond it by this share.
_RANGE_SHARE = 0.1


class Stretch(NamedTuple):
    """The samples from an alarm to the last that is known to be faulty, and the first after it."""

    first: int
    stop: int
    is_outlier: bool
    has_ended: bool


@dataclasses.dataclass
class Account:
    """What the relations say of one log."""

    checker: Checker
    breaches: Breaches
    names: Sequence[str]

    def _comes_back(self, first: int, stop: int) -> bool:
        """Whether the worst signal returns to where it was, as after a spike but not a step."""
        values = self.checker.table[:, self.breaches.margins[first].argmax()]
        parts = values[max(0, first - 4) : first], values[first:stop], values[stop : stop + 4]
        before, during, after = (part[~np.isnan(part)] for part in parts)
        if not (len(before) and len(during) and len(after)):
            return False
        level = np.median(before)
        return bool(abs(np.median(after) - level) < np.abs(during - level).max() / 2)

    def stretches(self) -> Iterator[Stretch]:
        """Each departure. After a breach only later rows count, so no long mean holds one open."""
        since, current = self.breaches.since, None
        stop = 0
        for row in np.flatnonzero(since != NONE).tolist():
            if since[row] < stop:
                continue
            if current is not None and (done := self._stretch(current, stop, row)).has_ended:
                yield done
                current = None
            current, stop = row if current is None else current, row + 1
        if current is not None:
            yield self._stretch(current, stop, len(since))

    def _stretch(self, first: int, stop: int, quiet_until: int) -> Stretch:
        is_brief = stop - self.breaches.since[first] < _MOST_OUTLIERS + LAGS
        is_outlier = bool(is_brief) and self._comes_back(first, stop)
        needed = _QUIET_ROWS if is_outlier else _RECOVERY_ROWS
        return Stretch(first, stop, is_outlier, quiet_until - stop >= needed)

    def named(self, event: Event, clear_from: int, stop: int) -> Event:
        """The fault with its signals and suspects, from samples between these two."""
        stop = min(stop, event.row + _QUIET_ROWS, len(self.breaches.since))
        stop = max(stop, event.row + 1)
        margins = self.breaches.margins[event.row : stop].max(axis=0)
        worst = np.argsort(-margins, kind="stable")[: min(_MOST_SIGNALS, (margins > 1).sum())]
        first = max(min(clear_from, event.row), event.row - self.checker.relations.lengths[-1])
        suspects = np.flatnonzero(self.checker.suspects(first, stop))
        return event._replace(
            signals=tuple(self.names[index] for index in worst) or event.signals,
            suspects=tuple(self.names[index] for index in suspects.tolist()),
        )

    def events(self, healthy: str) -> list[Event]:
        """The events of a study that has relations alone."""
        found = []
        for first, stop, is_outlier, has_ended in self.stretches():
            if is_outlier:
                rows = tuple(range(first, max(first + 1, stop - LAGS + 1)))
                found.append(Event(first, "outlier", (healthy,), (), {}, rows, has_ended))
                continue
            found.append(Event(first, "fault", (), (), {}, (), has_ended))
            if has_ended:
                found.append(Event(stop, "recovery", (healthy,), (), {}, (), True))
        return found

    def with_names(self, events: Sequence[Event]) -> tuple[Event, ...]:
        """The events, with each fault named from rows that no other event has touched."""
        found, clear_from = [], 0
        for index, event in enumerate(events):
            later = (other.row for other in events[index + 1 :] if other.kind != "recovery")
            stop = next(later, len(self.breaches.since))
            found.append(self.named(event, clear_from, stop) if event.kind == "fault" else event)
            clear_from = max(event.outliers, default=event.row) + LAGS + 1
        return tuple(found)

    def inputs_outside(self, first: int, stop: int) -> list[str]:
        """The inputs that leave the range that was fitted, within these samples."""
        relations, table = self.checker.relations, self.checker.table[max(0, first) : stop]
        low, high = relations.ranges
        room = _RANGE_SHARE * (high - low) + 1e-9 * np.abs(high) + self.checker.rounding
        is_outside = ((table < low - room) | (table > high + room)).any(axis=0)
        inputs = range(relations.count - relations.inputs, relations.count)
        return [self.names[index] for index in inputs if is_outside[index]]


def joined(models: Sequence[Event], account: Account, modes: Sequence[str]) -> list[Event]:
    """A model's events, and the faults that only the relations have seen, or have seen sooner.

    The relations rule out no fault mode, so such a fault keeps all of them.
    """
    events, end = list(models), len(account.breaches.since)
    for first, stop, is_outlier, has_ended in account.stretches():
        if is_outlier:
            continue
        ends = [event.row for event in events[1:]] + [end]
        met = [
            index
            for index, (event, own_end) in enumerate(zip(events, ends))
            if event.kind == "fault"
            and event.row < stop + _RECOVERY_ROWS
            and first < own_end + _QUIET_ROWS
        ]
        begin = int(account.breaches.since[first]) - LAGS
        spikes = sum(e.kind == "outlier" and begin <= e.row < stop for e in events)
        if met:
            row = min(first, events[met[0]].row)
            kept = [e for e in events[: met[0]] if e.row < row]
            events = [*kept, events[met[0]]._replace(row=row), *events[met[0] + 1 :]]
        elif not spikes or stop - first > _RECOVERY_ROWS:
            own = [Event(first, "fault", tuple(modes[1:]), (), {}, (), has_ended)]
            own += [Event(stop, "recovery", tuple(modes), (), {}, (), True)] if has_ended else []
            others = [e for e in events if not first <= e.row <= (stop if has_ended else end)]
            events = sorted(others + own, key=lambda event: event.row)
    return events
