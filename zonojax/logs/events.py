"""Carries on after an alarm, and tells outliers, faults and recoveries apart."""

import bisect
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from zonojax.logs.episode import Episode
from zonojax.logs.sizing import Sizer
from zonojax.logs.stream import Band
from zonojax.logs.takeover import Takeovers
from zonojax.logs.verdict import Event
from zonojax.logs.watch import Watch

_MOST_OUTLIERS = 4
# The rows that the first mode must explain after an outlier, and after a fault besides its means.
_QUIET_ROWS = 32
# A mode that explains the same rows holds a recovery back for up to this many such stretches.
_PATIENCE = 8
_BLOCK_ROWS = 1024

# These generators yield whenever they need a row that has not come yet.
Waiting = Generator[None, None, Any]


class Chronicle:
    """The events of a log from its first alarm on. `resume` it whenever there are new rows."""

    def __init__(self, before_alarm: Watch, takeovers: Takeovers, sizer: Sizer) -> None:
        self._rows, self._takeovers, self._sizer = before_alarm.rows, takeovers, sizer
        self._proof = _QUIET_ROWS + max(_QUIET_ROWS, sizer.lengths[-1] if sizer.plant.means else 0)
        self._settled: list[Event] = []
        self._open: Callable[[], Event] | None = None
        self._bands: list[tuple[int, Band]] = []
        self._story = self._tell(before_alarm.fork())

    @property
    def events(self) -> tuple[Event, ...]:
        """The events so far."""
        return (*self._settled, self._open()) if self._open else tuple(self._settled)

    def resume(self) -> list[tuple[int, Band]]:
        """Take in the new rows. Returns the first mode's new bands, each with its first row."""
        next(self._story)
        bands, self._bands = self._bands, []
        return bands

    def _settle(self, event: Event) -> None:
        self._settled.append(event._replace(settled=True))
        self._open = None

    def _tell(self, watch: Watch) -> Waiting:
        while True:
            episode = Episode(watch, self._takeovers, self._sizer)
            excused = yield from self._excuse(watch, episode)
            watch = excused or (yield from self._outlast(watch, episode))
            yield from self._advance(watch, math.inf, shown=True)

    def _advance(self, watch: Watch, stop: float, shown: bool = False) -> Waiting:
        """Go on to `stop`, or to an alarm, whose row is returned."""
        while (first := watch.position) < stop:
            while first == self._rows.end:
                yield
            band, alarm = watch.advance(int(min(stop, self._rows.end, first + _BLOCK_ROWS)))
            self._bands += [(first, band)] * shown
            if alarm is not None:
                return alarm
        return None

    def _excuse(self, before: Watch, episode: Episode) -> Waiting:
        """The watch beyond the alarm, if the first mode explains the log but for a few rows."""
        watch, rows, alarm = before.fork(), list[int](), episode.row

        def outlier() -> Event:
            return Event(episode.row, "outlier", self._takeovers.names[:1], (), {}, (*rows,), False)

        self._open = lambda: outlier() if watch.position > rows[-1] + 1 else episode.event()
        while len(rows) < _MOST_OUTLIERS:
            rows.append(alarm)
            watch.blank(alarm)
            alarm = yield from self._advance(watch, alarm + 1 + _QUIET_ROWS, shown=True)
            # Missing rows widen the bounds, which may then take in a lasting step or a drift.
            stays = np.any(watch.echo * before.jump > 0.75 * np.square(before.jump))
            if alarm is None and (stays or before.means_stay_out(_QUIET_ROWS)):
                break
            if alarm is None:
                self._settle(outlier())
                return watch
        return None

    def _outlast(self, watch: Watch, episode: Episode) -> Waiting:
        """Follow a fault to its end, and return a watch from there.

        If the first mode cannot explain the log from some row on, whatever the state, the fault
        had not ended by that row. Only such rows may count against its modes.
        """
        self._open, failed, start = episode.event, episode.row, episode.row
        while True:
            start += min(_QUIET_ROWS, 1 + (start - episode.row) // 2)
            while start >= self._rows.end:
                yield
            probe = watch.restarted(start, alone=True)
            others = yield from self._recovers(probe, episode)
            if others is None:
                failed = start
                episode.extend(failed + 1)
            elif not probe.broken:
                break
            elif start - failed > _BLOCK_ROWS:
                # No restart can say when this fault ends, so it stays as it is known by now.
                self._open = lambda known=episode.event(): known  # type: ignore[misc]
                while True:
                    yield

        def explains_from(row: int) -> bool:
            return watch.restarted(row, alone=True).advance(start + self._proof)[1] is None

        end = bisect.bisect_left(range(start), True, failed + 1, key=explains_from)
        episode.extend(end)
        self._settle(episode.event())
        self._settle(Event(end, "recovery", (self._takeovers.names[0], *others), (), {}, (), True))
        return watch.restarted(end)

    def _recovers(self, probe: Watch, episode: Episode) -> Waiting:
        """None if the probe fails; else the fault's modes that explain its rows as well."""
        going_on = episode.fork()
        for _ in range(_PATIENCE):
            if (yield from self._advance(probe, probe.position + self._proof)) is not None:
                return None
            going_on.extend(probe.position)
            if not going_on.event().consistent:
                break
        return going_on.event().consistent
