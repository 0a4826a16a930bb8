"""A model's alarm as a lasting fault: the modes that explain it, and their sizes."""

import copy
from typing import Self

import jax
import numpy as np

from zonojax.logs.monitoring.events import MOST_OUTLIERS, QUIET_ROWS, Episode
from zonojax.logs.monitoring.fault_size import Sizing
from zonojax.logs.monitoring.healthy_mode import ModelDetector
from zonojax.logs.monitoring.unwatched import RECENT_ROWS
from zonojax.logs.monitoring.verdict import Deferred, Event

Sizings = dict[str, Sizing | None]
# A nonlinear restart says nothing while its bounds are this many times those before the alarm.
_STILL_WIDE = 5
# An output stays out if this share of its jump is still there after the rows that are set aside.
_STAYS_OUT = 0.75


class ModelEpisode(Episode[ModelDetector]):
    """The modes that may have taken over by an alarm, tested on the rows that it is extended to.

    Sizing takes as long as hundreds of rows, so it waits until its result is read.
    """

    def __init__(self, before: ModelDetector) -> None:
        setup = before.setup
        self.before = before.fork()
        self.row = before.position
        self.healthy = setup.names[0]
        longest_mean = setup.means.lengths[-1] if setup.means else 0
        self.recovery_rows = QUIET_ROWS + max(QUIET_ROWS, longest_mean)
        self._bank = before.fork()
        self._bank.pass_alarm()
        # The sizings from the stretches before the one that begins at `_begin`; none at first.
        self._begin = max(before.start, self.row - setup.sizer.span // 2)
        self._earlier: Deferred[Sizings] | None = None
        self._event: Event | None = None
        # The fault as it would have to explain the rows that are being tried as outliers.
        self._rival: ModelEpisode | None = None

    @property
    def follower(self) -> ModelDetector:
        """The observers, after the rows that the fault has been extended to."""
        return self._bank

    def fork(self) -> Self:
        other = copy.copy(self)
        other._bank = self._bank.fork()
        other._rival = None
        return other

    def extend(self, stop: int) -> None:
        span = self.before.setup.sizer.span
        if stop > self._bank.position:
            self._bank.follow(stop)
            self._event = None
        while stop > self._begin + span:
            self._earlier = self._sizings(self._begin + span)
            self._begin += span * 3 // 4

    def _sizings(self, stop: int) -> Deferred[Sizings]:
        """Each mode's sizing on the rows up to `stop`. Only a steady one's goes on narrowing."""
        setup = self.before.setup
        left = self._bank.verdict().consistent
        ranges = {name: own for name, own in setup.sizer.stated.items() if name in left}
        earlier: Sizings = {}
        if self._earlier is not None:
            if setup.steady.isdisjoint(ranges):
                return self._earlier
            earlier = self._earlier.value
            going = {name: earlier.get(name) for name in ranges if name in setup.steady}
            ranges = {name: found.ranges for name, found in going.items() if found}
        if not ranges:
            return Deferred(lambda: earlier)
        begin = self._begin
        start = self.before.start
        latest = self.row - begin if self._earlier is None else 0
        samples = jax.tree.map(np.copy, self._bank.samples(begin, stop))
        box = self._bank.any_state(begin)

        def size() -> Sizings:
            sizings = setup.sizer.size(samples, box, latest, ranges)
            for name, found in sizings.items():
                if found is not None:
                    # The first row's state is free, so an onset there stands for all before it.
                    first, last = found.began
                    began = (begin + first if first else start, begin + last)
                    sizings[name] = found._replace(began=getattr(earlier.get(name), "began", began))
            return earlier | sizings

        return Deferred(size)

    def event(self) -> Event:
        if self._event is None:
            verdict = self._bank.verdict()
            sizings = self._sizings(self._bank.position)
            steady = self.before.setup.steady

            def kept(names: tuple[str, ...]) -> tuple[str, ...]:
                """A steady mode is ruled out if no one size fits."""
                return tuple(n for n in names if n not in steady or sizings.value.get(n, True))

            def sizes() -> dict[str, Sizing]:
                return {n: found for n in verdict.consistent if (found := sizings.value.get(n))}

            self._event = Event(self.row, "fault", (), (), {}, (), False)._updated(
                consistent=Deferred(lambda: kept(verdict.consistent)),
                unsure=Deferred(lambda: kept(verdict.unsure)),
                sizes=Deferred(sizes),
            )
        return self._event

    def is_brief(self, outliers: list[int]) -> bool:
        return len(outliers) <= MOST_OUTLIERS

    def as_outlier(self, outliers: list[int], after: ModelDetector) -> Event | None:
        if after.position <= outliers[-1] + 1:
            return None
        self._rival = self._rival or self.fork()
        self._rival.extend(after.position)
        fault = self._rival.event()
        healthy = self.healthy
        return Event(self.row, "outlier", (), (), {}, tuple(outliers), False)._updated(
            consistent=Deferred(lambda: (healthy, *fault.consistent)),
            unsure=Deferred(lambda: fault.unsure),
        )

    def hides_a_fault(self, after: ModelDetector) -> bool:
        """Missing rows widen the bounds, which may then take in a lasting step or a drift.

        So may a restart after a breakdown.
        """
        before = self.before
        jump = before.jump
        stays_out = after.error_after_blank * np.sign(jump) > _STAYS_OUT * np.abs(jump)
        has_restarted = after.revival != before.revival
        return has_restarted or bool(np.any(stays_out)) or before.means_stay_out(QUIET_ROWS)

    def next_restart(self, proved: int, tried: int) -> int:
        return tried + min(QUIET_ROWS, 1 + (tried - self.row) // 2)

    def proved_by(self, probe: ModelDetector) -> int:
        return probe.start

    def is_blind(self, probe: ModelDetector) -> bool:
        # A mode whose numbers have broken down at some row says nothing.
        has_broken = bool(probe.bank.unsure[0])
        if has_broken or probe.position < probe.start + RECENT_ROWS:
            return has_broken
        # A wide set around a kink or a root can stay wide for good.
        is_nonlinear = probe.setup.model.maps is not None
        if is_nonlinear and np.any(probe.widths > _STILL_WIDE * self.before.widths):
            return True
        recent = probe.rows.between(probe.position - RECENT_ROWS, probe.position).outputs
        return probe.unwatched.are_too_wide(probe.widths, recent)
