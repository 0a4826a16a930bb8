"""One step of stochastic gradient descent through simulated trials, for any method's arrays."""

import dataclasses
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.diagnosis.method import Method
from zonojax.core.gains.base import FixedGain, KalmanGain
from zonojax.core.observers.predictor import Predictor
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import call_in_own_precision, full_precision, in_precision
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.numerics.safe_gradients import larger
from zonojax.studies.design.aims import AIMS, Aim
from zonojax.studies.design.batch_size import BatchShape, batch_shape
from zonojax.studies.design.constraints import Constraints
from zonojax.studies.design.deadlines import Savings
from zonojax.studies.design.directions import BestDirection
from zonojax.studies.design.family import Family
from zonojax.studies.design.rollout import Loss, Rollout, Sampler, success_rate
from zonojax.studies.design.scaling import LEARNING_RATE, spread_of, units_of
from zonojax.studies.design.tunable import (
    Tunable,
    has_directions,
    join,
    split,
)
from zonojax.studies.trials.schedules import shares_sets
from zonojax.studies.trials.study import Study


class Recipe(NamedTuple):
    """How to descend. What is None has a default: see `tune`."""

    iterations: int = 200
    precision: str = "float32"
    aim: Aim = AIMS["rate"]
    loss: Loss | None = None
    optimizer: Any = None
    batch_size: int | None = None
    scale: bool = True
    # Whether the Kalman filter will run beside the method, which then gains nothing by copying it.
    paired: bool = False


class State(NamedTuple):
    """The arrays in their units, and the optimiser's memory."""

    scaled: Tunable
    memory: PyTree


class Seen(NamedTuple):
    """What a step saw of its batch, before it moved, and whether it was skipped as not finite."""

    loss: Float[Array, ""]
    rate: Float[Array, ""]
    skipped: Bool[Array, ""]
    # For each array, whether its gradient was anything but 0.
    felt: Bool[Array, " arrays"]
    margins: Float[Array, "cells draws injected steps modes"]


class Descent(eqx.Module):
    """The compiled part of tuning, in arrays that are divided by their `units`."""

    sampler: Sampler
    family: Family | None
    constraints: Constraints
    units: Tunable
    spread: Float[Array, "2 rows rows"] | None
    rest: Tunable
    iterations: Int[Array, ""]
    loss: Loss = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)
    shape: BatchShape = eqx.field(static=True)
    shared_sets: bool = eqx.field(static=True)
    paired: bool = eqx.field(static=True)
    savings: Savings = eqx.field(static=True)

    def tunable(self, scaled: Tunable) -> Tunable:
        """The method and the parameters with these arrays."""
        return join(self._mixed(jax.tree.map(operator.mul, scaled, self.units), 0), self.rest)

    def scaled(self, tunable: Tunable) -> Tunable:
        """The arrays of this method and these parameters."""
        return jax.tree.map(operator.truediv, self._mixed(split(tunable)[0], 1), self.units)

    def _mixed(self, arrays: Tunable, inverse: int) -> Tunable:
        if self.spread is None:
            return arrays
        mixed = jnp.matmul(arrays.method.test.directions, self.spread[inverse], precision="highest")
        return eqx.tree_at(lambda own: own.method.test.directions, arrays, mixed)

    def _cheapened(self, method: Any) -> Method:
        """The method without the work that the loss does not need."""
        if has_directions(method):
            return dataclasses.replace(method, test=BestDirection(method.test, self.shared_sets))
        return self.savings.applied(method)

    def rollout(self, scaled: Tunable, batch: Int[Array, ""]) -> Rollout:
        """One batch. Those with a negative number count as the first, for their `progress`."""
        method, parameters = self.tunable(scaled)
        method, sampler = self._cheapened(method), self.sampler
        if self.family is not None:
            sampler = sampler.of_family(self.family, parameters)
        progress = jnp.clip(batch / self.iterations, 0, 1)
        rollout = sampler(method, batch, *self.shape, progress, self.savings.hardest_only)
        if not self.paired or self.constraints.stability is None:
            return rollout
        anchor = FixedGain(self.constraints.stability.anchor)
        steady = Predictor(anchor if self.family is None else KalmanGain())
        fixed = jax.lax.stop_gradient(method.test)
        partner = dataclasses.replace(method, observer=steady, test=fixed)
        theirs = sampler(partner, batch, *self.shape).trace.margins
        own = rollout.trace.margins
        margins = jnp.where(theirs > 1, larger(theirs, own), own)
        return rollout._replace(trace=rollout.trace._replace(margins=margins))

    def value(self, scaled: Tunable, batch: Int[Array, ""]) -> tuple[Array, tuple[Array, Array]]:
        """The loss on one batch, and with it the rate of success and the margins."""
        rollout = self.rollout(scaled, batch)
        loss = self.loss(rollout)
        if not eqx.is_inexact_array(loss) or jnp.shape(loss) != ():
            found = f"{loss.dtype}{list(loss.shape)}" if eqx.is_array(loss) else repr(loss)
            raise InputError(f"loss returns {found}. Return one float of JAX's, such as a mean.")
        return loss, (success_rate(rollout), rollout.trace.margins)

    def imposed(self, tunable: Tunable) -> Tunable:
        """The nearest method and parameters that keep the constraints."""
        method, parameters = tunable
        if self.family is None:
            return Tunable(self.constraints.impose(method))
        # Which gains are stable depends on the plant, so `feasible` sees to that at the end.
        constraints = Constraints(self.constraints.inputs, None)
        return Tunable(constraints.impose(method), self.family.clipped(parameters))

    @full_precision
    def step(self, state: State, batch: Int[Array, ""]) -> tuple[State, Seen]:
        """The next state, and what led there."""
        scaled, memory = state
        both = jax.value_and_grad(self.value, has_aux=True)
        (value, (rate, margins)), gradient = both(scaled, batch)
        slope = gradient.for_optimizer()
        extra = {"value": value, "grad": slope}
        extra["value_fn"] = lambda at: self.value(scaled.like(at), batch)[0]
        updates, memory = self.optimizer.update(slope, memory, scaled.for_optimizer(), **extra)
        moved = jax.tree.map(jnp.add, scaled, scaled.like(updates))
        moved = self.scaled(self.imposed(self.tunable(moved)))
        finite = all_finite((gradient, moved))
        felt = jnp.stack([(leaf != 0).any() for leaf in jax.tree.leaves(gradient)])
        return select(finite, State(moved, memory), state), Seen(
            value, rate, ~finite, felt, margins
        )


