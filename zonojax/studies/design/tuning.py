"""Tunes any method's arrays by stochastic gradient descent through simulated trials."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import DirectionTest
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.safeguard import Contraction
from zonojax.core.observers.predictor import Predictor
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import (
    call_in_own_precision,
    float64_enabled,
    full_precision,
    in_precision,
)
from zonojax.maths.numerics.pytrees import acting_class, all_finite, select
from zonojax.maths.numerics.safe_gradients import larger
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.devices import usable_cores
from zonojax.studies.design.constraints import Constraints
from zonojax.studies.design.directions import BestDirection
from zonojax.studies.design.rollout import Loss, Sampler, batch_shape
from zonojax.studies.trials.schedules import shares_sets
from zonojax.studies.trials.study import Study

_ROUND = 10
_HELD_OUT_BATCHES = 40
_TRIAL_STEPS = 5120


def _is_condition(node: object) -> bool:
    return isinstance(node, Contraction)


def _split(method: Method) -> tuple[Method, Method]:
    """The arrays and floats to tune, and the rest. A safeguard's condition is not tuned."""
    method = jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, float) else leaf, method)
    return eqx.partition(method, eqx.is_inexact_array, is_leaf=_is_condition)


def _join(parameters: Method, rest: Method) -> Method:
    return eqx.combine(parameters, rest, is_leaf=_is_condition)


def _typical_size(leaf: np.ndarray) -> float:
    return np.sqrt(np.mean(np.square(leaf))) or 1.0


def _has_directions(method: Method) -> bool:
    is_ours = acting_class(method.test) in (WindowTest, DirectionTest)
    return is_ours and method.test.directions is not None  # type: ignore[union-attr]


def _scales(parameters: Method, problem: Problem, constraints: Constraints) -> Method:
    """A typical size for every parameter, so that one learning rate suits all."""
    scales = jax.tree.map(_typical_size, parameters)
    if constraints.inputs is not None:
        size = 3 * constraints.inputs.radius + 1e-30
        scales = eqx.tree_at(lambda m: m.input_rule.inputs, scales, size)
    if constraints.stability is not None:
        states, outputs = Nominal.of(problem.model(0)).scales()
        units = states[:, None] / outputs
        size = units * _typical_size(constraints.stability.anchor / units)
        scales = eqx.tree_at(lambda m: m.observer.gain.gains, scales, size)
    if _has_directions(parameters):  # `_spread` sizes these.
        scales = eqx.tree_at(lambda m: m.test.directions, scales, 1.0)
    return scales


def _spread(method: Any) -> Float[np.ndarray, "2 rows rows"] | None:
    """The root of the directions' second moment, and its inverse.

    Good directions cancel the large unknowns, such as the initial state. Steps in these
    coordinates keep the cancellations, whatever the outputs' units.
    """
    if not _has_directions(method):
        return None
    directions = np.reshape(method.test.directions, (-1, np.shape(method.test.directions)[-1]))
    sizes = np.sqrt(np.mean(directions**2, axis=0))
    sizes = np.where(sizes > 0, sizes, _typical_size(sizes))
    moment = (directions / sizes).T @ (directions / sizes) / len(directions)
    values, axes = np.linalg.eigh(moment)
    # Where there are too few directions to show a spread, they must still be free to turn.
    floor = 0.1 if len(directions) < 4 * len(sizes) else 1e-6
    # A window's directions sit at sharp corners of its support, which long steps fall off.
    step = 0.06 if isinstance(method.test, WindowTest) else 0.3
    root = step * (axes * np.sqrt(np.maximum(values, floor))) @ axes.T * sizes
    return np.array([root, np.linalg.inv(root)])


class Descent(eqx.Module):
    """The compiled part of tuning, in parameters scaled to order 1."""

    sampler: Sampler
    constraints: Constraints
    scales: Method
    spread: Float[Array, "2 rows rows"] | None
    rest: Method
    iterations: Int[Array, ""]
    loss: Loss = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    shared_sets: bool = eqx.field(static=True)
    # Whether the Kalman filter will run beside the method, which then gains nothing by copying it.
    paired: bool = eqx.field(static=True)

    def method(self, scaled: Method) -> Method:
        """The method with these parameters."""
        return _join(self._mixed(jax.tree.map(operator.mul, scaled, self.scales), 0), self.rest)

    def scaled(self, method: Method) -> Method:
        """The parameters of this method."""
        return jax.tree.map(operator.truediv, self._mixed(_split(method)[0], 1), self.scales)

    def _mixed(self, parameters: PyTree, inverse: int) -> Method:
        if self.spread is None:
            return parameters
        mixed = jnp.matmul(parameters.test.directions, self.spread[inverse], precision="highest")
        return eqx.tree_at(lambda m: m.test.directions, parameters, mixed)

    def value(self, scaled: Method, batch: Int[Array, ""]) -> Float[Array, ""]:
        """The loss on one batch."""
        method, progress = self.method(scaled), jnp.minimum(batch / self.iterations, 1)
        if _has_directions(method):
            assert isinstance(method.test, WindowTest | DirectionTest)
            test = BestDirection(method.test, self.shared_sets)
            method = dataclasses.replace(method, test=test)
        rollout = self.sampler(method, batch, *self.shape, progress)
        if self.paired and self.constraints.stability is not None:
            steady = Predictor(FixedGain(self.constraints.stability.anchor))
            fixed = jax.lax.stop_gradient(method.test)
            partner = dataclasses.replace(method, observer=steady, test=fixed)
            theirs = self.sampler(partner, batch, *self.shape).trace.margins
            margins = jnp.where(
                theirs > 1, larger(theirs, rollout.trace.margins), rollout.trace.margins
            )
            rollout = rollout._replace(trace=rollout.trace._replace(margins=margins))
        return self.loss(rollout)

    @full_precision
    def step(self, state: tuple, batch: Int[Array, ""]) -> tuple[tuple, Array, Array]:
        """The next state, the loss before it, and whether it was skipped as not finite."""
        scaled, memory = state
        value, gradient = jax.value_and_grad(self.value)(scaled, batch)
        extra = {"value": value, "grad": gradient, "value_fn": lambda at: self.value(at, batch)}
        updates, memory = self.optimizer.update(gradient, memory, scaled, **extra)
        moved = self.constraints.impose(self.method(jax.tree.map(jnp.add, scaled, updates)))
        moved = self.scaled(moved)
        finite = all_finite((gradient, moved))
        return select(finite, (moved, memory), state), value, ~finite


