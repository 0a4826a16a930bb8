"""One trial: a simulated plant and a bank of observers, step by step."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Reading, Report
from zonojax.core.diagnosis.history import Glimpse, History
from zonojax.core.systems.simulation import Draws, Realisation, draw, draw_shapes, realise
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import all_finite, select, take
from zonojax.maths.numerics.random import fold_in
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.trials.costs import Cost
from zonojax.studies.trials.study import UNWATCHED, Scenario


class Status(enum.IntEnum):
    """How a trial ended."""

    UNDECIDED = 0  # The steps ran out.
    ISOLATED = 1  # Only the injected mode was left.
    DETECTED = 2  # The alarm was raised, and the study asks no more.
    WRONG = 3  # The injected mode was excluded, or the alarm came before the fault.
    FAILED = 4  # The numbers broke down.
    MISTAKEN = 5  # As WRONG, but no guarantee was claimed.


class Outcome(NamedTuple):
    """A trial's status, its last step, the step of its alarm or -1, and its fault's first step.

    The rest is its price. `violated` is 1 if it broke a limit or left the input set. What an
    earlier release did not store is -1 or NaN.
    """

    status: Int[Array, "..."]
    step: Int[Array, "..."]
    alarm_step: Int[Array, "..."]
    onset: Int[Array, "..."]
    violated: Int[Array, "..."]
    energy: Float[Array, "..."]
    tracking_loss: Float[Array, "..."]
    score: Float[Array, "..."]


# The outcomes that are in float32. The others are in int32.
SUMS = ("energy", "tracking_loss", "score")


class TrialState(NamedTuple):
    """A trial at one step."""

    bank: BankState
    x: Float[Array, " n"]
    draws: Draws
    # With feedthrough, this step's input, which was chosen a step ago.
    pending: Float[Array, " inputs"]
    outcome: Outcome
    cost: Cost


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
    # The outputs with no noise and no sensor's gain; and in a closed loop, what was added to the
    # controller's input.
    true_outputs: Float[Array, "steps+1 outputs"]
    probes: Float[Array, "steps inputs"] | None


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
        truth = self.scenario.truth
        model = truth.course.model(self.scenario.truths, self.injection, step - onset)
        return realise(model, truth.scaled(draws), step)

    def _moved(self, state: TrialState, input: Float[Array, " inputs"]) -> Float[Array, " n"]:
        truth = self.scenario.truth
        times = state.bank.step, state.outcome.onset
        draws = truth.scaled(state.draws)
        return truth.course.next_state(
            self.scenario.truths, self.injection, self.key, times, draws, state.x, input
        )

    @full_precision
    def begin(self) -> TrialState:
        """The trial at step 0."""
        scenario, bank, zero = self.scenario, self.bank, jnp.int32(0)
        draws = first_draws(scenario, self.key)
        onset = onset_of(scenario, draws).astype(jnp.int32)
        initial_set = scenario.problem.initial_set
        x = initial_set.center + matvec(initial_set.generators, draws.pop("initial_state"))
        x = x if scenario.initial_state is None else scenario.initial_state
        del draws["onset"]
        draws = scenario.truth.drawn(draws, None, self.key, zero, self.injection)
        plant = self._plant(draws, zero, onset)
        u = jnp.zeros(plant.B.shape[1], x.dtype)
        if bank.has_feedthrough:
            blind = Reading(
                0 * plant.noise, jnp.zeros(len(plant.C), bool), plant.measured_parameters
            )
            rest = u if scenario.problem.loop is None else scenario.problem.loop.law.operating_input
            u = bank.choose(bank.init(blind, rest)).input
        state = bank.init(Reading(plant.output(x, u), None, plant.measured_parameters), u)
        cost = scenario.cost_model.first(scenario.problem, x, plant.true_output(x, u))
        outcome = self._priced((zero, zero, jnp.int32(NO_ALARM), onset), cost)
        return TrialState(state, x, draws, u, outcome, cost)

    def _priced(self, verdict: tuple[Array, Array, Array, Array], cost: Cost) -> Outcome:
        sums = cost.energy, cost.tracking_loss, self.scenario.cost_model.scored(cost)
        return Outcome(
            *verdict, cost.violated.astype(jnp.int32), *(s.astype(jnp.float32) for s in sums)
        )

    def undecided(self, state: TrialState) -> Bool[Array, ""]:
        """Whether the trial has steps left and no verdict yet."""
        steps_left = state.bank.step < self.scenario.problem.steps
        return (state.outcome.status == Status.UNDECIDED) & steps_left

    def running(self, state: TrialState) -> Bool[Array, ""]:
        """Whether it must go on. A probe may break a limit long after the verdict."""
        loop = self.scenario.problem.loop
        if loop is None or loop.limits is None:
            return self.undecided(state)
        return state.bank.step < self.scenario.problem.steps

    def advance(
        self, state: TrialState, needed: Bool[Array, ""] | bool = True, frugal: bool = False
    ) -> tuple[TrialState, Array, Report]:
        """The next state, the input that led there, and the bank's report.

        A trial that has ended keeps its outcome. A `frugal` one lets excluded modes' sets lapse.
        """
        bank, step, onset = self.bank, state.bank.step, state.outcome.onset
        running = self.undecided(state)
        shown = jnp.zeros_like(state.bank.alive) if frugal else None
        kept = bank.kept(state.bank, running & needed, shown)
        # Tuning looks at the margins past the verdict too, so there the probe goes on.
        choice = bank.choose(
            state.bank, int(bank.has_feedthrough), running | self.precise, kept=kept
        )
        pending = state.pending
        if bank.has_feedthrough:
            choice, pending = choice._replace(input=state.pending), choice.input
        x = self._moved(state, choice.input)
        draws = later_draws(self.scenario, self.key, step + 1)
        draws = self.scenario.truth.drawn(draws, state.draws, self.key, step + 1, self.injection)
        plant = self._plant(draws, step + 1, onset)
        reading = Reading(plant.output(x, pending), None, plant.measured_parameters)
        moved, report = bank.step(state.bank, choice, reading, pending, running & needed, shown)
        verdict = self._status(moved, onset), moved.step, moved.alarm_step, onset
        verdict = select(running, verdict, state.outcome[:4])
        seen = choice.input, x, plant.true_output(x, pending), moved.step
        cost = self.scenario.cost_model.added(self.scenario.problem, state.cost, running, *seen)
        # In lockstep, a trial that has ended is still stepped.
        cost = cost._replace(
            violated=jnp.where(self.running(state), cost.violated, state.cost.violated)
        )
        return (
            TrialState(moved, x, draws, pending, self._priced(verdict, cost), cost),
            choice.input,
            report,
        )

    def _status(self, state: BankState, onset: Int[Array, ""]) -> Int[Array, ""]:
        injected = self.scenario.injected[self.injection]
        watched, alarm = injected != UNWATCHED, state.alarm_step != NO_ALARM
        wrong = (watched & ~state.alive[injected]) | (alarm & (state.alarm_step < onset))
        failed = state.broken.any() | ~all_finite(state.reading.output)
        alarm_suffices = self.scenario.stops_at_alarm | ~watched
        is_guaranteed = self.scenario.truth.within_model & self.method.is_certain
        endings = {
            Status.WRONG: wrong & is_guaranteed,
            Status.MISTAKEN: wrong,
            Status.FAILED: failed,
            Status.DETECTED: alarm_suffices & alarm,
            Status.ISOLATED: ~alarm_suffices & (state.alive.sum() == 1),
        }
        status = jnp.int32(Status.UNDECIDED)
        for ending, holds in reversed(endings.items()):
            status = jnp.where(holds, int(ending), status)
        return status

    def _traced(self, state: TrialState) -> tuple[TrialState, Float[Array, " outputs"]]:
        """The state without what would grow with the square of the steps, and the true output."""
        bank = state.bank
        if isinstance(bank.tests, History):
            bank = bank._replace(tests=jax.vmap(Glimpse.of, (0, None))(bank.tests, bank.step))
        plant = self._plant(state.draws, bank.step, state.outcome.onset)
        kept = state._replace(bank=bank, cost=state.cost._replace(trajectory=None))
        return kept, plant.true_output(state.x, state.pending)

    def trace(self) -> Trace:
        """Run all the steps, past the verdict too, and keep everything."""

        def step(state: TrialState, _: None) -> tuple[TrialState, tuple]:
            steering = self.bank.situation(state.bank).steering
            state, input, report = self.advance(state)
            probe = None
            if (
                steering is not None
            ):  # With feedthrough, this step's choice is the next one's input.
                probe = (state.pending if self.bank.has_feedthrough else input) - steering.alone
            residuals = jax.vmap(Factored.written_out)(report.residuals)
            return state, (
                self._traced(state),
                input,
                probe,
                report.margins,
                residuals,
                report.gains,
            )

        first = self.begin()
        last, steps = lax.scan(step, first, length=self.scenario.problem.steps)
        later, inputs, probes, margins, residuals, gains = steps
        if probes is not None and self.bank.has_feedthrough:
            probes = jnp.vstack(
                [first.pending - self.scenario.problem.loop.law.operating_input, probes[:-1]]
            )  # type: ignore[union-attr]
        states, true_outputs = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b]), self._traced(first), later
        )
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
            true_outputs,
            probes,
        )
