"""Feeds samples to a bank through a few compiled programs, and keeps its state on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, judge
from zonojax.core.diagnosis.bank_tests import ByMode, is_by_mode
from zonojax.core.diagnosis.inputs import Choice
from zonojax.core.diagnosis.reading import Reading
from zonojax.core.diagnosis.residual_tests import gauge_margin
from zonojax.core.observers.interface import output_residual
from zonojax.core.observers.two_speed import quick_margin
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box
from zonojax.maths.numerics.precision import full_precision, in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.devices import sequentially
from zonojax.maths.runtime.identity import has_users_code, program_digest, tracing
from zonojax.maths.runtime.packing import PackedCalls
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.zonotope import Zonotope

# The most rows in one call, for a log and for a live plant.
CHUNK_ROWS = 2048
_LIVE_ROWS = 64
_ROWS = np.arange(CHUNK_ROWS)
# Rows times numbers in the observers' sets: about ten times the work that a call itself costs.
_STRIDE_WORK = 4_000_000


class Band(NamedTuple):
    """The first mode's bounds on each output, and its margin."""

    lower: Float[np.ndarray, "rows outputs"]
    upper: Float[np.ndarray, "rows outputs"]
    margin: Float[np.ndarray, " rows"]

    @classmethod
    def of_margins(cls, margins: Float[np.ndarray, " rows"], outputs: int) -> "Band":
        """The band of a test that puts no bounds on the outputs."""
        nothing = np.broadcast_to(np.nan, (len(margins), outputs))
        return cls(nothing, nothing, margins)


def joined(bands: list[Band]) -> Band:
    """The bands of consecutive stretches as one."""
    return bands[0] if len(bands) == 1 else Band(*map(np.concatenate, zip(*bands)))


class KeyedBank(Bank):
    """A bank that is traced anew once a user's part of it has been edited."""

    # A digest of what those parts trace to.
    program: str = eqx.field(default="", static=True)


def _band_row(state: BankState, residuals: Factored, margins: Array) -> tuple[Array, ...]:
    residual = take(residuals, 0)
    center = state.reading.output - jnp.where(state.broken[0], jnp.nan, residual.center)
    # The test stops at its verdict, so its own margin may be far too low.
    margin = jnp.fmax(margins[0], quick_margin(residual))
    return (center - residual.radius)[None], (center + residual.radius)[None], margin[None]


def _reading(sample: Samples) -> Reading:
    measured = ~jnp.isnan(sample.outputs)
    output = jnp.where(measured, sample.outputs, 0)
    return Reading(output, measured, sample.parameters, sample.doubts)  # type: ignore[arg-type]


@compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)
@full_precision
def _first_row(bank: KeyedBank, states: Zonotope, sample: Samples) -> tuple[BankState, tuple]:
    """The bank that starts from this set. Unlike a study's, it tests its first output too."""
    bank = eqx.tree_at(lambda bank: bank.problem.initial_set, bank, states)
    reading = _reading(sample)
    instants = bank.instants(NO_ALARM, reading, jnp.asarray(sample.inputs))
    residuals = jax.vmap(lambda instant: output_residual(states, instant))(instants)
    margins = jax.vmap(lambda residual: gauge_margin(residual, True, False))(residuals)
    with tracing(bank.program):
        state = judge(bank.init(reading, sample.inputs), margins)
    return state, _band_row(state, residuals, margins)


def _next_row(
    bank: KeyedBank, state: BankState, choice: Choice, samples: Samples, index: Array | int = 0
) -> tuple[BankState, tuple]:
    sample = take(samples, index)
    with tracing(bank.program):
        state, report = bank.step(state, choice, _reading(sample), sample.inputs)
    return state, _band_row(state, report.factors, report.margins)


