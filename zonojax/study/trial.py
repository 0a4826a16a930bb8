"""One trial: a simulated plant and a bank of observers, step by step."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from zonojax.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Reading, Report
from zonojax.diagnosis.history import Glimpse, History
from zonojax.numerics.linear_algebra import applied
from zonojax.numerics.precision import full_precision
from zonojax.numerics.pytrees import all_finite, take
from zonojax.numerics.random import fold_in
from zonojax.sets.factored_zonotope import Factored
from zonojax.sets.zonotope import Zonotope
from zonojax.study.study import UNWATCHED, Scenario
from zonojax.systems.simulation import Draws, Realisation, draw, draw_shapes, realise


class Status(enum.IntEnum):
    """How a trial ended."""

    UNDECIDED = 0  # The steps ran out.
    ISOLATED = 1  # Only the injected mode was left.
    DETECTED = 2  # The alarm was raised, and the study asks no more.
    WRONG = 3  # The injected mode was excluded, or the alarm came before the fault.
    FAILED = 4  # The numbers broke down.


class Outcome(NamedTuple):
    """A trial's status, its last step, the step of its alarm or -1, and its fault's first step."""

    status: Int[Array, "..."]
    step: Int[Array, "..."]
    alarm_step: Int[Array, "..."]
    onset: Int[Array, "..."]


class TrialState(NamedTuple):
    """A trial at one step."""

    bank: BankState
    x: Float[Array, " n"]
    draws: Draws
    # With feedthrough, this step's input, which was chosen a step ago.
    pending: Float[Array, " inputs"]
    outcome: Outcome


class Trace(NamedTuple):
    """Everything in a trial, with a leading axis of steps.

    `states`, `outputs`, `estimates`, `alive` and `status` start at step 0. `inputs[k]` and
    `gains[k]` lead from step k to k + 1, whose test gave `residuals[k]` and `margins[k]`.
    """

    states: Float[Array, "steps+1 n"]
    outputs: Float[Array, "steps+1 outputs"]
    estimates: Zonotope
    alive: Bool[Array, "steps+1 modes"]
    status: Int[Array, " steps+1"]
    inputs: Float[Array, "steps inputs"]
    gains: Float[Array, "steps modes n outputs"]
    residuals: Zonotope
    margins: Float[Array, "steps modes"]
    outcome: Outcome
    # The bank's whole state at each step, and the input that each output saw.
    banks: BankState
    pending: Float[Array, "steps+1 inputs"]


def seed_words(seed: int) -> Any:
    """A seed as two 32-bit words of data, so that a new one compiles nothing."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def trial_key(
    seed: UInt32[Array, " 2"], cell: Int[Array, ""], index: Int[Array, ""]
) -> PRNGKeyArray:
    """A trial's key, which depends on nothing but the seed, the cell and the trial's index."""
    root = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return fold_in(fold_in(root, cell), index)


def first_draws(scenario: Scenario, key: PRNGKeyArray) -> Draws:
    """The draws of step 0, with those of the initial state and the onset."""
    shapes = draw_shapes(take(scenario.truths, 0))
    shapes |= {"initial_state": scenario.problem.initial_set.generators.shape[1:], "onset": ()}
    return draw(key, shapes, scenario.at_vertices)


def later_draws(scenario: Scenario, key: PRNGKeyArray, step: Int[Array, ""]) -> Draws:
    """The draws of a step after 0."""
    shapes = draw_shapes(take(scenario.truths, 0))
    return draw(fold_in(key, step), shapes, scenario.at_vertices)


def onset_of(scenario: Scenario, draws: Draws) -> Int[Array, ""]:
    """The fault's first step, from the draws of step 0."""
    first, last = scenario.onset
    share = (draws["onset"].astype(jnp.float32) + 1) / 2
    return jnp.minimum(
        first + (share * (last - first + 1).astype(jnp.float32)).astype(first.dtype), last
    )


def _for_trace(state: TrialState) -> TrialState:
    """A whole window at every step would grow with the square of the steps."""
    if not isinstance(state.bank.tests, History):
        return state
    glimpses = jax.vmap(Glimpse.of, (0, None))(state.bank.tests, state.bank.step)
    return state._replace(bank=state.bank._replace(tests=glimpses))


