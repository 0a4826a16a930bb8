"""Feeds samples to a bank, in chunks of one or two sizes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.diagnosis.bank import NO_ALARM, Bank, BankState, Reading, judge
from zonojax.diagnosis.inputs import Choice
from zonojax.diagnosis.residual_tests import gauge_margin
from zonojax.kernels import compiler
from zonojax.kernels.arithmetic import full_precision, in_precision, take
from zonojax.kernels.devices import sequentially
from zonojax.observers.base import output_residual
from zonojax.observers.two_speed import quick_margin
from zonojax.sets.factored import Factored

_CHUNK_ROWS = 2048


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


class Stream:
    """A bank, its state after the samples so far, and the input that follows them."""

    def __init__(self, bank: Bank) -> None:
        with sequentially():
            arrays, rest = eqx.partition(in_precision(bank, "float64"), eqx.is_array)
            self.bank = eqx.combine(jax.device_put(arrays), rest)
        self.state: BankState | None = None
        self.choice = Choice(np.zeros(bank.problem.models.sizes[1]))  # type: ignore[arg-type]

    def take_in(self, readings: Reading, inputs: Any) -> Band:
        """Take in samples, one a row, each with the input that is applied from it on."""
        data, total, start, bands = (readings, inputs), len(inputs), 0, []
        with sequentially():
            if self.state is None:
                self.state, band = _first_row(self.bank, *take(data, 0))
                self.choice = Choice(inputs[0], self.state.input_memory)
                start, bands = 1, [jax.tree.map(lambda leaf: np.asarray(leaf)[None], band)]
            # Two sizes of chunk mean two compilations at most.
            size = 1 if total == 1 else _CHUNK_ROWS
            for first in range(start, total, size):
                count = min(size, total - first)
                chunk = take(data, np.minimum(first + np.arange(size), total - 1))
                before = self.bank, self.state, self.choice
                self.state, band = _later_rows(*before, *chunk, np.asarray(count))
                self.choice = self.choice._replace(input=inputs[first + count - 1])
                bands.append(take(jax.device_get(band), slice(count)))
        return Band(*(np.concatenate(column) for column in zip(*bands)))  # type: ignore[arg-type]

    def propose(self, counted: Bool[np.ndarray, " observers"]) -> Choice:
        """The method's choice of input, to tell these observers' modes apart."""
        with sequentially():
            return _propose(self.bank, self.state, counted)  # type: ignore[arg-type]
