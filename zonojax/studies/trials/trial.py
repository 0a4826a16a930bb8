"""One trial of a study: the core's simulated run, with its verdict and its cost."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Options, Report
from zonojax.core.diagnosis.traces import Move, Run, Trace, advance, begin, traced
from zonojax.core.truth.simulator import Simulator
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.numerics.random import fold_in
from zonojax.studies.trials import sight as sights
from zonojax.studies.trials.costs import Cost
from zonojax.studies.trials.sight import NEVER, Cause, Sight
from zonojax.studies.trials.study import UNWATCHED, Scenario
from zonojax.studies.trials.yardsticks import Yardsticks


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

    Its cost follows. `violated` is 1 if it broke a limit or left the input set. Last come the step
    from which it was blind or -1, the `Cause`, and a bit for each blind mode; `Trial.outcome` adds
    those. What an earlier release did not store is -1 or NaN.
    """

    status: Int[Array, "..."]
    step: Int[Array, "..."]
    alarm_step: Int[Array, "..."]
    onset: Int[Array, "..."]
    violated: Int[Array, "..."]
    energy: Float[Array, "..."]
    tracking_loss: Float[Array, "..."]
    score: Float[Array, "..."]
    blind_step: Int[Array, "..."] = None  # type: ignore[assignment]
    blind_cause: Int[Array, "..."] = None  # type: ignore[assignment]
    blind_modes: Int[Array, "..."] = None  # type: ignore[assignment]


# The outcomes that are in float32. The others are in int32.
SUMS = ("energy", "tracking_loss", "score")
BLINDNESS = Outcome._fields[-3:]


# A trial's sight, or the widths from a glance, or nothing.
Seen = Sight | Float[Array, "modes outputs"] | None


class Tally(NamedTuple):
    """How a trial stands at one step."""

    outcome: Outcome
    cost: Cost
    sight: Seen


class TrialState(NamedTuple):
    """A trial at one step."""

    run: Run
    tally: Tally


