"""Diagnosis of a real plant, from a log or one sample at a time."""

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from zonojax.core.control.refusals import Start, check_starts
from zonojax.core.diagnosis.bank import Method
from zonojax.core.diagnosis.inputs import AAFDInput, InputSequence, StudyInput
from zonojax.core.diagnosis.probing import Probing
from zonojax.core.diagnosis.problem import ENDLESS, Problem
from zonojax.core.gains.steady_state import enough_generators
from zonojax.core.observers.two_speed import TwoSpeedObserver
from zonojax.core.systems.combining import with_combinations
from zonojax.core.systems.dynamics import continuous_sample_time
from zonojax.core.systems.instant import StepUncertainty
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Mode, Plant
from zonojax.errors import InputError
from zonojax.logs.monitoring.bank_runner import CHUNK_ROWS, Band, Stream
from zonojax.logs.monitoring.events import Chronicle
from zonojax.logs.monitoring.fault_size import Sizer
from zonojax.logs.monitoring.healthy_mode import Watch
from zonojax.logs.monitoring.promise import OTHER_INPUT, Promise
from zonojax.logs.monitoring.recent_rows import Rows
from zonojax.logs.monitoring.takeover import Takeovers
from zonojax.logs.monitoring.timing import coverable_unevenness
from zonojax.logs.monitoring.unwatched import Blindness
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Samples, as_numbers, as_samples
from zonojax.logs.reading.prediction import Box
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime.devices import sequentially

_RETEST_ROWS = 32


def _two_speeds(problem: Problem) -> Method:
    observer = TwoSpeedObserver.of([problem.model(mode) for mode in range(len(problem.names))])
    if problem.loop is None or problem.input_set is None:
        return Method(observer)
    return Method(observer, Probing.of(problem))


def watched_problem(
    plant: Plant, modes: Sequence[Mode], max_generators: int | None = None, **more: Any
) -> Problem:
    """The problem of a plant that is watched with no end, or the error if it is too large."""
    size = max(max_generators or 0, enough_generators(Model.of(plant, modes[0])))
    return Problem.of(plant, modes, steps=ENDLESS, max_generators=size, late_onset=True, **more)


