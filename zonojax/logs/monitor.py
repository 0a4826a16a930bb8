"""Diagnosis of a real plant, from a log or one sample at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zonojax.diagnosis.bank import Method, Reading
from zonojax.diagnosis.problem import ENDLESS, Problem
from zonojax.errors import InputError
from zonojax.gains.steady import enough_generators
from zonojax.kernels.devices import sequentially
from zonojax.logs.log import as_samples
from zonojax.logs.stream import Band, Stream
from zonojax.logs.takeover import Takeovers
from zonojax.logs.verdict import Verdict
from zonojax.observers.two_speed import TwoSpeedObserver
from zonojax.systems.model import Model
from zonojax.systems.plant import Mode, Plant


def _two_speeds(problem: Problem) -> Method:
    return Method(TwoSpeedObserver.of([problem.model(mode) for mode in range(len(problem.names))]))


class Monitor:
    """Watches a plant, one sample at a time, for a fault that may start at any sample.

    Each fault mode has two observers: one for the mode from the start, and one for a takeover from
    the first mode at any row.

    Args:
        plant, modes: the plant, and its modes with the healthy one first.
        method: a `Method`, or a function from a `Problem` to one. By default the Kalman
            filter beside an observer with a low gain, which sees small lasting faults.
        max_generators: a lower limit; the monitor keeps enough to lose next to nothing.
        unevenness: for a sampled plant, the largest share by which a log's steps are off.
    """

    def __init__(
        self,
        plant: Plant,
        modes: Sequence[Mode] = (Mode("healthy"),),
        method: Method | Callable[[Problem], Method] = _two_speeds,
        max_generators: int | None = None,
        *,
        unevenness: float = 0,
    ) -> None:
        size = max(max_generators or 0, enough_generators(Model.of(plant, modes[0])))
        single = Problem.of(
            plant, modes, steps=ENDLESS, max_generators=size, late_onset=True, unevenness=unevenness
        )
        self.names, self._takeovers = single.names, Takeovers(single)
        with sequentially():
            method = method if isinstance(method, Method) else method(single)
        self._stream = Stream(self._takeovers.bank(method))
        self._sizes, self._scheduling, self._margin = plant.sizes, plant.scheduling, 0.0

    @property
    def verdict(self) -> Verdict:
        """The verdict on the samples so far."""
        state, applied = self._stream.state, np.asarray(self._stream.choice.input)
        if state is None:
            return Verdict(0, None, self.names, (), 0.0, applied)
        return self._takeovers.verdict(state, self._margin, applied)

    def update(self, output: Any, input: Any = None, parameters: Any = None) -> Verdict:
        """Take in one sample. A NaN or None in `output` is a missing measurement.

        `input` is what is applied from this sample on. If it is left out, the monitor proposes
        one from the plant's input set: apply the verdict's `input`.
        """
        stream, bank = self._stream, self._stream.bank
        input = np.zeros(0) if input is None and self._sizes[1] == 0 else input
        if input is None and (bank.has_feedthrough or bank.problem.input_set is None):
            raise InputError(
                "give the input. Proposing one takes a plant with an input set and no D."
            )
        given = np.zeros(self._sizes[1]) if input is None else input
        rows = (np.array(output, float), given, parameters)
        self._take_in(*(None if row is None else np.ravel(row)[None] for row in rows))
        can_propose = input is None or not bank.has_feedthrough
        if bank.problem.input_set is not None and can_propose and stream.state is not None:
            choice = stream.propose(self._takeovers.counted(stream.state))
            stream.choice = choice if input is None else choice._replace(input=stream.choice.input)
        return self.verdict

    def run(
        self, outputs: Any, inputs: Any = None, parameters: Any = None, doubts: Any = None
    ) -> Band:
        """Take in many samples, one a row, and return the first mode's bounds at each.

        `doubts` is what `diagnose` has found a log to leave open about each step.
        """
        with sequentially():
            bank = self._stream.bank
            designs_inputs = bank.method.input_rule.init(bank.problem) is not None
        if designs_inputs:
            raise InputError(
                "this method designs its own inputs, so it cannot read a log. Use another."
            )
        return self._take_in(outputs, inputs, parameters, doubts)

    def _take_in(self, outputs: Any, inputs: Any, parameters: Any, doubts: Any = None) -> Band:
        _, input_count, output_count = self._sizes
        outputs = as_samples(outputs, "outputs", output_count, None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", input_count, len(outputs))
        if self._scheduling is None:
            parameters = None
        else:
            count = len(self._scheduling.lower)
            parameters = as_samples(parameters, "parameters", count, len(outputs))
        measured, first_row = ~np.isnan(outputs), self.verdict.rows
        readings = Reading(np.nan_to_num(outputs), measured, parameters, doubts)  # type: ignore[arg-type]
        lower, upper, margin = self._stream.take_in(readings, inputs)
        alarm = self.verdict.alarm_row
        until = None if alarm is None else max(0, alarm + 1 - first_row)
        self._margin = float(np.fmax.reduce(margin[:until], initial=self._margin))
        return Band(np.where(measured, lower, np.nan), np.where(measured, upper, np.nan), margin)  # type: ignore[arg-type]
