"""What a trial's diagnosis costs: input energy, tracking loss, broken limits, and a score."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from zonojax.core.diagnosis.problem import Problem, resting_input
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import is_traced
from zonojax.maths.sets.input_bounds import InputBounds
from zonojax.maths.sets.input_sets import InputSet, Polytope


class Trajectory(NamedTuple):
    """A trial up to its verdict at `step`, for a score. Later rows hold the operating point.

    Examples:
        >>> def peak(trajectory: zj.Trajectory):
        ...     return abs(trajectory.outputs).max()
        >>> study = zj.load_study("tanks-under-pi").replace(score=peak)
    """

    states: Float[Array, "steps+1 n"]
    # The true ones, with no noise.
    outputs: Float[Array, "steps+1 outputs"]
    inputs: Float[Array, "steps inputs"]
    step: Int[Array, ""]


class Cost(NamedTuple):
    """Sums over the steps up to the verdict, and whether any step has broken a limit."""

    violated: Bool[Array, ""]
    energy: Float[Array, ""]
    tracking_loss: Float[Array, ""]
    trajectory: Trajectory | None


def bounds_of(inputs: InputSet | None) -> InputBounds | None:
    """What a trial's inputs must keep to. A traced polytope's facets are not known: its box."""
    if isinstance(inputs, Polytope) and is_traced(inputs):
        inputs = eqx.tree_at(lambda own: own.is_box, inputs, True)
    return None if inputs is None else InputBounds.of(inputs)


class CostModel(eqx.Module):
    """What a study counts against, besides its loop's limits."""

    bounds: InputBounds | None
    operating_output: Float[Array, " outputs"]
    score: Callable[[Trajectory], ArrayLike] | None = eqx.field(static=True)

    def first(self, problem: Problem, x: Float[Array, " n"], y: Float[Array, " outputs"]) -> Cost:
        """The cost at step 0, with this state and true output."""
        zero, trajectory = jnp.zeros((), x.dtype), None
        if self.score is not None:
            rows, rest = problem.steps + 1, resting_input(problem)
            states = jnp.zeros((rows, len(x)), x.dtype).at[0].set(x)
            outputs = jnp.tile(self.operating_output.astype(x.dtype), (rows, 1)).at[0].set(y)
            inputs = jnp.tile(rest.astype(x.dtype), (problem.steps, 1))
            trajectory = Trajectory(states, outputs, inputs, jnp.int32(0))
        return Cost(_breaks_limits(problem, x, y), zero, zero, trajectory)

    def added(
        self,
        problem: Problem,
        cost: Cost,
        counts: Array,
        u: Array,
        x: Array,
        y: Array,
        step: Array,
    ) -> Cost:
        """The cost once u has led to this step. The sums grow only if it `counts`."""
        violated = cost.violated | _breaks_limits(problem, x, y)
        if self.bounds is not None:
            violated |= self.bounds.excludes(u)
        reference = (
            self.operating_output if problem.loop is None else problem.loop.law.reference(step)
        )
        effort, miss = u - resting_input(problem), y - reference
        sums = cost.energy + (effort**2).sum(), cost.tracking_loss + (miss**2).sum()
        trajectory = cost.trajectory
        if trajectory is not None:
            rows = trajectory.states.at[step].set(x), trajectory.outputs.at[step].set(y)
            trajectory = Trajectory(*rows, trajectory.inputs.at[step - 1].set(u), step)
        kept = jax.tree.map(
            lambda new, old: jnp.where(counts, new, old), (*sums, trajectory), cost[1:]
        )
        return Cost(violated, *kept)

    def scored(self, cost: Cost) -> Float[Array, ""]:
        """The user's score, or NaN."""
        if self.score is None or cost.trajectory is None:
            return jnp.array(jnp.nan)
        score = jnp.asarray(self.score(cost.trajectory))
        if score.size != 1:
            raise InputError(f"score returns {score.size} numbers. Return one for each trial.")
        return score.reshape(())


def _breaks_limits(problem: Problem, x: Array, y: Array) -> Bool[Array, ""]:
    if problem.loop is None or problem.loop.limits is None:
        return jnp.array(False)
    signals = jnp.concatenate([y, x])
    lower, upper = problem.loop.limits[:, : len(signals)]
    return ~((lower <= signals) & (signals <= upper)).all()
