"""The ranges that a log leaves for the unknown constants of the modes that are left."""

import copy
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from zonojax.core.diagnosis.narrowing import Data, Ends, Narrower, Ranges
from zonojax.core.diagnosis.reading import Reading
from zonojax.core.diagnosis.window import Window
from zonojax.logs.monitoring.events import QUIET_ROWS, Healthy, State, Suspect
from zonojax.logs.monitoring.healthy_mode import ModelDetector
from zonojax.logs.monitoring.recent_rows import RecentRows
from zonojax.logs.monitoring.verdict import Deferred, Verdict
from zonojax.logs.reading.log import Samples
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.sets.zonotope import Zonotope

ByMode = dict[str, Ranges | None]


class LoggedRanges(Mapping[str, Ranges | None]):
    """Each mode's ranges, worked out when they are first read. They rest on the `rows`."""

    def __init__(self, compute: Callable[[], ByMode], rows: tuple[int, int]) -> None:
        self._found = Deferred(compute)
        self.rows = rows

    def __getitem__(self, mode: str) -> Ranges | None:
        return self._found.value[mode]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found.value)

    def __len__(self) -> int:
        return len(self._found.value)

    def __repr__(self) -> str:
        return repr(self._found.value)


def _running_box(detector: ModelDetector, mode: str) -> Ends | None:
    """What a window has learned of θ. For a fault, that of the observer which follows its cover."""
    setup = detector.setup
    window = detector.bank.state.tests
    if not isinstance(window, Window) or window.learned is None:
        return None
    index = setup.names.index(mode)
    bounds = take(window.learned.bounds, index and index + len(setup.names) - 1)
    ends = np.array([bounds.center - bounds.spread, bounds.center + bounds.spread])
    return ends[:, setup.model.sizes[0] :] + np.finfo(float).eps * np.array([[-4], [4]])


def _data(
    detector: ModelDetector, initial_set: Zonotope, begin: int, alarm: int, outliers: list[int]
) -> Data:
    """The rows from `begin` up to the detector's, as far as they are kept."""
    rows = detector.rows
    # The box for a row's state needs the inputs that are then on their way.
    first = max(begin, rows.first and rows.first + detector.setup.model.lag)
    first = min(first, detector.position - 1)
    samples = rows.between(first, detector.position).without(row - first for row in outliers)
    readings = Reading(samples.outputs, ~np.isnan(samples.outputs), *samples[2:])  # type: ignore[arg-type]

    def state_at(row: int) -> Zonotope:
        center, radius = detector.any_state(first + row)
        return Zonotope(center, np.diag(radius))

    start = state_at(0) if first else initial_set
    return Data(readings, samples.inputs, alarm - first, start, state_at)


def logged_ranges(
    narrower: Narrower, state: State, verdict: Verdict, whole: Samples | None
) -> Mapping[str, Ranges | None]:
    """The ranges of the modes that are left at the end, from the `whole` log or its kept rows.

    A fault may begin before its alarm, and may have ended in rows that it is not proved to last
    through. So its mode follows its cover up to the alarm, and those last rows are left out.
    """
    last = verdict.events[-1] if verdict.events else None
    detector: ModelDetector
    if isinstance(state, Healthy) or (isinstance(state, Suspect) and last and last.kind != "fault"):
        detector = state.detector  # type: ignore[assignment]
        alarm = detector.position
    else:
        detector = state.episode.follower  # type: ignore[attr-defined]
        alarm = state.episode.row
    # These copies stay as they are while the monitor goes on.
    detector = detector.fork()
    detector.rows = copy.copy(detector.rows) if whole is None else RecentRows()
    if whole is not None:
        detector.rows.append(whole)
    # A recovery may be dated some rows before the fault has really ended.
    begin = detector.start and detector.start + QUIET_ROWS
    if begin >= detector.position:
        return {}
    left = (*verdict.consistent, *verdict.unseen)
    events = verdict.events

    def compute() -> ByMode:
        outliers = [row for event in events for row in event.outliers]
        data = _data(detector, narrower.problem.initial_set, begin, alarm, outliers)
        modes = [one for one in narrower.unknowns if one in (last.consistent if last else left)]
        known = {mode: None if begin else _running_box(detector, mode) for mode in modes}
        return {mode: narrower.ranges(mode, data, known[mode]) for mode in modes}

    return LoggedRanges(compute, (begin, detector.position - 1))
