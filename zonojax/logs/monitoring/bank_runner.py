"""Feeds samples to a bank, one by one or in chunks."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, Reading, judge
from zonojax.core.diagnosis.bank_tests import ByMode, is_by_mode
from zonojax.core.diagnosis.inputs import Choice
from zonojax.core.diagnosis.residual_tests import gauge_margin
from zonojax.core.observers.interface import output_residual
from zonojax.core.observers.two_speed import quick_margin
from zonojax.maths.numerics.precision import full_precision, in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.devices import sequentially
from zonojax.maths.runtime.identity import has_users_code, program_digest, tracing
from zonojax.maths.runtime.packing import Layout, PackedCall, packed
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.zonotope import Zonotope

CHUNK_ROWS = 2048
# Rows times numbers in the observers' sets: about ten times the work that a call itself costs.
_STRIDE_WORK = 4_000_000


class Band(NamedTuple):
    """The first mode's bounds on each output, and its margin."""

    lower: Float[Array, "*rows outputs"]
    upper: Float[Array, "*rows outputs"]
    margin: Float[Array, "*rows"]


def joined(bands: list[Band]) -> Band:
    """The bands of consecutive stretches as one."""
    if len(bands) == 1:
        return Band(*bands[0][:2], bands[0].margin.copy())
    return Band(*(np.concatenate(column) for column in zip(*bands)))  # type: ignore[arg-type]


class KeyedBank(Bank):
    """A bank that is traced anew once a user's part of it has been edited."""

    # A digest of what those parts trace to.
    program: str = eqx.field(default="", static=True)


def _band(state: BankState, residual: Factored, margin: Float[Array, ""]) -> Band:
    output, r = state.reading.output, jnp.where(state.broken[0], jnp.nan, residual.center)
    # The test stops at its verdict, so its own margin may be far too low.
    margin = jnp.fmax(margin, quick_margin(residual))
    return Band(output - r - residual.radius, output - r + residual.radius, margin)


@compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)
@full_precision
def _first_row(
    bank: KeyedBank, reading: Reading, input: Float[Array, " inputs"]
) -> tuple[BankState, Band]:
    instants = bank.instants(NO_ALARM, reading, input)
    residuals = jax.vmap(lambda instant: output_residual(bank.problem.initial_set, instant))(
        instants
    )
    margins = jax.vmap(lambda residual: gauge_margin(residual, True, False))(residuals)
    with tracing(bank.program):
        state = judge(bank.init(reading, input), margins)
    return state, _band(state, take(residuals, 0), margins[0])


def _row(
    bank: KeyedBank, state: BankState, choice: Choice, reading: Reading, input: Array
) -> tuple[BankState, Band]:
    with tracing(bank.program):
        state, report = bank.step(state, choice, reading, input)
    return state, _band(state, take(report.residuals, 0), report.margins[0])


@compiler.jit_with(compiler.FOR_ONE_STREAM, stored=True)
def _later_rows(
    bank: KeyedBank,
    state: BankState,
    choice: Choice,
    readings: Reading,
    inputs: Float[Array, "rows inputs"],
    count: Array,
    until_alarm: Array,
) -> tuple[BankState, Band]:
    """Take in `count` readings. `choice` led to the first, and `inputs[i]` follows reading i.

    It stops early at a row in which a mode's numbers break down.
    """
    broken = state.broken

    def goes_on(carry: tuple) -> Array:
        index, state = carry[:2]
        return (index < count) & (state.alive[0] | ~until_alarm) & (state.broken == broken).all()

    def row(carry: tuple) -> tuple:
        index, state, before, bands = carry
        applied = choice._replace(input=before)
        state, band = _row(bank, state, applied, take(readings, index), inputs[index])
        bands = jax.tree.map(lambda all, new: all.at[index].set(new), bands, band)
        return index + 1, state, inputs[index], bands

    zeros = jnp.zeros_like(readings.output)
    start = (0, state, choice.input, Band(zeros, zeros, zeros[:, 0]))
    _, state, _, bands = lax.while_loop(goes_on, row, start)
    return state, bands


