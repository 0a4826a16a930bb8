"""Carries on after a detector's alarm, and tells outliers, faults and recoveries apart.

    Healthy --alarm--> Suspect --a few rows explain it--> Healthy
                       Suspect --it lasts--> Fault <--> Recovering --> Healthy

Each state's `step` looks at more rows and returns the next state, or None to wait for new ones.
A model's detector is in healthy_mode.py and its episode in lasting_fault.py. Those of the relations
are in breaches.py.
"""

import bisect
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar

from zonojax.logs.monitoring.recent_rows import RecentRows
from zonojax.logs.monitoring.verdict import Event

MOST_OUTLIERS = 4
# The rows that must pass with no alarm after an outlier.
QUIET_ROWS = 32
# A mode that explains the same rows holds a recovery back for up to this many such stretches.
_PATIENCE = 8
# After so many rows in which no restart has said anything, a fault is left as it is known.
_MOST_UNWATCHED = 1024


class Detector(Protocol):
    """A test that the plant is healthy, which has passed the rows from `start` up to `position`."""

    rows: RecentRows
    start: int
    position: int

    def advance(self, stop: float) -> int | None:
        """Go towards `stop`, as far as there are rows. Halts before an alarm, and gives its row."""

    def without_alarm(self) -> Self:
        """A detector that goes on from here, with the alarm's row set aside."""

    def restarted(self, row: int, as_probe: bool = False) -> Self:
        """A detector that knows nothing of the rows before. A probe serves only for its alarm."""


D = TypeVar("D", bound=Detector)


class Episode(Protocol, Generic[D]):
    """An alarm taken as a lasting fault, with what its detector's kind can tell of it."""

    row: int
    # The detector just before the alarm, and the healthy mode's name.
    before: D
    healthy: str
    # The rows that a restart must explain for a recovery.
    recovery_rows: int

    def event(self) -> Event:
        """The fault as it is known so far."""

    def is_brief(self, outliers: list[int]) -> bool:
        """Whether these rows are few enough to be outliers."""

    def as_outlier(self, outliers: list[int], after: D) -> Event | None:
        """The event, if it looks like outliers so far. The detector has gone on without them."""

    def next_restart(self, proved: int, tried: int) -> int:
        """The row from which to look for the fault's end next. See `Fault`."""

    def proved_by(self, probe: D) -> int:
        """The row up to which a probe's alarm shows the fault to have gone on."""

    def hides_a_fault(self, after: D) -> bool:
        """Whether the detector may be quiet only because rows were set aside."""
        return False

    def is_blind(self, probe: D) -> bool:
        """Whether the probe is quiet only because its bounds say nothing."""
        return False

    def extend(self, stop: int) -> None:
        """Take it that the fault lasts through the rows up to `stop`."""
        return

    def fork(self) -> Self:
        """An episode that goes on from here by itself."""
        return copy.copy(self)


@dataclasses.dataclass
class Healthy:
    """The detector passes the rows."""

    detector: Detector

    def step(self, log: "EventLog") -> "State | None":
        if (alarm := self.detector.advance(math.inf)) is None:
            return None
        return Suspect(log.episode_at(self.detector), self.detector.without_alarm(), [alarm])


@dataclasses.dataclass
class Suspect:
    """After an alarm: does the detector pass the log but for a few rows?"""

    episode: Episode
    # It goes on without the `outliers`.
    detector: Detector
    outliers: list[int]

    @property
    def proved(self) -> int:
        return self.outliers[-1]

    def step(self, log: "EventLog") -> "State | None":
        episode = self.episode
        stop = self.outliers[-1] + 1 + QUIET_ROWS
        if (alarm := self.detector.advance(stop)) is not None:
            if episode.is_brief([*self.outliers, alarm]):
                return Suspect(episode, self.detector.without_alarm(), [*self.outliers, alarm])
        elif self.detector.position < stop:
            return None
        elif not episode.hides_a_fault(self.detector) and (event := self.as_outlier()):
            log.settle(event)
            return Healthy(self.detector)
        return Fault(episode, episode.row, episode.row)

    def as_outlier(self) -> Event | None:
        return self.episode.as_outlier(self.outliers, self.detector)