class Monitor:
    """Watches a plant, one sample at a time, for a fault that may start at any sample.

    Each fault mode has two observers: one for the mode from the start, and one for a takeover from
    the first mode at any row. After an alarm it carries on, and its verdicts list `events`.

    Args:
        plant, modes: the plant, and its modes with the healthy one first.
        method: a `Method`, or a function from a `Problem` to one. By default the Kalman
            filter beside an observer with a low gain, which sees small lasting faults.
        max_generators: a lower limit; the monitor keeps enough to lose next to nothing.
        unevenness: for a continuous plant, the largest share by which a step may be off.
        controller, limits: as for a `Study`. `update` then proposes the controller's input with a
            safe probe, by default that of `Probing`. The verdict's `lapsed` says if anything
            has voided the promise on the limits.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> monitor = zj.Monitor(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])])
        >>> for output in (0.0, 1.0, 1.0):  # A healthy plant would give 1.5 at the end.
        ...     verdict = monitor.update(output, input=1.0)
        >>> verdict.alarm_row, verdict.consistent
        (2, ('weak',))
    """

    def __init__(
        self,
        plant: Plant,
        modes: Sequence[Mode] = (Mode("healthy"),),
        method: Method | Callable[[Problem], Method] = _two_speeds,
        max_generators: int | None = None,
        *,
        unevenness: float = 0,
        controller: Any = None,
        limits: Any = None,
    ) -> None:
        if isinstance(method, str):
            raise InputError(f"method is {method!r}. Give a Method, or a function that makes one.")
        modes = with_combinations(plant, modes)
        if unevenness and not coverable_unevenness(unevenness, plant, modes):
            warnings.warn(
                "this plant cannot allow for that unevenness, so its steps are taken as even.",
                stacklevel=2,
            )
        if unevenness and limits is not None:
            raise InputError("limits cannot be promised with uneven steps. Leave one of them out.")
        self._step_doubt = unevenness * continuous_sample_time(plant)
        single = watched_problem(
            plant,
            modes,
            max_generators,
            unevenness=unevenness,
            controller=controller,
            limits=limits,
        )
        self.names, self._takeovers = single.names, Takeovers(single)
        with sequentially():
            method = method if isinstance(method, Method) else method(single)
        if not method.is_certain:
            raise InputError(
                "this method is statistical, and its risk holds only for a trial of a study. "
                "Watch a plant with a guaranteed one, such as two-speed or window."
            )
        if single.loop is not None:
            check_starts(
                [Start(single.loop, single.models, single.names)], "float64", method.filter
            )
        self._promise = Promise(single, method.filter, plant.scheduling)
        model, initial = single.model(0), plant.initial_set
        box = Box(np.asarray(initial.center), np.asarray(initial.radius))
        self._watch = Watch(Rows(), Stream(self._takeovers.bank(method)), model, plant.means, box)
        self._sizer = functools.cache(lambda: Sizer(plant, modes, model, unevenness > 0))
        self._initial, self._not_from_start = box, set[str]()
        self._steady = {mode.name for mode in modes if mode.steady}
        self._chronicle: Chronicle | None = None
        self._blindness = Blindness(plant)
        # With the input given, these rules have nothing to say: they have no memory or advice.
        plain = [kind.__call__ for kind in (StudyInput, AAFDInput, InputSequence)]
        self._has_plain_inputs = type(method.input_rule).__call__ in plain
        self._last_verdict: Verdict | None = None
        self._sizes, self._scheduling, self._margin = plant.sizes, plant.scheduling, 0.0

    @property
    def _stream(self) -> Stream:
        return self._watch.stream

    @property
    def verdict(self) -> Verdict:
        """The verdict on the samples so far."""
        state, applied = self._stream.state, np.array(self._stream.choice.input)
        if state is None:
            return Verdict(0, None, self.names, (), 0.0, applied, lapsed=self._promise.lapses)
        verdict = self._takeovers.verdict(self._stream, self._margin, applied)
        events, refuted = self._chronicle.events if self._chronicle else (), self._not_from_start
        if events:
            refuted = (
                self._steady - set(events[0].consistent) if events[0].kind == "fault" else set()
            )
        later = () if events else (*verdict.unseen, *refuted.intersection(verdict.consistent))
        consistent, unsure = (
            tuple(name for name in names if name not in refuted)
            for names in (verdict.consistent, verdict.unsure)
        )
        return verdict._replace(
            consistent=consistent,
            unsure=unsure,
            unseen=tuple(name for name in self.names if name in later),
            events=events,
            unwatched=self._blindness.stretches(
                self._chronicle.unwatched if self._chronicle else []
            ),
            lapsed=self._promise.lapses,
        )

    def update(
        self, output: Any, input: Any = None, parameters: Any = None, *, probe: bool = True
    ) -> Verdict:
        """Take in one sample. A NaN or None in `output` is a missing measurement.

        `input` is what is applied from this sample on. If it is left out, the monitor proposes
        one from the plant's input set: apply the verdict's `input`. In a closed loop that has a
        probe in it for as long as a fault could hide, unless `probe` is false.
        """
        bank, self._stream.is_live = self._stream.bank, True
        input = np.zeros(0) if input is None and self._sizes[1] == 0 else input
        has_feedthrough = bank.problem.models.D is not None
        has_choice = bank.problem.input_set is not None or bank.problem.loop is not None
        if input is None and (has_feedthrough or not has_choice):
            raise InputError(
                "give the input. Proposing one takes an input set or a controller, and a plant "
                "with no feedthrough D."
            )
        if not probe and input is None and bank.problem.loop is None:
            raise InputError("without a controller or limits, give the input in place of a probe.")
        given = np.zeros(self._sizes[1]) if input is None else input
        output, given = as_numbers(output, "output").ravel(), as_numbers(given, "input").ravel()
        is_plain = self._has_plain_inputs and self._scheduling is None and not self._step_doubt
        is_compared = input is not None and self._promise.asks_for_its_inputs
        is_short = input is not None and is_plain and not is_compared
        if is_short and self._took_quiet_row(output, given):
            return copy.copy(cast(Verdict, self._last_verdict))
        self._take_in(
            output[None], given[None], None if parameters is None else np.ravel(parameters)[None]
        )
        if is_compared and not self._is_safe(given):
            self._promise.note(OTHER_INPUT, self._watch.rows.end - 1)
        stream = self._stream
        can_propose = input is None or not (has_feedthrough or self._has_plain_inputs)
        if has_choice and can_propose and stream.state is not None:
            choice = stream.propose(bool(probe))
            stream.adopt(choice if input is None else choice._replace(input=stream.choice.input))
            self._watch.rows.apply(stream.choice.input)
        self._last_verdict = self._checked_verdict()
        return copy.copy(self._last_verdict)

    def _is_safe(self, input: np.ndarray) -> bool:
        """Whether this is what the monitor would now propose, with its probe or without."""
        stream = self._stream
        proposed = (np.asarray(stream.propose(probes).input) for probes in (False, True))
        return any(self._promise.is_same_input(input, safe) for safe in proposed)

    def _checked_verdict(self) -> Verdict:
        """The verdict, once the promise has been told how the modes stand."""
        verdict = self.verdict
        if not verdict.consistent:
            self._promise.note("no mode explains the samples", verdict.rows - 1)
        if self._stream.unsure.any() or not np.isfinite(verdict.input).all():
            self._promise.note("the numbers broke down", verdict.rows - 1)
        verdict.lapsed = self._promise.lapses
        return verdict

    def _took_quiet_row(self, output: np.ndarray, input: np.ndarray) -> bool:
        """The short way for a complete sample before any alarm. If False, nothing has changed."""
        fits = (len(input), len(output)) == self._sizes[1:]
        is_due = self._steady and (self._watch.position + 1) % _RETEST_ROWS == 0
        last = self._last_verdict
        if (
            last is None
            or last.events
            or is_due
            or not (fits and np.isfinite(output.sum() + input.sum()))
        ):
            return False
        if (band := self._watch.pass_quiet_row(output, input)) is None:
            return False
        self._blindness.look_at(last.rows, band, output[None])
        self._margin = float(np.fmax(self._margin, band.margin[0]))
        last.rows, last.margin, last.input = last.rows + 1, self._margin, input.copy()
        last.unwatched = self._blindness.stretches([])
        return True

    def run(
        self,
        outputs: Any,
        inputs: Any = None,
        parameters: Any = None,
        doubts: Any = None,
        report: Callable[[int], Any] = lambda _: None,
    ) -> Band:
        """Take in many samples, one a row, and return the first mode's bounds at each.

        `doubts` is what `diagnose` has found a log to leave open about each step. `report` is told
        how many samples each stretch has taken in.
        """
        with sequentially():
            bank = self._stream.bank
            designs_inputs = bank.method.input_rule.init(bank.problem) is not None
        if designs_inputs:
            raise InputError(
                "this method designs its own inputs, so it cannot read a log. Use another."
            )
        self._stream.is_live, self._last_verdict = False, None
        first_row = self._watch.rows.end
        band = self._take_in(outputs, inputs, parameters, doubts, report)
        if len(band.margin):
            self._promise.note(OTHER_INPUT, first_row)
            self._checked_verdict()
        return band

    def _take_in(
        self,
        outputs: Any,
        inputs: Any,
        parameters: Any,
        doubts: Any = None,
        report: Callable = lambda _: None,
    ) -> Band:
        _, input_count, output_count = self._sizes
        outputs = as_samples(outputs, "outputs", output_count, None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", input_count, len(outputs))
        if self._scheduling is None:
            parameters = None
        else:
            count = len(self._scheduling.lower)
            parameters = as_samples(parameters, "parameters", count, len(outputs))
        if doubts is None and self._step_doubt:
            none = np.zeros(len(outputs))
            doubts = StepUncertainty(np.zeros_like(inputs), none, none + self._step_doubt, none)  # type: ignore[arg-type]
        samples, offset = Samples(outputs, inputs, parameters, doubts), self._watch.position
        self._promise.look_at(offset, outputs, parameters)
        whole = [np.empty(outputs.shape), np.empty(outputs.shape), np.empty(len(outputs))]
        # After an alarm, the bounds of a first mode that has been restarted replace the old ones.
        final = np.zeros(len(outputs), bool)

        def record(first: int, band: Band, is_final: bool) -> None:
            rows = first - offset + np.arange(len(band.margin))
            free = (rows >= 0) & ~final[np.maximum(rows, 0)]
            for column, values in zip(whole, band):
                column[rows[free]] = values[free]
            final[rows[free]] = is_final
            if is_final:
                seen = self._watch.rows.between(first, first + len(rows))
                self._blindness.look_at(first, band, seen.outputs)

        for first in range(0, len(outputs), CHUNK_ROWS):
            chunk = (
                samples if len(outputs) == 1 else take(samples, slice(first, first + CHUNK_ROWS))
            )
            self._watch.rows.append(chunk)
            self._catch_up(record)
            if self._steady and self._chronicle is None:
                self._test_from_start(len(chunk.outputs))
            report(len(chunk.outputs))
        whole[0][np.isnan(outputs)] = whole[1][np.isnan(outputs)] = np.nan
        return Band(*whole)  # type: ignore[arg-type]

    def _test_from_start(self, new_rows: int) -> None:
        """Rule out that steady modes were there all along, by the first rows."""
        sizer, rows = self._sizer(), self._watch.rows
        if rows.end - new_rows < sizer.span and (new_rows > 1 or rows.end % _RETEST_ROWS == 0):
            left = self._steady.intersection(sizer.stated) - self._not_from_start
            ranges = {name: sizer.stated[name] for name in left}
            sizings = sizer.size(rows.between(0, sizer.span), self._initial, 0, ranges)
            self._not_from_start |= {name for name in left if sizings[name] is None}

    def _catch_up(self, record: Callable[[int, Band, bool], None]) -> None:
        watch, end = self._watch, self._watch.rows.end
        if self._chronicle is None:
            first = watch.position
            band, alarm = watch.advance(end)
            record(first, band, True)
            self._margin = float(np.fmax.reduce(band.margin, initial=self._margin))
            if alarm is None:
                return
            self._chronicle = Chronicle(watch, self._takeovers, self._sizer(), self._blindness)
            watch.pass_alarm()
        if watch.position < end:
            record(watch.position, watch.follow(end), False)
        for first, band in self._chronicle.resume():
            record(first, band, True)