def prepare_descent(
    study: Study, start: Tunable, recipe: Recipe, family: Family | None = None
) -> Descent:
    """The descent for starts like this one."""
    import optax

    problem = study.scenarios[0].problem
    constraints, (arrays, rest) = Constraints.of(study, start.method), split(start)
    if not jax.tree.leaves(arrays):
        raise InputError("the method has no array to tune. Give one of its parts an array field.")
    # A poor start lies far out on the sigmoid's tail, where Adam's usual eps would stall it.
    schedule = optax.cosine_decay_schedule(LEARNING_RATE, recipe.iterations, 0.02)
    optimizer = recipe.optimizer or optax.adam(schedule, eps=1e-15)
    units, spread = jax.tree.map(lambda _: np.array(1.0), arrays), None
    if recipe.scale:
        units, spread = units_of(start, problem, constraints, family, None), spread_of(start)
    # A user's loss may read any margin, and any set.
    savings = Savings() if recipe.loss else Savings.of(problem, start.method, recipe.aim.haste > 0)
    descent = Descent(
        Sampler.of(study, recipe.precision),
        family,
        constraints,
        units,
        spread,  # type: ignore[arg-type]
        rest,
        np.int32(recipe.iterations),  # type: ignore[arg-type]
        recipe.loss or recipe.aim.loss,
        optax.with_extra_args_support(optimizer),
        batch_shape(study, start.method, savings.generators, recipe.batch_size),
        shares_sets(problem, start.method),
        recipe.paired,
        savings,
    )
    return in_precision(descent, recipe.precision)


def feasible(study: Study, method: Method) -> Method:
    """The nearest method that keeps the constraints in float64, with its arrays on the host."""
    constraints = Constraints.of(study, method)
    method = in_precision(method, "float64")
    arrays = call_in_own_precision(_imposed_arrays, constraints, method)
    method = eqx.combine(jax.tree.map(np.asarray, arrays), method)
    constraints.check(method)
    return method


@eqx.filter_jit
def _imposed_arrays(constraints: Constraints, method: Method) -> Method:
    return eqx.filter(constraints.impose(method), eqx.is_array)
