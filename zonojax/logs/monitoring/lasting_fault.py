"""One lasting fault, from its alarm on: the modes that explain it, and their sizes."""

import copy

from zonojax.logs.monitoring.fault_size import Sizer, Sizing
from zonojax.logs.monitoring.healthy_mode import Watch
from zonojax.logs.monitoring.takeover import Takeovers
from zonojax.logs.monitoring.verdict import Event

Sizings = dict[str, Sizing | None]


class Episode:
    """The modes that may have taken over by an alarm, tested on the rows that it is extended to."""

    def __init__(self, before_alarm: Watch, takeovers: Takeovers, sizer: Sizer) -> None:
        self._watch, self._takeovers, self._sizer = before_alarm.fork(), takeovers, sizer
        self.row = before_alarm.position
        self._watch.pass_alarm()
        # The sizings from the stretches before the one that begins at `_begin`; none at first.
        self._begin = max(before_alarm.start, self.row - sizer.span // 2)
        self._earlier: Sizings | None = None
        self._event: Event | None = None

    def fork(self) -> "Episode":
        """An episode that goes on from here by itself."""
        other = copy.copy(self)
        other._watch = self._watch.fork()
        return other

    def extend(self, stop: int) -> None:
        """Take it that the fault lasts through the rows up to `stop`."""
        if stop > self._watch.position:
            self._watch.follow(stop)
            self._event = None
        while stop > self._begin + self._sizer.span:
            self._earlier = self._sizings(self._begin + self._sizer.span)
            self._begin += self._sizer.span * 3 // 4

    def _sizings(self, stop: int) -> Sizings:
        watch, sizer, begin, earlier = self._watch, self._sizer, self._begin, self._earlier
        left = self._takeovers.verdict(watch.stream).consistent
        ranges = {name: own for name, own in sizer.stated.items() if name in left}
        if earlier is not None:
            going = {name: found for name, found in earlier.items() if sizer.modes[name].steady}
            ranges = {name: found.ranges for name, found in going.items() if found and name in left}
        if not ranges:
            return earlier or {}
        samples = watch.rows.between(begin, stop, watch.blanked)
        latest = self.row - begin if earlier is None else 0
        sizings = sizer.size(samples, watch.any_state(begin), latest, ranges)
        for name, found in sizings.items():
            if found is not None:
                # The state at the first row is free, so an onset there stands for all before it.
                first, last = found.began
                began = (begin + first if first else watch.start, begin + last)
                sizings[name] = found._replace(
                    began=getattr((earlier or {}).get(name), "began", began)
                )
        return (earlier or {}) | sizings

    def event(self) -> Event:
        """The fault as it is known so far."""
        if self._event is None:
            verdict = self._takeovers.verdict(self._watch.stream)
            sizings = self._sizings(self._watch.position)
            refuted = [n for n, s in sizings.items() if s is None and self._sizer.modes[n].steady]
            consistent = tuple(name for name in verdict.consistent if name not in refuted)
            sized = {name: found for name in consistent if (found := sizings.get(name))}
            unsure = tuple(name for name in verdict.unsure if name in consistent)
            self._event = Event(self.row, "fault", consistent, unsure, sized, (), False)
        return self._event
