"""Two ways to run a block of trials on a device. Both step the same `Trial`.

Lanes suit sets that depend on the data: a lane takes the next trial as soon as its own has ended.
Lockstep suits sets that do not: the trials of one cell advance together, and `vmap` then works out
their common sets, gains and thresholds once.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, UInt32

from zonojax.core.diagnosis.bank import Method, Options
from zonojax.core.diagnosis.problem import Problem
from zonojax.maths.numerics.pytrees import is_scratch, select, take
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.study import Scenario
from zonojax.studies.trials.trial import SUMS, Outcome, Trial, TrialState, trial_key
from zonojax.studies.trials.yardsticks import Yardsticks

_IN_LANES = Options(exact_margins=False, kept_modes=())
_IN_LOCKSTEP = Options(exact_margins=False, pooled_axes=("injection", "place"))


class Batch(eqx.Module):
    """What every trial of one method needs."""

    scenarios: Table[Scenario]
    methods: Table[Method]
    seed: UInt32[Array | np.ndarray, " 2"]
    # They follow from the scenarios, so a results folder's fingerprint leaves them out.
    yardsticks: Table[Yardsticks] = eqx.field(compare=False)
    # A digest of what a user's parts trace to, so that edited ones are compiled anew.
    program: str = eqx.field(default="", static=True)
    watchful: bool = eqx.field(default=False, static=True, compare=False)

    @property
    def injections(self) -> int:
        """The number of injected modes."""
        return len(self.scenarios[0].injected)

    @property
    def precision(self) -> str:
        """The name of the floating type."""
        return self.scenarios[0].problem.initial_set.center.dtype.name

    def trial(
        self,
        cell: Int[Array, ""],
        injection: Int[Array, ""],
        key: PRNGKeyArray,
        options: Options = Options(exact_margins=False),
    ) -> Trial:
        """The trial with this key."""
        scenario, method = self.scenarios[cell], self.methods[cell]
        yardsticks = self.yardsticks[cell]
        return Trial(scenario, method, injection, key, options, True, yardsticks, self.watchful)


class Block(NamedTuple):
    """Trials in rows of one cell each: `counts` trials, with the indices from `firsts` on."""

    cells: Int[Array, " rows"]
    firsts: Int[Array, " rows"]
    counts: Int[Array, " rows"]


def shares_sets(problem: Problem, method: Method) -> bool:
    """Whether the generators are the same in all trials of a cell. Only the speed rests on this."""
    models = problem.models
    grow_with_state = [models.A.radius, models.C.radius, models.sensor_gain.radius]
    grow_with_input = [models.actuator_gain.radius, models.B.radius]
    if not method.input_rule.is_open_loop(problem):
        grow_with_state += grow_with_input
    varying = [problem.covers, problem.loop, models.scheduling, models.maps, *grow_with_state]
    if models.has_gaps:
        return False
    return not method.observer.shape_follows_data and all(part is None for part in varying)


class _Lanes(NamedTuple):
    """A block between two steps. A job is a row with one injected mode."""

    jobs: Int[Array, " lanes"]
    # Whether the lane has yet to begin its job.
    fresh: Bool[Array, " lanes"]
    states: TrialState
    finished: Int[Array, ""]
    # Each job's outcome as one row, because every scatter is a loop to compile.
    words: Int[Array, "jobs fields"]


def _as_words(outcomes: Outcome) -> Int[Array, "count fields"]:
    return jnp.stack([lax.bitcast_convert_type(leaf, jnp.int32) for leaf in outcomes], axis=-1)


def _from_words(words: Int[Array, "*shape fields"]) -> Outcome:
    types = [jnp.float32 if name in SUMS else jnp.int32 for name in Outcome._fields]
    return Outcome(*map(lax.bitcast_convert_type, jnp.unstack(words, axis=-1), types))


def run_in_lanes(batch: Batch, block: Block, lanes: int) -> Outcome:
    """The outcomes by row and injected mode, for one trial a row and the empty rows last."""
    injections = jnp.int32(batch.injections)
    total = block.counts.sum(dtype=jnp.int32) * injections
    capacity = len(block.cells) * batch.injections
    keys = jax.vmap(trial_key, (None, 0, 0))(batch.seed, block.cells, block.firsts)

    def trial_of(job: Int[Array, ""]) -> Trial:
        # `//` and `%` allow for negative numbers, in code that XLA copies into every lookup.
        row = lax.div(jnp.minimum(job, capacity - 1), injections)
        cell, key = take((block.cells, keys), row)
        return batch.trial(cell, lax.rem(job, injections), key, _IN_LANES)

    def step_lane(job: Int[Array, ""], fresh: Bool[Array, ""], state: TrialState) -> tuple:
        trial = trial_of(job)

        def renewed(new: PyTree, old: PyTree) -> PyTree:
            return old if is_scratch(old) else select(fresh, new, old)

        state = jax.tree.map(renewed, trial.begin(), state, is_leaf=is_scratch)
        state = trial.advance(state, job < total)[0]
        ended = ~trial.running(state) & (job < total)
        return state, ended, trial.outcome(state.run.bank, state.tally)

    def step(now: _Lanes) -> _Lanes:
        states, ended, outcomes = jax.vmap(step_lane)(now.jobs, now.fresh, now.states)
        rows = jnp.where(ended, now.jobs, capacity)
        words = now.words.at[rows].set(_as_words(outcomes), mode="drop")
        finished = now.finished + jnp.cumsum(ended, dtype=jnp.int32)
        jobs = jnp.where(ended, finished + (lanes - 1), now.jobs)
        return _Lanes(jobs, ended, states, finished[-1], words)

    jobs = jnp.arange(lanes, dtype=jnp.int32)
    shapes = jax.eval_shape(lambda: trial_of(jobs[0]).begin())
    states = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape), leaf.dtype), shapes)
    blank = jnp.zeros((capacity, len(Outcome._fields)), jnp.int32)
    first = _Lanes(jobs, jnp.ones(lanes, bool), states, jnp.int32(0), blank)
    words = lax.while_loop(lambda now: now.finished < total, step, first).words
    return _from_words(words.reshape(len(block.cells), 1, batch.injections, -1))


def run_in_lockstep(batch: Batch, block: Block, width: int, rows_at_once: int) -> Outcome:
    """The outcomes, by row, place in the row and injected mode, of up to `width` trials a row."""

    def run_row(row: Block) -> Outcome:
        def run(place: Int[Array, ""], injection: Int[Array, ""]) -> Outcome:
            key = trial_key(batch.seed, row.cells, row.firsts + place)
            trial = batch.trial(row.cells, injection, key, _IN_LOCKSTEP)
            wanted = place < row.counts

            def any_running(state: TrialState) -> Bool[Array, ""]:
                running = (trial.running(state) & wanted).astype(jnp.int32)
                return lax.pmax(lax.pmax(running, "injection"), "place") > 0

            last = lax.while_loop(any_running, lambda s: trial.advance(s, wanted)[0], trial.begin())
            return trial.outcome(last.run.bank, last.tally)

        over_injections = jax.vmap(run, (None, 0), axis_name="injection")
        over_places = jax.vmap(over_injections, (0, None), axis_name="place")
        return over_places(*(jnp.arange(n, dtype=jnp.int32) for n in (width, batch.injections)))

    return lax.map(run_row, block, batch_size=rows_at_once if rows_at_once > 1 else None)