def seed_words(seed: int) -> UInt32[np.ndarray, " 2"]:
    """A seed as two 32-bit words of data, so that a new one compiles nothing."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def trial_key(
    seed: UInt32[Array | np.ndarray, " 2"], cell: Int[Array, ""], index: Int[Array, ""] | int
) -> PRNGKeyArray:
    """A trial's key, which depends on nothing but the seed, the cell and the trial's index."""
    root = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    return fold_in(fold_in(root, cell), index)


class Trial(eqx.Module):
    """One method on one cell, with the injected mode of index `injection` and this random key."""

    scenario: Scenario
    method: Method
    injection: Int[Array, ""]
    key: PRNGKeyArray
    options: Options = Options(exact_margins=False)
    # If not, the bank goes on testing and probing, but the outcome stays.
    stops_at_verdict: bool = eqx.field(default=True, static=True)
    # Without them, nothing is said of blindness.
    yardsticks: Yardsticks | None = None
    # Whether it follows its sight even where a glance would do.
    watchful: bool = eqx.field(default=False, static=True)

    @property
    def bank(self) -> Bank:
        return Bank(self.scenario.problem, self.method, self.options)

    @property
    def simulator(self) -> Simulator:
        initial_set = self.scenario.problem.initial_set
        return Simulator(self.scenario.truth, initial_set, self.injection, self.key)

    @full_precision
    def begin(self) -> TrialState:
        """The trial at step 0."""
        run = begin(self.bank, self.simulator)
        cost = self.scenario.cost_model.first(self.scenario.problem, run.plant.x, run.true_output)
        verdict = jnp.int32(Status.UNDECIDED), run.bank.step, run.bank.alarm_step, run.plant.onset
        return TrialState(run, self._tally(verdict, cost, self._first_sight(run.bank)))

    def _first_sight(self, state: BankState) -> Seen:
        if self.yardsticks is None:
            return None
        if self.watchful or not sights.glance_suffices(self.scenario.problem):
            return sights.first_sight(self.yardsticks, state)
        return jnp.zeros_like(self.yardsticks.floors)

    def _next_sight(self, sight: Seen, state: BankState, report: Report) -> Seen:
        if sight is None or self.yardsticks is None:
            return None
        if isinstance(sight, Sight):
            return sights.next_sight(sight, self.yardsticks, self.bank, state, report)
        return sights.glance(sight, self.yardsticks, self.bank, state, report)

    def _tally(self, verdict: tuple[Array, Array, Array, Array], cost: Cost, sight: Seen) -> Tally:
        sums = cost.energy, cost.tracking_loss, self.scenario.cost_model.scored(cost)
        violated = cost.violated.astype(jnp.int32)
        outcome = Outcome(*verdict, violated, *(s.astype(jnp.float32) for s in sums))
        return Tally(outcome, cost, sight)

    def outcome(self, state: BankState, tally: Tally) -> Outcome:
        """The whole outcome of a trial that has ended."""
        outcome, sight = tally.outcome, tally.sight
        if sight is None or self.yardsticks is None:
            return outcome
        injected, modes = self.scenario.injected[self.injection], jnp.arange(len(state.alive))
        alarm_suffices = self.scenario.stops_at_alarm | (injected == UNWATCHED)
        in_the_way = state.alive & jnp.where(alarm_suffices, modes == 0, modes != injected)
        in_the_way &= outcome.status == Status.UNDECIDED
        failed = outcome.status == Status.FAILED
        if isinstance(sight, Sight):
            found = sights.blindness(sight, state, outcome.step, failed, in_the_way)
        else:
            doubt = failed | (in_the_way & sights.may_be_blind(sight, self.yardsticks, state)).any()
            cause = jnp.where(doubt, jnp.int32(Cause.UNKNOWN), int(Cause.NONE))
            found = jnp.int32(NEVER), cause, jnp.int32(0)
        return outcome._replace(**dict(zip(BLINDNESS, found)))

    def undecided(self, state: TrialState) -> Bool[Array, ""]:
        """Whether the trial has steps left and no verdict yet."""
        steps_left = state.run.bank.step < self.scenario.problem.steps
        return (state.tally.outcome.status == Status.UNDECIDED) & steps_left

    def running(self, state: TrialState) -> Bool[Array, ""]:
        """Whether it must go on. A probe may break a limit long after the verdict."""
        loop = self.scenario.problem.loop
        if loop is None or loop.limits is None:
            return self.undecided(state)
        return state.run.bank.step < self.scenario.problem.steps

    def advance(
        self, state: TrialState, wanted: Bool[Array, ""] | bool = True
    ) -> tuple[TrialState, Move]:
        """The next state, and what led there. A trial that has ended keeps its outcome."""
        run, (outcome, before, sight) = state
        undecided = self.undecided(state)
        if self.stops_at_verdict:
            run = run._replace(bank=run.bank._replace(active=undecided & wanted))
        run, move = advance(self.bank, self.simulator, run)
        status = self._status(run, outcome.onset)
        verdict = status, run.bank.step, run.bank.alarm_step, outcome.onset
        seen = move[0], run.plant.x, run.true_output, run.bank.step
        cost = self.scenario.cost_model.added(self.scenario.problem, before, undecided, *seen)
        # In lockstep, a trial that has ended is still stepped.
        cost = cost._replace(
            violated=jnp.where(self.running(state), cost.violated, before.violated)
        )
        sight = self._next_sight(sight, run.bank, move[1])
        verdict = select(undecided, verdict, outcome[:4])
        return TrialState(run, self._tally(verdict, cost, sight)), move

    def _status(self, run: Run, onset: Int[Array, ""]) -> Int[Array, ""]:
        state = run.bank
        injected = self.scenario.injected[self.injection]
        watched, alarm = injected != UNWATCHED, state.alarm_step != NO_ALARM
        wrong = (watched & ~state.alive[injected]) | (alarm & (state.alarm_step < onset))
        failed = state.broken.any() | ~all_finite(state.reading.output)
        if self.scenario.problem.models.has_gaps:  # A NaN would pass for a missing sample.
            failed |= ~all_finite(run.true_output)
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

    def trace(self) -> Trace:
        """Run all the steps, past the verdict too, and keep everything."""

        def step(run: Run, tally: Tally) -> tuple[Run, Tally, Move]:
            state, move = self.advance(TrialState(run, tally))
            return state.run, state.tally, move

        run, tally = self.begin()
        trace, tallies = traced(self.bank, step, run, tally, self.scenario.problem.steps)
        last = jax.tree.map(lambda leaf: leaf[-1], (trace.banks, tallies))
        return trace._replace(status=tallies.outcome.status, outcome=self.outcome(*last))