@dataclasses.dataclass
class Fault:
    """A lasting fault, whose end is looked for by restarting the detector at later rows.

    If the detector cannot pass the log from some row on, whatever came before, the fault had not
    ended by that row. Only such rows may count against its modes.
    """

    episode: Episode
    # The last row at which the fault is known to have gone on, and the last restart.
    proved: int
    tried: int

    def step(self, log: "EventLog") -> "State | None":
        episode = self.episode
        start = episode.next_restart(self.proved, self.tried)
        if start >= episode.before.rows.end:
            return None
        probe = episode.before.restarted(start, as_probe=True)
        return Recovering(episode, self.proved, start, probe, episode.fork())


@dataclasses.dataclass
class Recovering(Fault):
    """The detector has been restarted as a `probe`. Does it go on passing the rows?"""

    probe: Detector
    # The fault as if it had lasted through the probe's rows.
    going_on: Episode
    stretches: int = 1

    def step(self, log: "EventLog") -> "State | None":
        episode = self.episode
        stop = self.tried + self.stretches * episode.recovery_rows
        if self.probe.advance(stop) is not None:
            proved = episode.proved_by(self.probe)
            episode.extend(proved + 1)
            return Fault(episode, proved, self.tried)
        if self.probe.position < stop:
            return None
        if episode.is_blind(self.probe):
            return self._without_an_answer(log)
        self.going_on.extend(stop)
        others = self.going_on.event().consistent
        if others and self.stretches < _PATIENCE:
            return dataclasses.replace(self, stretches=self.stretches + 1)
        return self._recovered(log, others)

    def _without_an_answer(self, log: "EventLog") -> "State":
        """Try further on. In the end, leave the fault as it is known, and watch afresh."""
        if self.tried - self.proved <= _MOST_UNWATCHED:
            return Fault(self.episode, self.proved, self.tried)
        log.settle(self.episode.event())
        log.given_up.append((self.proved + 1, self.tried))
        return Healthy(self.episode.before.restarted(self.tried))

    def _recovered(self, log: "EventLog", others: tuple[str, ...]) -> "State":
        episode = self.episode

        def passes_from(row: int) -> bool:
            probe = episode.before.restarted(row, as_probe=True)
            return probe.advance(self.tried + episode.recovery_rows) is None

        end = bisect.bisect_left(range(self.tried), True, self.proved + 1, key=passes_from)
        episode.extend(end)
        log.settle(episode.event())
        log.settle(Event(end, "recovery", (episode.healthy, *others), (), {}, (), True))
        return Healthy(episode.before.restarted(end))


State = Healthy | Suspect | Fault


class EventLog:
    """The events that one detector finds in a log. `resume` it whenever there are new rows."""

    def __init__(self, detector: D, episode_at: Callable[[D], Episode[D]]) -> None:
        self.state: State = Healthy(detector)
        self.episode_at: Callable[..., Episode] = episode_at
        self.settled: tuple[Event, ...] = ()
        # The stretches of faults that were left because no restart could say whether they went on.
        self.given_up: list[tuple[int, int]] = []

    def resume(self) -> None:
        """Take in the new rows."""
        while (state := self.state.step(self)) is not None:
            self.state = state

    def settle(self, event: Event) -> None:
        """Record an event that later rows cannot change."""
        self.settled += (event._updated(settled=True),)

    @property
    def events(self) -> tuple[Event, ...]:
        """The settled events, and the one under way as it is known so far."""
        if isinstance(self.state, Healthy):
            return self.settled
        outlier = self.state.as_outlier() if isinstance(self.state, Suspect) else None
        return (*self.settled, outlier or self.state.episode.event())

    @property
    def unwatched(self) -> list[tuple[int, int]]:
        """The stretches after a fault in which the bounds of its restarts have said nothing."""
        state = self.state
        if isinstance(state, Fault) and (
            state.episode.is_blind(state.probe)
            if isinstance(state, Recovering)
            else state.tried > state.proved
        ):
            return [*self.given_up, (state.proved + 1, state.episode.before.rows.end - 1)]
        return self.given_up