_step = compiler.jit_with(compiler.FOR_ONE_STREAM)(Descent.step)


def prepare_descent(
    study: Study,
    start: Method,
    loss: Loss,
    optimizer: Any,
    iterations: int,
    precision: str,
    paired: bool = False,
) -> Descent:
    """The descent for starts like this one."""
    import optax

    constraints, (parameters, rest) = Constraints.of(study, start), _split(start)
    if not jax.tree.leaves(parameters):
        raise InputError("the method has no array to tune. Give one of its parts an array field.")
    # A poor start lies far out on the sigmoid's tail, where Adam's usual eps would stall it.
    adam = optax.adam(optax.cosine_decay_schedule(0.04, iterations, 0.02), eps=1e-15)
    descent = Descent(
        Sampler.of(study, precision),
        constraints,
        jax.tree.map(np.asarray, _scales(parameters, study.scenarios[0].problem, constraints)),
        _spread(start),  # type: ignore[arg-type]
        rest,
        np.int32(iterations),  # type: ignore[arg-type]
        loss,
        optax.with_extra_args_support(optimizer or adam),
        batch_shape(study, start, _TRIAL_STEPS // (1 if _has_directions(start) else 4)),
        shares_sets(study.scenarios[0].problem, start),
        paired,
    )
    return in_precision(descent, precision)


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


class Descents:
    """One descent for each start. They run side by side, a thread each."""

    def __init__(self, descent: Descent, starts: Sequence[Method], precision: str) -> None:
        self._precision = precision
        with self._in_precision():
            arrays, rest = eqx.partition(descent, eqx.is_array)
            self._descent = eqx.combine(jax.device_put(arrays), rest)
            self._states = [self._state(start) for start in starts]
        self.losses: list[Float[np.ndarray, " starts"]] = []
        self.skipped = 0

    def _in_precision(self) -> AbstractContextManager:
        return float64_enabled(self._precision == "float64")

    def _state(self, method: Method) -> tuple:
        scaled = jax.device_put(in_precision(self._descent.scaled(method), self._precision))
        return scaled, self._descent.optimizer.init(scaled)

    def _advance(self, start: int, batches: range) -> np.ndarray:
        found = []
        with self._in_precision():
            for batch in batches:
                self._states[start], *seen = _step(
                    self._descent, self._states[start], np.int32(batch)
                )
                found.append(seen)
            return np.array(jax.device_get(found), float)

    def run(self, report: Callable[[int, float], None]) -> list[Method]:
        """The methods after all iterations. `report` gets each round's length and best loss."""
        starts, total = range(len(self._states)), int(self._descent.iterations)
        with ThreadPoolExecutor(usable_cores()) as pool:
            for first, last in itertools.pairwise([0, *range(1, total, _ROUND), total]):
                batches = itertools.repeat(range(first, last))
                # One thread compiles for all.
                found = np.array(list((pool.map if first else map)(self._advance, starts, batches)))
                self.losses += list(found[..., 0].T)
                self.skipped += int(found[..., 1].sum())
                report(last - first, float(found[..., 0].mean(axis=1).min()))
        with self._in_precision():
            return [self._descent.method(scaled) for scaled, _ in self._states]

    def held_out_losses(self, method: Method) -> Float[np.ndarray, " batches"]:
        """A method's loss on batches that nothing was tuned on."""
        batches = int(self._descent.iterations) + np.arange(_HELD_OUT_BATCHES, dtype=np.int32)
        with self._in_precision():
            state = self._state(method)
            return np.array([_step(self._descent, state, batch)[1] for batch in batches])


def perturbed(method: Method, count: int, seed: int) -> list[Method]:
    """The method and noisy copies of it, as starts."""
    parameters, rest = _split(method)
    random = np.random.default_rng(seed)

    def shaken(leaf: Any) -> Any:
        return np.asarray(leaf + 0.2 * _typical_size(leaf) * random.normal(size=np.shape(leaf)))

    copies = [parameters] + [jax.tree.map(shaken, parameters) for _ in range(count - 1)]
    return [_join(copy, rest) for copy in copies]