class Trial(eqx.Module):
    """One method on one cell, with the injected mode of index `injection` and this random key."""

    scenario: Scenario
    method: Method
    injection: Int[Array, ""]
    key: PRNGKeyArray
    precise: bool = eqx.field(default=False, static=True)

    @property
    def bank(self) -> Bank:
        return Bank(self.scenario.problem, self.method, self.precise)

    def _plant(self, draws: Draws, step: Int[Array, ""], onset: Int[Array, ""]) -> Realisation:
        return realise(
            take(self.scenario.truths, jnp.where(step < onset, 0, 1 + self.injection)), draws, step
        )

    @full_precision
    def begin(self) -> TrialState:
        """The trial at step 0."""
        scenario, bank, zero = self.scenario, self.bank, jnp.int32(0)
        draws = first_draws(scenario, self.key)
        onset = onset_of(scenario, draws).astype(jnp.int32)
        initial_set = scenario.problem.initial_set
        x = initial_set.center + applied(initial_set.generators, draws.pop("initial_state"))
        x = x if scenario.initial_state is None else scenario.initial_state
        del draws["onset"]
        plant = self._plant(draws, zero, onset)
        u = jnp.zeros(plant.B.shape[1], x.dtype)
        if bank.has_feedthrough:
            blind = Reading(
                0 * plant.noise, jnp.zeros(len(plant.C), bool), plant.measured_parameters
            )
            u = bank.choose(bank.init(blind, u)).input
        state = bank.init(Reading(plant.output(x, u), None, plant.measured_parameters), u)
        return TrialState(state, x, draws, u, Outcome(zero, zero, jnp.int32(NO_ALARM), onset))

    def running(self, state: TrialState) -> Bool[Array, ""]:
        """Whether the trial has steps left and no verdict yet."""
        steps_left = state.bank.step < self.scenario.problem.steps
        return (state.outcome.status == Status.UNDECIDED) & steps_left

    def advance(
        self, state: TrialState, needed: Bool[Array, ""] | bool = True, frugal: bool = False
    ) -> tuple[TrialState, Array, Report]:
        """The next state, the input that led there, and the bank's report.

        A trial that has ended keeps its outcome. A `frugal` one lets excluded modes' sets lapse.
        """
        bank, step, onset = self.bank, state.bank.step, state.outcome.onset
        choice = bank.choose(state.bank, ahead=int(bank.has_feedthrough))
        pending = state.pending
        if bank.has_feedthrough:
            choice, pending = choice._replace(input=state.pending), choice.input
        x = self._plant(state.draws, step, onset).next_state(state.x, choice.input)
        draws = later_draws(self.scenario, self.key, step + 1)
        plant = self._plant(draws, step + 1, onset)
        reading = Reading(plant.output(x, pending), None, plant.measured_parameters)
        running = self.running(state)
        shown = jnp.zeros_like(state.bank.alive) if frugal else None
        moved, report = bank.step(state.bank, choice, reading, pending, running & needed, shown)
        verdict = Outcome(self._status(moved, onset), moved.step, moved.alarm_step, onset)
        outcome = jax.tree.map(
            lambda new, old: jnp.where(running, new, old), verdict, state.outcome
        )
        return TrialState(moved, x, draws, pending, outcome), choice.input, report

    def _status(self, state: BankState, onset: Int[Array, ""]) -> Int[Array, ""]:
        injected = self.scenario.injected[self.injection]
        watched, alarm = injected != UNWATCHED, state.alarm_step != NO_ALARM
        wrong = (watched & ~state.alive[injected]) | (alarm & (state.alarm_step < onset))
        failed = state.broken.any() | ~all_finite(state.reading.output)
        alarm_suffices = self.scenario.stops_at_alarm | ~watched
        endings = {
            Status.WRONG: wrong,
            Status.FAILED: failed,
            Status.DETECTED: alarm_suffices & alarm,
            Status.ISOLATED: ~alarm_suffices & (state.alive.sum() == 1),
        }
        status = jnp.int32(Status.UNDECIDED)
        for ending, holds in reversed(endings.items()):
            status = jnp.where(holds, int(ending), status)
        return status

    def trace(self) -> Trace:
        """Run all the steps, past the verdict too, and keep everything."""

        def step(state: TrialState, _: None) -> tuple[TrialState, tuple]:
            state, input, report = self.advance(state)
            residuals = jax.vmap(Factored.written_out)(report.residuals)
            return state, (_for_trace(state), input, report.margins, residuals, report.gains)

        first = self.begin()
        last, steps = lax.scan(step, first, length=self.scenario.problem.steps)
        later, inputs, margins, residuals, gains = steps
        states = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), _for_trace(first), later)
        banks = states.bank
        return Trace(
            states.x,
            banks.reading.output,
            banks.observers.estimate,
            banks.alive,
            states.outcome.status,
            inputs,
            gains,
            residuals,
            margins,
            last.outcome,
            banks,
            states.pending,
        )
