"""Carries on after an alarm, and tells outliers, faults and recoveries apart.

    Healthy --alarm--> Suspect --a few rows explain it--> Healthy
                       Suspect --it lasts--> Fault <--> Recovering --> Healthy

Each state's `step` looks at more rows and returns the next state, or None to wait for new ones.
"""

import bisect
import dataclasses
import math
from typing import Protocol

import numpy as np

from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.fault_size import Sizer
from zonojax.logs.monitoring.healthy_mode import Watch
from zonojax.logs.monitoring.lasting_fault import Episode
from zonojax.logs.monitoring.takeover import Takeovers
from zonojax.logs.monitoring.unwatched import RECENT_ROWS, Blindness
from zonojax.logs.monitoring.verdict import Event

_MOST_OUTLIERS = 4
# The rows that the first mode must explain after an outlier, and after a fault besides its means.
_QUIET_ROWS = 32
# A mode that explains the same rows holds a recovery back for up to this many such stretches.
_PATIENCE = 8
# A nonlinear restart says nothing while its bounds are this many times those before the alarm.
_STILL_WIDE = 5
_BLOCK_ROWS = 1024


@dataclasses.dataclass
class Findings:
    """What the states share, and what they have found."""

    takeovers: Takeovers
    sizer: Sizer
    blindness: Blindness
    events: list[Event] = dataclasses.field(default_factory=list)
    # The first mode's new bands, each with its first row.
    bands: list[tuple[int, Band]] = dataclasses.field(default_factory=list)
    # Stretches after a fault in which no restart could say whether it went on.
    unwatched: list[tuple[int, int]] = dataclasses.field(default_factory=list)

    @property
    def recovery_rows(self) -> int:
        """The number of rows that the first mode must explain for a recovery."""
        longest_mean = self.sizer.lengths[-1] if self.sizer.plant.means else 0
        return _QUIET_ROWS + max(_QUIET_ROWS, longest_mean)

    def is_blind(self, probe: Watch, before_alarm: Watch) -> bool:
        """Whether a restart explains the rows only because its bounds say nothing."""
        if probe.broken or probe.position < probe.start + RECENT_ROWS:
            return probe.broken
        # A wide set around a kink or a root can stay wide for good.
        if probe.model.maps is not None and np.any(
            probe.widths > _STILL_WIDE * before_alarm.widths
        ):
            return True
        recent = probe.rows.between(probe.position - RECENT_ROWS, probe.position).outputs
        return self.blindness.say_nothing(probe.widths, recent)

    def settle(self, event: Event) -> None:
        """Record an event that later rows cannot change."""
        self.events.append(event._replace(settled=True))

    def advance(self, watch: Watch, stop: float, shown: bool = True) -> int | None:
        """Take the watch towards `stop`, as far as there are rows. Returns an alarm's row."""
        while (first := watch.position) < (end := min(stop, watch.rows.end)):
            band, alarm = watch.advance(int(min(end, first + _BLOCK_ROWS)))
            if shown:
                self.bands.append((first, band))
            if alarm is not None:
                return alarm
        return None


class State(Protocol):
    """Where the account of a log stands."""

    def step(self, findings: Findings) -> "State | None":
        """The next state, or None if that takes rows that have not come yet."""

    def open_event(self, findings: Findings) -> Event | None:
        """The event under way, as it is known so far."""


@dataclasses.dataclass
class Healthy:
    """The first mode explains the rows."""

    watch: Watch

    def step(self, findings: Findings) -> State | None:
        alarm = findings.advance(self.watch, math.inf)
        return None if alarm is None else Suspect.at_alarm(self.watch, findings)

    def open_event(self, findings: Findings) -> Event | None:
        return None


@dataclasses.dataclass
class Suspect:
    """After an alarm: does the first mode explain the log but for a few rows?"""

    before_alarm: Watch
    episode: Episode
    # The watch that goes on without the `outliers`.
    watch: Watch
    outliers: list[int]
    # The alarm as a lasting fault, which has to explain the same rows with none set aside.
    lasting: Episode

    @classmethod
    def at_alarm(cls, before_alarm: Watch, findings: Findings) -> "Suspect":
        """The state for a watch whose next row raises an alarm."""
        episode = Episode(before_alarm, findings.takeovers, findings.sizer)
        watch = before_alarm.fork()
        watch.blank(episode.row)
        return cls(before_alarm, episode, watch, [episode.row], episode.fork())

    def step(self, findings: Findings) -> State | None:
        stop = self.outliers[-1] + 1 + _QUIET_ROWS
        alarm = findings.advance(self.watch, stop)
        if alarm is None and self.watch.position < stop:
            return None
        if alarm is None and not self._hides_a_lasting_fault():
            findings.settle(self._as_outlier(findings))
            return Healthy(self.watch)
        if alarm is None or len(self.outliers) == _MOST_OUTLIERS:
            return Fault(self.before_alarm, self.episode, self.episode.row, self.episode.row)
        self.outliers.append(alarm)
        self.watch.blank(alarm)
        return self

    def _hides_a_lasting_fault(self) -> bool:
        """Missing rows widen the bounds, which may then take in a lasting step or a drift.

        So may a restart after a breakdown.
        """
        if self.watch.revival != self.before_alarm.revival:
            return True
        jump = self.before_alarm.jump
        stays_out = np.any(self.watch.echo * np.sign(jump) > 0.75 * np.abs(jump))
        return bool(stays_out) or self.before_alarm.means_stay_out(_QUIET_ROWS)

    def _as_outlier(self, findings: Findings) -> Event:
        self.lasting.extend(self.watch.position)
        fault = self.lasting.event()
        explaining = (findings.takeovers.names[0], *fault.consistent)
        return Event(fault.row, "outlier", explaining, fault.unsure, {}, (*self.outliers,), False)

    def open_event(self, findings: Findings) -> Event | None:
        has_gone_on = self.watch.position > self.outliers[-1] + 1
        return self._as_outlier(findings) if has_gone_on else self.episode.event()


