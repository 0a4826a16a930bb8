"""Diagnosis of a real plant, from a log or one sample at a time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Reading, judge
from zonojax.diagnosis.inputs import Choice
from zonojax.diagnosis.problem import ENDLESS, Problem
from zonojax.diagnosis.residual_tests import gauge_margin
from zonojax.errors import InputError
from zonojax.kernels import compiler
from zonojax.kernels.arithmetic import full_precision, in_precision, take
from zonojax.kernels.devices import sequentially
from zonojax.observers.base import output_residual
from zonojax.observers.steady import enough_generators
from zonojax.observers.two_speed import TwoSpeedObserver, quick_margin
from zonojax.sets.factored import Factored
from zonojax.systems.model import Model
from zonojax.systems.plant import Mode, Plant

_CHUNK_ROWS = 2048


class _Verdict(NamedTuple):
    rows: int
    alarm_row: int | None
    consistent: tuple[str, ...]
    unsure: tuple[str, ...]
    margin: float
    input: Float[np.ndarray, " inputs"]


class Verdict(_Verdict):
    """What the samples so far say.

    Attributes:
        rows: the number of samples.
        alarm_row: the first sample, from 0, that the first mode cannot explain, or None.
        consistent: with no alarm, the modes that explain every sample. After one, those that can
            by taking over from the first mode at some row. It may be empty.
        unsure: the consistent modes that are kept only because their numbers broke down.
        margin: the first mode's largest gauge up to the alarm, from below. Above 1 it is refuted.
        input: the input applied from the last sample on.
        unseen: with no alarm, the other modes that may have taken over without showing yet. It is
            no part of the tuple.
    """

    unseen: tuple[str, ...] = ()


class Band(NamedTuple):
    """The first mode's bounds on each output, and its margin."""

    lower: Float[Array, "*rows outputs"]
    upper: Float[Array, "*rows outputs"]
    margin: Float[Array, "*rows"]


def _band(output: Float[Array, " outputs"], residual: Factored, margin: Float[Array, ""]) -> Band:
    r = residual.center
    # The test stops at its verdict, so its own margin may be far too low.
    margin = jnp.fmax(margin, quick_margin(residual))
    return Band(output - r - residual.radius, output - r + residual.radius, margin)


@compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)
@full_precision
def _first_row(
    bank: Bank, reading: Reading, input: Float[Array, " inputs"]
) -> tuple[BankState, Band]:
    instants = bank.instants(NO_ALARM, reading, input)
    residuals = jax.vmap(lambda instant: output_residual(bank.problem.initial_set, instant))(
        instants
    )
    margins = jax.vmap(lambda residual: gauge_margin(residual, True, False))(residuals)
    state = bank.init(reading, input)
    return judge(state, margins, state.alive), _band(
        reading.output, Factored.of(take(residuals, 0)), margins[0]
    )


@compiler.jit_with(compiler.FOR_ONE_STREAM, stored=True)
def _later_rows(
    bank: Bank,
    state: BankState,
    choice: Choice,
    readings: Reading,
    inputs: Float[Array, "rows inputs"],
    count: Array,
) -> tuple[BankState, Band]:
    """Take in `count` readings. `choice` led to the first, and `inputs[i]` follows reading i."""
    first_mode = jnp.arange(len(state.alive)) == 0

    def row(index: Array, carry: tuple) -> tuple:
        state, before, bands = carry
        reading = take(readings, index)
        state, report = bank.step(
            state, choice._replace(input=before), reading, inputs[index], shown=first_mode
        )
        band = _band(reading.output, take(report.residuals, 0), report.margins[0])
        return (
            state,
            inputs[index],
            jax.tree.map(lambda all, new: all.at[index].set(new), bands, band),
        )

    zeros = jnp.zeros_like(readings.output)
    state, _, bands = lax.fori_loop(
        0, count, row, (state, choice.input, Band(zeros, zeros, zeros[:, 0]))
    )
    return state, bands