@functools.lru_cache(maxsize=32)
def _live_row(bank: Layout, arguments: Layout) -> PackedCall:
    return PackedCall(_row, compiler.known(compiler.FOR_ONE_STREAM), bank, arguments)


@eqx.filter_jit
def _propose(bank: KeyedBank, state: BankState, probes: Bool[Array, ""]) -> Choice:
    # The next step is an active one, so the rule must not spare itself any mode.
    with tracing(bank.program):
        return Bank(bank.problem, bank.method).choose(state._replace(active=probes))


def _one_step(bank: Bank, reading: Reading, input: Float[Array, " inputs"]) -> Any:
    state = bank.init(reading, input)
    stepped = bank.step(state, input, reading, input)
    return stepped, bank.choose(state) if bank.problem.input_set or bank.problem.loop else None


def _with_flags_on_host(state: BankState) -> BankState:
    """The host reads these at every row."""
    flags = {name: getattr(state, name) for name in ("step", "alarm_step", "alive", "broken")}
    return state._replace(**jax.device_get(flags))


class Stream:
    """A bank, its state after the samples so far, and the input that follows them."""

    def __init__(self, bank: Bank) -> None:
        with sequentially():
            arrays, rest = eqx.partition(in_precision(bank, "float64"), eqx.is_array)
            self.bank = KeyedBank(**vars(eqx.combine(jax.device_put(arrays), rest)))
        self.state: BankState | None = None
        self.choice = Choice(np.zeros(bank.problem.models.sizes[1]))  # type: ignore[arg-type]
        # A live plant's rows are taken one by one, and a log's in chunks.
        self.is_live = False
        self._live: tuple[PackedCall, Array] | None = None
        self._initial_set, self._alone = self.bank.problem.initial_set, False
        # The observers that have been started again, after their numbers broke down.
        self._revived = np.zeros(len(bank.problem.names), bool)

    def restarted(self, states: Zonotope, alone: bool) -> "Stream":
        """A stream that begins with this set. If `alone`, only its first observer runs."""
        stream = copy.copy(self)
        with sequentially():
            stream._initial_set = jax.device_put(states)
        stream.state, stream._alone, stream._revived = None, alone, np.zeros_like(self._revived)
        return stream

    @property
    def unsure(self) -> Bool[np.ndarray, " observers"]:
        """The observers whose numbers have broken down at some row."""
        return (
            self._revived if self.state is None else self._revived | np.asarray(self.state.broken)
        )

    @property
    def has_broken_observers(self) -> bool:
        """Whether some mode that is left is not being tested."""
        if self.state is None:
            return False
        return bool((np.asarray(self.state.broken) & np.asarray(self.state.alive)).any())

    def _begun(self, states: Zonotope, reading: Reading, input: Any) -> tuple[BankState, Band]:
        if has_users_code(self.bank) and not self.bank.program:
            program = program_digest(_one_step, self.bank, reading, input)
            self.bank, self._live = dataclasses.replace(self.bank, program=program), None
        bank = eqx.tree_at(lambda bank: bank.problem.initial_set, self.bank, states)
        return _first_row(bank, reading, input)

    def revive(self, states: Zonotope) -> None:
        """Start the broken observers again from this set, which holds the last row's state."""
        old = jax.device_get(self.state)
        with sequentially():
            fresh = jax.device_get(self._begun(states, old.reading, self.choice.input)[0])
            # If the set cannot even explain this row, it does not hold the state.
            revived = old.broken & fresh.alive & ~fresh.broken

            def renewed(new: PyTree, kept: PyTree) -> PyTree:
                if not is_by_mode(new):
                    return kept
                return jax.tree.map(lambda a, b: np.where(revived, a.T, b.T).T, new, kept)

            both = [(ByMode(state.observers), state.test_memory) for state in (fresh, old)]
            (observers,), tests = jax.tree.map(renewed, *both, is_leaf=is_by_mode)
            broken = old.broken & ~revived
            self._place(old._replace(observers=observers, test_memory=tests, broken=broken))
        self._revived = self._revived | revived

    def _place(self, state: BankState) -> None:
        """Put each array where the one that it replaces is, or the loop would be compiled again."""

        def placed(new: Any, old: Any) -> Array:
            is_left = new is old or not isinstance(old, jax.Array)
            return new if is_left else jax.device_put(new, old.sharding if old.committed else None)

        with sequentially():
            self.state = jax.tree.map(placed, state, self.state)

    def raise_alarm(self) -> None:
        """Rule the first observer's mode out at the last sample, if it is not yet."""
        if self.state is not None and int(self.state.alarm_step) == NO_ALARM:
            self.state = self.state._replace(alarm_step=self.state.step)
            self._keep_only(slice(1, None))

    def _keep_only(self, observers: slice) -> None:
        assert self.state is not None
        alive = np.zeros(len(self.state.alive), bool)
        alive[observers] = np.asarray(self.state.alive)[observers]
        self._place(self.state._replace(alive=alive))  # type: ignore[arg-type]

    @functools.cached_property
    def stride(self) -> int:
        """The number of rows that is worth a call of its own."""
        problem = self.bank.problem
        numbers = len(problem.names) * problem.models.sizes[0] * problem.max_generators
        return int(np.clip(_STRIDE_WORK // numbers, 16, CHUNK_ROWS))

    def take_in(self, readings: Reading, inputs: Any, until_alarm: bool = False) -> Band:
        """Take in samples, one a row, each with the input that is applied from it on.

        With `until_alarm`, the row that rules out the first mode is the last one taken in.
        So is a row in which a mode's numbers break down.
        """
        data, total, start, bands = (readings, inputs), len(inputs), 0, []
        with sequentially():
            if self.state is None:
                state, band = self._begun(self._initial_set, *take(data, 0))
                self.state = _with_flags_on_host(state)
                if self._alone:
                    self._keep_only(slice(1))
                self.choice = self.choice._replace(input=inputs[0])
                start, bands = 1, [jax.tree.map(lambda leaf: np.asarray(leaf)[None], band)]
            take_in = self._take_in_row if self.is_live else self._take_in_chunk
            while start < total and (self.state.alive[0] or not until_alarm):
                bands.append(take_in(data, start, until_alarm))
                start += len(bands[-1].margin)
                self.choice = self.choice._replace(input=inputs[start - 1])
                if self.has_broken_observers:
                    break
        return joined(bands)

    def _take_in_chunk(self, data: tuple, first: int, until_alarm: bool) -> Band:
        assert self.state is not None
        total, step = len(data[1]), int(self.state.step)
        chunk = take(data, np.minimum(first + np.arange(CHUNK_ROWS), total - 1))
        extent = np.asarray(min(CHUNK_ROWS, total - first)), np.asarray(until_alarm)
        state, band = _later_rows(self.bank, self.state, self.choice, *chunk, *extent)
        self.state = _with_flags_on_host(state)
        return take(jax.device_get(band), slice(int(self.state.step) - step))

    def _take_in_row(self, data: tuple, row: int, _: bool) -> Band:
        self.state, band = self.after(*jax.tree.map(lambda leaf: leaf[row], data))
        return band

    def after(self, reading: Reading, input: Any) -> tuple[BankState, Band]:
        """The state and the band that one more row would give. Call it `sequentially`."""
        sample = reading, input
        if self._live is None:
            arguments = jax.tree.map(np.asarray, (self.state, self.choice, *sample))
            self._live = _live_row(Layout.of(self.bank), Layout.of(arguments)), packed(self.bank)
        step, bank = self._live
        state, (lower, upper, margin) = step(bank, self.state, self.choice, *sample)
        return state, Band(lower[None], upper[None], margin[None])

    def propose(self, probes: bool) -> Choice:
        """The input to tell the observers apart, or the controller's unless it `probes`."""
        with sequentially():
            choice = _propose(self.bank, self.state, np.asarray(probes))  # type: ignore[arg-type]
            return jax.device_get(choice)

    def adopt(self, choice: Choice) -> None:
        """Make this the choice that follows the last sample. Its memory goes into the state."""
        assert self.state is not None
        if (choice.advice is None) != (self.choice.advice is None):
            self._live = None
        self.state = self.state._replace(input_memory=choice.memory)
        self.choice = choice._replace(memory=None)