@dataclasses.dataclass
class Fault:
    """A lasting fault, whose end is looked for by restarting the first mode at later rows.

    If the first mode cannot explain the log from some row on, whatever the state, the fault had
    not ended by that row. Only such rows may count against its modes.
    """

    before_alarm: Watch
    episode: Episode
    # The last row at which the fault is known to have gone on, and the last that was tried.
    proved: int
    tried: int

    def step(self, findings: Findings) -> State | None:
        start = self.tried + min(_QUIET_ROWS, 1 + (self.tried - self.episode.row) // 2)
        if start >= self.before_alarm.rows.end:
            return None
        probe = self.before_alarm.restarted(start, alone=True)
        return Recovering(dataclasses.replace(self, tried=start), probe, self.episode.fork())

    def open_event(self, findings: Findings) -> Event | None:
        return self.episode.event()


@dataclasses.dataclass
class Recovering:
    """The first mode has been restarted as a `probe`. Does it go on explaining the rows?"""

    fault: Fault
    probe: Watch
    # The fault as if it had lasted through the probe's rows.
    going_on: Episode
    stretches: int = 1

    def step(self, findings: Findings) -> State | None:
        fault, stop = self.fault, self.probe.start + self.stretches * findings.recovery_rows
        if findings.advance(self.probe, stop, shown=False) is not None:
            fault.episode.extend(fault.tried + 1)
            return dataclasses.replace(fault, proved=fault.tried)
        if self.probe.position < stop:
            return None
        if findings.is_blind(self.probe, fault.before_alarm):
            return self._without_an_answer(findings)
        self.going_on.extend(stop)
        others = self.going_on.event().consistent
        if others and self.stretches < _PATIENCE:
            return dataclasses.replace(self, stretches=self.stretches + 1)
        return self._recovered(findings, others)

    def _without_an_answer(self, findings: Findings) -> State:
        """Try further on. In the end, leave the fault as it is known, and watch afresh."""
        fault = self.fault
        if fault.tried - fault.proved <= _BLOCK_ROWS:
            return fault
        findings.settle(fault.episode.event())
        findings.unwatched.append((fault.proved + 1, fault.tried))
        return Healthy(fault.before_alarm.restarted(fault.tried))

    def _recovered(self, findings: Findings, others: tuple[str, ...]) -> State:
        fault, watch = self.fault, self.fault.before_alarm

        def explains_from(row: int) -> bool:
            restarted = watch.restarted(row, alone=True)
            return restarted.advance(fault.tried + findings.recovery_rows)[1] is None

        end = bisect.bisect_left(range(fault.tried), True, fault.proved + 1, key=explains_from)
        fault.episode.extend(end)
        findings.settle(fault.episode.event())
        explaining = (findings.takeovers.names[0], *others)
        findings.settle(Event(end, "recovery", explaining, (), {}, (), True))
        return Healthy(watch.restarted(end))

    def open_event(self, findings: Findings) -> Event | None:
        return self.fault.episode.event()


class Chronicle:
    """The events of a log from its first alarm on. `resume` it whenever there are new rows."""

    def __init__(
        self, before_alarm: Watch, takeovers: Takeovers, sizer: Sizer, blindness: Blindness
    ) -> None:
        self._findings, self._rows = Findings(takeovers, sizer, blindness), before_alarm.rows
        self._state: State = Suspect.at_alarm(before_alarm.fork(), self._findings)

    @property
    def events(self) -> tuple[Event, ...]:
        """The events so far."""
        settled, under_way = self._findings.events, self._state.open_event(self._findings)
        return (*settled,) if under_way is None else (*settled, under_way)

    @property
    def unwatched(self) -> list[tuple[int, int]]:
        """The stretches after a fault in which the bounds of its restarts have said nothing."""
        state, found = self._state, self._findings.unwatched
        if isinstance(state, Recovering):
            is_blind = self._findings.is_blind(state.probe, state.fault.before_alarm)
            state = state.fault
        else:
            is_blind = isinstance(state, Fault) and state.tried > state.proved
        if is_blind and isinstance(state, Fault):
            return [*found, (state.proved + 1, self._rows.end - 1)]
        return found

    def resume(self) -> list[tuple[int, Band]]:
        """Take in the new rows. Returns the first mode's new bands, each with its first row."""
        while (state := self._state.step(self._findings)) is not None:
            self._state = state
        bands, self._findings.bands = self._findings.bands, []
        return bands