@compiler.jit_with(compiler.FOR_ONE_STREAM, stored=True)
def _later_rows(
    bank: KeyedBank,
    state: BankState,
    choice: Choice,
    samples: Samples,
    count: Array,
    until_alarm: Array,
) -> tuple[BankState, tuple]:
    """Take in `count` samples, to the first of which `choice` has led.

    It stops early at a row in which a mode's numbers break down.
    """
    broken = state.broken

    def goes_on(carry: tuple) -> Array:
        index, state = carry[:2]
        return (index < count) & (state.alive[0] | ~until_alarm) & (state.broken == broken).all()

    def row(carry: tuple) -> tuple:
        index, state, before, band = carry
        state, new = _next_row(bank, state, choice._replace(input=before), samples, index)
        band = tuple(column.at[index].set(value[0]) for column, value in zip(band, new))
        return index + 1, state, take(samples.inputs, index), band

    zeros = jnp.zeros_like(samples.outputs)
    start = (0, state, choice.input, (zeros, zeros, zeros[:, 0]))
    _, state, _, band = lax.while_loop(goes_on, row, start)
    return state, band


def _propose(bank: KeyedBank, state: BankState, probes: Bool[Array, ""]) -> Choice:
    # The next step is an active one, so the rule must not spare itself any mode.
    with tracing(bank.program):
        return Bank(bank.problem, bank.method).choose(state._replace(active=probes))


def _one_step(bank: Bank, sample: Samples) -> PyTree:
    state = bank.init(_reading(sample), sample.inputs)
    stepped = bank.step(state, sample.inputs, _reading(sample), sample.inputs)
    return stepped, bank.choose(state) if bank.problem.input_set or bank.problem.loop else None


