"""Follows a log by a plant's model: the modes that are left, the events, and the next input."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zonojax.core.control.refusals import Start, check_starts
from zonojax.core.diagnosis.inputs import AAFDInput, Choice, InputSequence, StudyInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.narrowing import Narrower
from zonojax.core.diagnosis.problem import ENDLESS, Problem
from zonojax.core.gains.steady_state import enough_generators
from zonojax.core.systems.dynamics import continuous_sample_time
from zonojax.core.systems.instant import StepUncertainty
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model
from zonojax.core.systems.parameters import tolerances_of
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.logs.monitoring.bank_runner import CHUNK_ROWS, Band, Programs, RunningBank
from zonojax.logs.monitoring.events import EventLog
from zonojax.logs.monitoring.fault_size import Sizer
from zonojax.logs.monitoring.healthy_mode import ModelDetector, Setup
from zonojax.logs.monitoring.lasting_fault import ModelEpisode
from zonojax.logs.monitoring.parameter_ranges import logged_ranges
from zonojax.logs.monitoring.promise import OTHER_INPUT, Lapses
from zonojax.logs.monitoring.recent_rows import RecentRows
from zonojax.logs.monitoring.takeover import takeover_bank
from zonojax.logs.monitoring.unwatched import UnwatchedRows
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box
from zonojax.logs.reading.slow_sensors import check_not_held
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime.devices import sequentially
from zonojax.studies.trials.study import MethodLike

_RETEST_ROWS = 32
# With the input given, these rules have nothing to say: they have no memory or advice.
_PLAIN_RULES = [rule.__call__ for rule in (StudyInput, AAFDInput, InputSequence)]


def watched_problem(
    plant: Plant, modes: Sequence[Mode], max_generators: int | None = None, **more: Any
) -> Problem:
    """The problem of a plant that is watched with no end, or the error if it is too large."""
    size = max(max_generators or 0, enough_generators(Model.of(plant, modes[0])))
    return Problem.of(
        plant, modes, steps=ENDLESS, max_generators=size, late_onset=True, simulated=False, **more
    )


def default_method(plant: Plant) -> str:
    """The name of the method for a log. Only a window uses that tolerances stay constant."""
    return "window" if plant.steady and tolerances_of(plant, Mode("healthy")) else "two-speed"


class ModelMonitor:
    """All of a `Monitor` that needs a model. `loop` is its controller and limits."""

    def __init__(
        self,
        plant: Plant,
        modes: Sequence[Mode],
        method: MethodLike,
        max_generators: int | None,
        unevenness: float,
        **loop: Any,
    ) -> None:
        problem = watched_problem(plant, modes, max_generators, unevenness=unevenness, **loop)
        with sequentially():
            method = method if isinstance(method, Method) else method(problem)
        if not method.is_certain:
            raise InputError(
                "this method is statistical, and its risk holds only for a trial of a study. "
                "Watch a plant with a guaranteed one, such as two-speed or window."
            )
        if problem.loop is not None:
            start = Start(problem.loop, problem.models, problem.names)
            check_starts([start], "float64", method.filter)
        model = problem.model(0)
        initial = Box.around(problem.initial_set)
        sizer = Sizer(plant, modes, model, unevenness > 0)
        steady = frozenset(mode.name for mode in modes if mode.steady)
        narrower = None if model.tolerances is None else Narrower(problem, plant, modes)
        self.setup = Setup(problem.names, model, plant.means, initial, sizer, steady, narrower)
        self.names = problem.names
        self._step_doubt = unevenness * continuous_sample_time(plant)
        _, inputs, outputs = plant.sizes
        parameters = None if plant.scheduling is None else np.array([plant.scheduling.lower])
        example = Samples(np.zeros((1, outputs)), np.zeros((1, inputs)), parameters)
        self._has_plain_inputs = type(method.input_rule).__call__ in _PLAIN_RULES
        self.programs = Programs(takeover_bank(problem, method), self._with_doubts(example))
        self._lapses = Lapses(problem, method.filter, plant.scheduling)
        bank = RunningBank(self.programs, None, Choice(example.inputs[0]))  # type: ignore[arg-type]
        # From its first alarm on, this detector only follows the modes, and forks find the events.
        self._detector = ModelDetector(
            self.setup, RecentRows(), UnwatchedRows(plant), [], bank, initial
        )
        self._log = EventLog(self._detector, ModelEpisode)
        self._not_from_start: set[str] = set()

    def verdict(self, whole: Samples | None = None) -> Verdict:
        """The verdict on the samples so far. Given all of those, its ranges can draw on all."""
        detector = self._detector
        if detector.position == 0:
            verdict = Verdict(0, None, self.names, (), 0.0, np.array(detector.bank.choice.input))
        else:
            verdict = detector.verdict()
        verdict.events = events = self._log.events
        refuted = set() if events else self._not_from_start
        if self.setup.steady and events and events[0].kind == "fault":
            refuted = set(self.setup.steady.difference(events[0].consistent))
        if events or refuted:
            later = () if events else (*verdict.unseen, *refuted.intersection(verdict.consistent))
            verdict.unseen = tuple(name for name in self.names if name in later)
            verdict.consistent = tuple(name for name in verdict.consistent if name not in refuted)
            verdict.unsure = tuple(name for name in verdict.unsure if name not in refuted)
        verdict.unwatched = detector.unwatched.stretches(self._log.unwatched)
        verdict.lapsed = self._lapses.sentences
        if (narrower := self.setup.narrower) is not None:
            whole = whole and self._with_doubts(whole)
            verdict.ranges = logged_ranges(narrower, self._log.state, verdict, whole)
        return verdict

    def update(self, sample: Samples, proposes: bool, probe: bool) -> Verdict:
        """Take in a live plant's sample. If it `proposes`, that replaces the sample's input."""
        if proposes and not self.programs.can_propose:
            raise InputError(
                "give the input. Proposing one takes an input set or a controller, and a plant "
                "with no feedthrough D."
            )
        if proposes and not probe and self.programs.bank.problem.loop is None:
            raise InputError("without a controller or limits, give the input in place of a probe.")
        self.programs.is_live = True
        self._take_in(sample)
        detector = self._detector
        detector.bands.clear()
        row = detector.position - 1
        given = sample.inputs[0]
        if not proposes and self._lapses.asks_for_its_inputs:
            safe = (detector.bank.propose(probes).input for probes in (False, True))
            if not any(self._lapses.is_same_input(given, np.asarray(one)) for one in safe):
                self._lapses.note(OTHER_INPUT, row)
        if proposes or (self.programs.can_propose and not self._has_plain_inputs):
            choice = detector.bank.propose(probe)
            detector.bank.adopt(choice if proposes else choice._replace(input=given))
            detector.rows.between(row, row + 1).inputs[0] = detector.bank.choice.input
        return self._noting_lapses()

    def _noting_lapses(self) -> Verdict:
        """The verdict, with any lapse that follows from how the modes stand."""
        verdict = self.verdict()
        if not self._lapses.has_limits:
            return verdict
        if not verdict.consistent:
            self._lapses.note("no mode explains the samples", verdict.rows - 1)
        if self._detector.bank.unsure.any() or not np.isfinite(verdict.input).all():
            self._lapses.note("the numbers broke down", verdict.rows - 1)
        verdict.lapsed = self._lapses.sentences
        return verdict

    def run(self, samples: Samples, report: Callable[[int], object]) -> Band:
        """Take in the samples of a log, and return the first mode's bounds at each."""
        bank = self.programs.bank
        with sequentially():
            if bank.method.input_rule.init(bank.problem) is not None:
                raise InputError(
                    "this method designs its own inputs, so it cannot read a log. Use another."
                )
        self.programs.is_live = False
        offset = self._detector.position
        count, outputs = samples.outputs.shape
        ruled_out = []
        for first in range(0, count, CHUNK_ROWS):
            ruled_out += self._take_in(take(samples, slice(first, first + CHUNK_ROWS)))
            report(min(CHUNK_ROWS, count - first))
        # A row gets the first band that a detector has given, or else that of the mode ruled out.
        bands = [*ruled_out, *reversed(self._detector.bands)]
        self._detector.bands.clear()
        whole = Band(np.empty((count, outputs)), np.empty((count, outputs)), np.empty(count))
        for first, band in bands:
            rows = first - offset + np.arange(len(band.margin))
            for column, values in zip(whole, band):
                column[rows[rows >= 0]] = values[rows >= 0]
        whole.lower[np.isnan(samples.outputs)] = whole.upper[np.isnan(samples.outputs)] = np.nan
        self._lapses.note(OTHER_INPUT, offset)
        self._noting_lapses()
        return whole

    def _take_in(self, samples: Samples) -> list[tuple[int, Band]]:
        """Returns the first mode's band in the rows after its first alarm, with its first row."""
        detector = self._detector
        rows = detector.rows
        if (read_every := self.setup.sizer.plant.read_every) is not None:
            last = [rows.between(rows.end - 1, rows.end).outputs] if rows.end else []
            check_not_held(np.vstack([*last, samples.outputs]), read_every)
        self._lapses.look_at(rows.end, samples.outputs, samples.parameters)
        samples = self._with_doubts(samples)
        rows.append(samples)
        may_be_quiet = self.programs.is_live and not self._log.events
        if not (may_be_quiet and detector.pass_quiet_row(samples)):
            self._log.resume()
        if detector.position == rows.end:
            self._test_from_start(len(samples.outputs))
        elif detector.position == 0 or detector.bank.alarm_step is None:
            detector.pass_alarm()
        first = detector.position
        return [(first, detector.follow(rows.end))] if first < rows.end else []

    def _with_doubts(self, samples: Samples) -> Samples:
        """The samples, with the plant's unevenness unless they say what is open about each step."""
        if samples.doubts is not None or not self._step_doubt:
            return samples
        none = np.zeros(len(samples.outputs))
        doubts = StepUncertainty(0 * samples.inputs, none, none + self._step_doubt, none)  # type: ignore[arg-type]
        return samples._replace(doubts=doubts)

    def _test_from_start(self, new_rows: int) -> None:
        """Rule out that steady modes were there all along, by the first rows."""
        sizer = self.setup.sizer
        rows = self._detector.rows
        left = self.setup.steady.intersection(sizer.stated) - self._not_from_start
        is_due = new_rows > 1 or rows.end % _RETEST_ROWS == 0
        if left and is_due and rows.end - new_rows < sizer.span:
            ranges = {name: sizer.stated[name] for name in left}
            sizings = sizer.size(rows.between(0, sizer.span), self.setup.initial, 0, ranges)
            self._not_from_start |= {name for name in left if sizings[name] is None}