@eqx.filter_jit
def _propose(bank: Bank, state: BankState, counted: Bool[Array, " modes"]) -> Choice:
    return bank.choose(state._replace(alive=state.alive & counted))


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
        self.names, count = single.names, len(single.names)
        self._takes_over = np.arange(2 * count - 1) >= count
        mode_of = np.r_[:count, 1:count]
        models = take(single.models, mode_of)
        covers = None
        if single.covers is not None:
            covers = jax.tree.map(
                lambda own, cover: np.concatenate([own, cover[1:]]), single.models, single.covers
            )
        problem = dataclasses.replace(
            single, models=models, covers=covers, names=tuple(self.names[i] for i in mode_of)
        )
        with sequentially():
            method = method if isinstance(method, Method) else method(single)
            bank = in_precision(Bank(problem, method, modes=tuple(mode_of.tolist())), "float64")
            arrays, rest = eqx.partition(bank, eqx.is_array)
            self._bank = eqx.combine(jax.device_put(arrays), rest)
        self._sizes, self._scheduling = plant.sizes, plant.scheduling
        self._state: BankState | None = None
        self._choice = Choice(np.zeros(plant.sizes[1]))  # type: ignore[arg-type]
        self._margin = 0.0

    @property
    def _alarm_row(self) -> int | None:
        step = NO_ALARM if self._state is None else int(self._state.alarm_step)
        return None if step == NO_ALARM else step

    @property
    def _counted(self) -> Bool[np.ndarray, " observers"]:
        return self._takes_over == (self._alarm_row is not None)

    @property
    def verdict(self) -> Verdict:
        """The verdict on the samples so far."""
        state, applied = self._state, np.asarray(self._choice.input)
        if state is None:
            return Verdict(0, None, self.names, (), 0.0, applied)
        names = np.array(self._bank.problem.names, object)
        kept = np.asarray(state.alive) & self._counted
        unsure = names[kept & np.asarray(state.broken)]
        verdict = Verdict(
            int(state.step) + 1,
            self._alarm_row,
            tuple(names[kept]),
            tuple(unsure),
            self._margin,
            applied,
        )
        later = names[np.asarray(state.alive) & self._takes_over]
        verdict.unseen = tuple(name for name in later if name not in verdict.consistent)
        return verdict

    def update(self, output: Any, input: Any = None, parameters: Any = None) -> Verdict:
        """Take in one sample. A NaN or None in `output` is a missing measurement.

        `input` is what is applied from this sample on. If it is left out, the monitor proposes
        one from the plant's input set: apply the verdict's `input`.
        """
        bank = self._bank
        input = np.zeros(0) if input is None and self._sizes[1] == 0 else input
        if input is None and (bank.has_feedthrough or bank.problem.input_set is None):
            raise InputError(
                "give the input. Proposing one takes a plant with an input set and no D."
            )
        given = np.zeros(self._sizes[1]) if input is None else input
        self._take_in(
            *(
                None if row is None else np.ravel(row)[None]
                for row in (np.array(output, float), given, parameters)
            )
        )
        if bank.problem.input_set is not None and (input is None or not bank.has_feedthrough):
            with sequentially():
                choice = _propose(bank, self._state, self._counted)  # type: ignore[arg-type]
            self._choice = choice if input is None else choice._replace(input=self._choice.input)
        return self.verdict

    def run(
        self, outputs: Any, inputs: Any = None, parameters: Any = None, doubts: Any = None
    ) -> Band:
        """Take in many samples, one a row, and return the first mode's bounds at each.

        `doubts` is what `diagnose` has found a log to leave open about each step.
        """
        with sequentially():
            designs_inputs = self._bank.method.input_rule.init(self._bank.problem) is not None
        if designs_inputs:
            raise InputError(
                "this method designs its own inputs, so it cannot read a log. Use another."
            )
        return self._take_in(outputs, inputs, parameters, doubts)

    def _take_in(self, outputs: Any, inputs: Any, parameters: Any, doubts: Any = None) -> Band:
        _, input_count, output_count = self._sizes
        outputs = as_samples(outputs, "outputs", output_count, None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", input_count, len(outputs))
        if self._scheduling is not None:
            parameters = as_samples(
                parameters, "parameters", len(self._scheduling.lower), len(outputs)
            )
        measured = ~np.isnan(outputs)
        data = (
            Reading(
                np.nan_to_num(outputs),
                measured,
                None if self._scheduling is None else parameters,
                doubts,
            ),
            inputs,
        )
        first_row, start, bands = self.verdict.rows, 0, []
        with sequentially():
            if self._state is None:
                self._state, band = _first_row(self._bank, *take(data, 0))
                self._choice = Choice(inputs[0], self._state.input_memory)
                start, bands = 1, [jax.tree.map(lambda leaf: np.asarray(leaf)[None], band)]
            # Two sizes of chunk mean two compilations at most.
            size = 1 if len(outputs) == 1 else _CHUNK_ROWS
            for first in range(start, len(outputs), size):
                count = min(size, len(outputs) - first)
                chunk = take(data, np.minimum(first + np.arange(size), len(outputs) - 1))
                self._state, band = _later_rows(
                    self._bank, self._state, self._choice, *chunk, np.asarray(count)
                )
                self._choice = self._choice._replace(input=inputs[first + count - 1])
                bands.append(take(jax.device_get(band), slice(count)))
        lower, upper, margin = (np.concatenate(column) for column in zip(*bands))
        until = None if self._alarm_row is None else max(0, self._alarm_row + 1 - first_row)
        self._margin = float(np.fmax.reduce(margin[:until], initial=self._margin))
        return Band(np.where(measured, lower, np.nan), np.where(measured, upper, np.nan), margin)  # type: ignore[arg-type]


def as_samples(
    values: Any, name: str, columns: int, rows: int | None, missing_allowed: bool = False
) -> np.ndarray:
    """Samples as an array with one a row."""
    if columns == 0 and (values is None or np.size(values) == 0):
        return np.zeros((rows or 0, 0))
    try:
        table = np.array([] if values is None else values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, one sample a row.") from None
    table = table.reshape(-1, 1) if table.ndim == 1 and columns == 1 else table
    if (
        table.ndim != 2
        or table.shape[1] != columns
        or len(table) == 0
        or rows not in (None, len(table))
    ):
        wanted = f"{columns} columns" + ("" if rows is None else f" and {rows} rows")
        raise InputError(f"{name} has shape {table.shape}. Give {wanted}, one sample a row.")
    bad = np.isinf(table) if missing_allowed else ~np.isfinite(table)
    if bad.any():
        raise InputError(
            f"{name}: row {bad.any(axis=1).argmax()} is missing or not finite. Give a number."
        )
    return table
