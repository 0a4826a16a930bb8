"""The relations as a detector: their events, which name signals, alone or beside a model's."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from zonojax.logs.monitoring.events import MOST_OUTLIERS, QUIET_ROWS, Episode, EventLog, Healthy
from zonojax.logs.monitoring.recent_rows import RecentRows
from zonojax.logs.monitoring.verdict import Deferred, Event, Verdict
from zonojax.maths.relations.checking import Checked, Checker, Run
from zonojax.maths.relations.relations import LAGS, Table

HEALTHY = "healthy"
_RECOVERY_ROWS = 96
_MOST_SIGNALS = 8
# A signal's level before and after an outlier is the median of so many rows.
_LEVEL_ROWS = 4


@dataclasses.dataclass
class BreachDetector:
    """Only a stretch that begins at `start` or later counts, so no long mean holds a fault open."""

    rows: RecentRows[Checked]
    start: int = 0
    position: int = 0

    def advance(self, stop: float) -> int | None:
        # In short steps, as a long fault raises many alarms.
        while self.position < (end := min(stop, self.rows.end, self.position + _RECOVERY_ROWS)):
            lengths = self.rows.between(self.position, int(end)).breach
            firsts = self.position + np.arange(1, len(lengths) + 1) - lengths
            if len(alarms := np.flatnonzero((lengths > 0) & (firsts >= self.start))):
                self.position += int(alarms[0])
                return self.position
            self.position = int(end)
        return None

    def without_alarm(self) -> "BreachDetector":
        return self.restarted(self.position + 1)

    def restarted(self, row: int, as_probe: bool = False) -> "BreachDetector":
        return BreachDetector(self.rows, row, row)


class BreachEpisode(Episode[BreachDetector]):
    """A departure from the relations. It lasts through each row that ends a new breach."""

    healthy = HEALTHY
    recovery_rows = _RECOVERY_ROWS

    def __init__(self, before: BreachDetector) -> None:
        self.before = before
        self.row = before.position
        at_alarm = before.rows.between(self.row, self.row + 1)
        self._since = self.row + 1 - int(at_alarm.breach[0])
        self._worst = int(at_alarm.margins.argmax())

    def event(self) -> Event:
        return Event(self.row, "fault", (), (), {}, (), False)

    def is_brief(self, outliers: list[int]) -> bool:
        # A wrong value also breaks the tests of the rows that it lags.
        return outliers[-1] + 1 - self._since < MOST_OUTLIERS + LAGS

    def as_outlier(self, outliers: list[int], after: BreachDetector) -> Event | None:
        stop = outliers[-1] + 1
        if not (self.is_brief(outliers) and self._comes_back(stop)):
            return None
        rows = tuple(range(self.row, max(self.row + 1, stop - LAGS + 1)))
        return Event(self.row, "outlier", (HEALTHY,), (), {}, rows, False)

    def _comes_back(self, stop: int) -> bool:
        """Whether the worst signal returns to where it was, as after a spike but not a step."""
        edges = max(0, self.row - _LEVEL_ROWS), self.row, stop, stop + _LEVEL_ROWS
        parts = (self.before.rows.between(*edges[i : i + 2]).values for i in range(3))
        before, during, after = (p[~np.isnan(p[:, self._worst]), self._worst] for p in parts)
        if not (len(before) and len(during) and len(after)):
            return False
        level = np.median(before)
        return bool(abs(np.median(after) - level) < np.abs(during - level).max() / 2)

    def next_restart(self, proved: int, tried: int) -> int:
        return proved + 1

    def proved_by(self, probe: BreachDetector) -> int:
        # A breach of one row counts after any restart, so a long fault need not stop at each.
        ahead = probe.rows.between(probe.position, probe.position + _RECOVERY_ROWS).breach
        return probe.position + int(np.flatnonzero(ahead == 1).max(initial=0))


class RelationMonitor:
    """Follows a log by the relations between its signals."""

    def __init__(self, checker: Checker, names: Sequence[str]) -> None:
        self.checker = checker
        self.names = tuple(names)
        self.rows: RecentRows[Checked] = RecentRows()
        self._run = Run()
        self._log = EventLog(BreachDetector(self.rows), BreachEpisode)
        self._margin = 0.0
        # What is kept of an event's row for longer than the rows are. First, its margin and the
        # length of its breach; then the rows that a fault was named from, and those names.
        self._alarms: dict[int, tuple[float, int]] = {}
        self._namings: dict[int, tuple[tuple[int, int], tuple[str, ...], Deferred]] = {}

    def take_in(self, table: Table) -> Checked:
        """Take in rows of the outputs and then the inputs."""
        rows = self.rows
        lags = min(rows.end, self.checker.relations.lengths[-1] + LAGS)
        if lags:
            table = np.vstack([rows.between(rows.end - lags, rows.end).values, table])
        checked, self._run = self.checker.check(table, lags, self._run)
        rows.append(checked)
        self._log.resume()
        self._margin = max(self._margin, float(checked.margins.max()))
        for row in {event.row for event in self._log.events} - self._alarms.keys():
            at_alarm = rows.between(row, row + 1)
            self._alarms[row] = float(at_alarm.margins.max()), int(at_alarm.breach[0])
        return checked

    def verdict(self, models: Verdict | None = None, modes: Sequence[str] = ()) -> Verdict:
        """The relations' own verdict, or what they make of a model's. Ask after each `take_in`."""
        verdict = models or Verdict(self.rows.end, None, (HEALTHY,), (), self._margin, np.zeros(0))
        events = self._named(self._merged(models.events, modes) if models else self._log.events)
        if events and (verdict.alarm_row is None or events[0].row < verdict.alarm_row):
            row = events[0].row
            verdict = verdict._replace(alarm_row=row, margin=self._alarms[row][0], unseen=())
            verdict = verdict._replace(consistent=events[0].consistent if models else ())
        return verdict._replace(events=events)

    def _merged(self, models: Sequence[Event], modes: Sequence[str]) -> list[Event]:
        """A model's events, and the faults that only the relations have seen, or have seen sooner.

        The relations rule out no fault mode, so such a fault keeps all of them.
        """
        events = list(models)
        own = self._log.events
        for fault, recovery in zip(own, [*own[1:], None]):
            if fault.kind != "fault":
                continue
            first = fault.row
            if recovery:
                stop = recovery.row
            else:
                assert not isinstance(self._log.state, Healthy)
                stop = self._log.state.proved + 1
            ends = [event.row for event in events[1:]] + [self.rows.end]
            met = [
                index
                for index, (event, end) in enumerate(zip(events, ends))
                if event.kind == "fault"
                and event.row < stop + _RECOVERY_ROWS
                and first < end + QUIET_ROWS
            ]
            begin = first + 1 - self._alarms[first][1] - LAGS
            has_outliers = any(e.kind == "outlier" and begin <= e.row < stop for e in events)
            if met:
                row = min(first, events[met[0]].row)
                kept = [e for e in events[: met[0]] if e.row < row]
                events = [*kept, events[met[0]]._updated(row=row), *events[met[0] + 1 :]]
            elif not has_outliers or stop - first > _RECOVERY_ROWS:
                events = [
                    e for e in events if not first <= e.row <= (stop if recovery else math.inf)
                ]
                events.append(fault._updated(consistent=tuple(modes[1:])))
                events += [recovery._updated(consistent=tuple(modes))] if recovery else []
                events.sort(key=lambda event: event.row)
        return events

    def _named(self, events: Sequence[Event]) -> tuple[Event, ...]:
        """The events, with each fault named from rows that no other event has touched."""
        named = []
        clear_from = 0
        for index, event in enumerate(events):
            if event.kind == "fault":
                later = (other.row for other in events[index + 1 :] if other.kind != "recovery")
                stop = min(next(later, self.rows.end), event.row + QUIET_ROWS)
                first = max(clear_from, event.row - self.checker.relations.lengths[-1])
                event = self._with_names(event, min(first, event.row), max(stop, event.row + 1))
            named.append(event)
            clear_from = max(event.outliers, default=event.row) + LAGS + 1
        return tuple(named)

    def _with_names(self, fault: Event, first: int, stop: int) -> Event:
        """The fault with its signals and suspects. With no rows to go by, all are suspects."""
        begin = max(0, first - LAGS)
        span, signals, suspects = self._namings.get(fault.row, (None, (), self.names))
        if span != (first, stop) and begin >= self.rows.first:
            checked = jax.tree.map(np.copy, self.rows.between(begin, stop))
            margins = checked.margins[fault.row - begin :].max(axis=0)
            worst = np.argsort(-margins, kind="stable")[: min(_MOST_SIGNALS, (margins > 1).sum())]
            names = np.array(self.names, object)
            signals = tuple(names[worst])
            suspects = Deferred(lambda: tuple(names[self.checker.suspects(checked, first - begin)]))
            self._namings[fault.row] = (first, stop), signals, suspects
        return fault._updated(signals=signals or fault.signals, suspects=suspects)