class Programs:
    """Calls a bank's programs from the host: for a log, or with less overhead if `is_live`."""

    def __init__(self, bank: Bank, example: Samples) -> None:
        self.example = example
        # A state and a choice, once they are compiled for a live plant.
        self.templates: PyTree = None
        with sequentially():
            arrays, rest = eqx.partition(in_precision(bank, "float64"), eqx.is_array)
            bank = eqx.combine(jax.device_put(arrays), rest)
            has_code = has_users_code(bank)
            program = program_digest(_one_step, bank, take(example, 0)) if has_code else ""
            self.bank = KeyedBank(**vars(bank), program=program)
        problem = bank.problem
        self.names = problem.names
        has_choice = problem.input_set is not None or problem.loop is not None
        self.can_propose = has_choice and problem.models.D is None
        numbers = len(problem.names) * problem.models.sizes[0] * problem.max_generators
        # The number of rows that is worth a call of its own.
        self.stride = int(np.clip(_STRIDE_WORK // numbers, 16, CHUNK_ROWS))
        self.is_live = False

    @functools.cached_property
    def _packed(self) -> PackedCalls:
        return PackedCalls(self.bank, compiler.known(compiler.FOR_ONE_STREAM))

    def __call__(self, function: Callable, *arguments: PyTree) -> PyTree:
        with sequentially():
            if self.is_live:
                return self._packed(getattr(function, "__wrapped__", function), *arguments)
            return jax.device_get(function(self.bank, *arguments))

    def compile_live(self) -> None:
        """Make each call that a live plant can lead to."""
        self.is_live = True
        bank = RunningBank(self, None, Choice(self.example.inputs[0]))  # type: ignore[arg-type]
        bank.take_in(self.example)
        if self.can_propose:  # First, as a gain rule may need the choice's advice.
            bank.adopt(bank.propose(True))
        bank.take_in(self.example)
        bank.take_in(take(self.example, np.zeros(2, int)))
        states = np.ones(self.bank.problem.models.sizes[0])
        bank.restarted(Box(states, states), False).take_in(self.example)
        self.templates = bank.state, bank.choice


@dataclasses.dataclass
class RunningBank:
    """A bank's state after the samples so far, and the choice that follows them."""

    programs: Programs
    # None for the problem's own initial set.
    start: Box | None
    choice: Choice
    # The observers that have been started again, after their numbers broke down.
    revived: Bool[np.ndarray, " observers"] | bool = False
    # A probe runs only its first observer.
    is_probe: bool = False
    # None before the first sample.
    state: PyTree = None

    def fork(self) -> "RunningBank":
        """A bank that goes on by itself, as attributes are replaced and never edited."""
        return RunningBank(**vars(self))

    def restarted(self, start: Box, is_probe: bool) -> "RunningBank":
        """A bank that begins with this box."""
        return RunningBank(self.programs, start, self.choice, is_probe=is_probe)

    @property
    def alarm_step(self) -> int | None:
        """The first sample, from its start, that the first mode cannot explain."""
        step = int(self.state.alarm_step)
        return None if step == NO_ALARM else step

    @property
    def unsure(self) -> Bool[np.ndarray, " observers"]:
        """The observers whose numbers have broken down at some row."""
        return self.revived | self.state.broken

    @property
    def has_broken_observers(self) -> bool:
        """Whether some mode that is left is not being tested."""
        return self.state is not None and bool(self.state.broken @ self.state.alive)

    def _begun(self, start: Box | None, sample: Samples) -> tuple[PyTree, tuple]:
        own = self.programs.bank.problem.initial_set
        states = own if start is None else Zonotope.box(start.radius, start.center)
        return self.programs(_first_row, jax.device_get(states), take(sample, 0))

    def revive(self, start: Box, last: Samples) -> None:
        """Start the broken observers again from this box, which holds the `last` row's state."""
        old = self.state
        fresh = self._begun(start, last)[0]
        if old.boxes is None:  # A state that was saved without boxes goes on without them.
            fresh = fresh._replace(boxes=None)
        # If the box cannot even explain this row, it does not hold the state.
        revived = old.broken & fresh.alive & ~fresh.broken

        def renewed(new: PyTree, kept: PyTree) -> PyTree:
            if not is_by_mode(new):
                return kept
            return jax.tree.map(lambda a, b: np.where(revived, a.T, b.T).T, new, kept)

        both = [(ByMode((own.observers, own.boxes)), own.test_memory) for own in (fresh, old)]
        ((observers, boxes),), tests = jax.tree.map(renewed, *both, is_leaf=is_by_mode)
        broken = old.broken & ~revived
        self.state = old._replace(
            observers=observers, boxes=boxes, test_memory=tests, broken=broken
        )
        self.revived = self.revived | revived

    def raise_alarm(self) -> None:
        """Rule the first observer's mode out at the last sample, if it is not yet."""
        if self.alarm_step is None:
            alive = np.r_[False, self.state.alive[1:]]
            self.state = self.state._replace(alarm_step=self.state.step, alive=alive)

    def take_in(self, samples: Samples, until_alarm: bool = False) -> Band:
        """Take in as many of the samples as one call does.

        It ends early at a row in which a mode's numbers break down, and with `until_alarm` at the
        one that rules out the first mode.
        """
        if self.state is None:
            state, band = self._begun(self.start, samples)
            is_run = np.arange(len(state.alive)) == 0 if self.is_probe else True
            state = state._replace(alive=state.alive & is_run)
            count = 1
        elif self.programs.is_live and len(samples.inputs) == 1:
            state, band = self.programs(_next_row, self.state, self.choice, samples)
            count = 1
        else:
            size = _LIVE_ROWS if self.programs.is_live else CHUNK_ROWS
            chunk = jax.tree.map(lambda leaf: leaf.take(_ROWS[:size], 0, mode="clip"), samples)
            extent = np.asarray(min(size, len(samples.inputs))), np.asarray(until_alarm)
            state, band = self.programs(_later_rows, self.state, self.choice, chunk, *extent)
            count = int(state.step) - int(self.state.step)
        self.state = state
        self.apply(samples.inputs[count - 1])
        return Band(band[0][:count], band[1][:count], band[2][:count].copy())

    def apply(self, input: Float[np.ndarray, " inputs"]) -> None:
        """Make this the input that follows the last sample."""
        self.choice = self.choice._replace(input=input)  # type: ignore[arg-type]

    def propose(self, probes: bool) -> Choice:
        """The input to tell the observers apart, or the controller's unless it `probes`."""
        return self.programs(_propose, self.state, np.asarray(probes))

    def adopt(self, choice: Choice) -> None:
        """Make this the choice that follows the last sample. Its memory goes into the state."""
        self.state = self.state._replace(input_memory=choice.memory)
        self.choice = choice._replace(memory=None)
