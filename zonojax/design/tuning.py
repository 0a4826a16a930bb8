"""Tunes any method's arrays by stochastic gradient descent through simulated trials."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from zonojax.design.constraints import Constraints
from zonojax.design.rollout import Loss, Sampler
from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.residual_tests import DirectionTest
from zonojax.diagnosis.window import WindowTest
from zonojax.errors import InputError
from zonojax.gains.safeguard import Contraction
from zonojax.kernels import compiler
from zonojax.kernels.arithmetic import (
    all_finite,
    call_in_own_precision,
    float64_enabled,
    full_precision,
    in_precision,
    select,
    stack,
    take,
)
from zonojax.kernels.devices import on_cpu
from zonojax.study.schedules import shares_sets
from zonojax.study.study import Study

_ROUND = 10
_VALIDATION_BATCHES = 40


def _is_condition(node: Any) -> bool:
    return isinstance(node, Contraction)


def _split(method: Method) -> tuple[Method, Method]:
    """The arrays and floats to tune, and the rest. A safeguard's condition is not tuned."""
    method = jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, float) else leaf, method)
    return eqx.partition(method, eqx.is_inexact_array, is_leaf=_is_condition)


def _join(parameters: Method, rest: Method) -> Method:
    return eqx.combine(parameters, rest, is_leaf=_is_condition)


def _typical_size(leaf: Any) -> Any:
    return np.sqrt(np.mean(np.square(leaf))) or 1.0


def _scales(parameters: Method, sampler: Sampler, constraints: Constraints) -> Method:
    """A typical size for every parameter, so that one learning rate suits all."""
    scales = jax.tree.map(_typical_size, parameters)
    if constraints.inputs is not None:
        scales = eqx.tree_at(
            lambda m: m.input_rule.inputs, scales, 3 * constraints.inputs.radius + 1e-30
        )
    test = parameters.test
    if isinstance(test, WindowTest | DirectionTest) and test.directions is not None:
        # Outputs may have very different units, and each its own size of weights.
        by_output = np.reshape(test.directions, (-1, sampler.scenarios[0].problem.models.sizes[2]))
        # Good directions rest on cancellations, which large steps destroy.
        sizes = 0.03 * np.sqrt(np.mean(by_output**2, axis=0)) + 1e-30
        scales = eqx.tree_at(
            lambda m: m.test.directions, scales, np.resize(sizes, test.directions.shape[-1])
        )
    return scales


class Descent(eqx.Module):
    """The compiled part of tuning: all starts at once, in parameters scaled to order 1."""

    sampler: Sampler
    constraints: Constraints
    scales: Method
    rest: Method
    loss: Loss = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def method(self, scaled: Method) -> Method:
        """The method with these parameters."""
        return _join(jax.tree.map(jnp.multiply, scaled, self.scales), self.rest)

    def feasible(self, scaled: Method) -> Method:
        """The nearest parameters that keep the constraints."""
        return jax.tree.map(
            jnp.divide, _split(self.constraints.impose(self.method(scaled)))[0], self.scales
        )

    def value(self, scaled: Method, batch: Int[Array, ""]) -> Float[Array, ""]:
        """The loss on one batch."""
        progress = jnp.minimum(batch / self.iterations, 1)
        return self.loss(self.sampler(self.method(scaled), batch, self.cells, self.draws, progress))

    @full_precision
    def advance(
        self, states: tuple, first: Int[Array, ""]
    ) -> tuple[tuple, Float[Array, "round starts"]]:
        """One round of iterations. A step whose gradient is not finite is skipped."""

        def step(state: tuple, batch: Array) -> tuple:
            value, gradient = jax.value_and_grad(self.value)(state[0], batch)
            extra = {
                "value": value,
                "grad": gradient,
                "value_fn": lambda scaled: self.value(scaled, batch),
            }
            updates, memory = self.optimizer.update(gradient, state[1], state[0], **extra)
            moved = self.feasible(jax.tree.map(jnp.add, state[0], updates))
            return select(
                all_finite((gradient, moved)) & (batch < self.iterations), (moved, memory), state
            ), value

        return lax.scan(jax.vmap(step, (0, None)), states, first + jnp.arange(_ROUND))

    @full_precision
    def validate(self, scaled: Method) -> Float[Array, " starts"]:
        """Each start's loss on batches that it was not tuned on."""
        batches = self.iterations + _ROUND + jnp.arange(_VALIDATION_BATCHES)
        return lax.map(lambda batch: jax.vmap(self.value, (0, None))(scaled, batch), batches).mean(
            axis=0
        )


_advance = compiler.jit_with(compiler.FOR_MANY_AXES)(Descent.advance)
_validate = compiler.jit_with(compiler.FOR_MANY_AXES)(Descent.validate)


def prepare_descent(
    study: Study,
    starts: Sequence[Method],
    loss: Loss,
    optimizer: Any,
    iterations: int,
    precision: str,
) -> tuple[Descent, tuple]:
    """The descent for these starts, and its first state."""
    import optax

    sampler, constraints = Sampler.of(study, precision), Constraints.of(study, starts[0])
    parameters, rest = _split(starts[0])
    if not jax.tree.leaves(parameters):
        raise InputError("the method has no array to tune. Give one of its parts an array field.")
    has_directions = getattr(starts[0].test, "directions", None) is not None
    cheap = has_directions and shares_sets(study.scenarios[0].problem, starts[0])
    trial_steps = (10_000 if cheap else 1_000) * (1 if on_cpu() else 8)
    cells = min(4, len(study.cells))
    draws = max(2, trial_steps // (study.steps * len(study.injected) * cells))
    # A poor start lies far out on the sigmoid's tail, where Adam's usual eps would stall it.
    adam = optax.adam(optax.cosine_decay_schedule(0.04, iterations, 0.02), eps=1e-15)
    optimizer = optax.with_extra_args_support(optimizer or adam)
    scales = jax.tree.map(np.asarray, _scales(parameters, sampler, constraints))
    descent = in_precision(
        Descent(sampler, constraints, scales, rest, loss, optimizer, iterations, cells, draws),
        precision,
    )
    scaled = stack([jax.tree.map(np.divide, _split(start)[0], scales) for start in starts])
    scaled = jax.vmap(descent.feasible)(jax.tree.map(jnp.asarray, in_precision(scaled, precision)))
    return descent, (scaled, jax.vmap(optimizer.init)(scaled))


def tune_method(
    study: Study,
    starts: Sequence[Method],
    loss: Loss,
    optimizer: Any,
    iterations: int,
    precision: str,
    report: Callable[[int, float], None],
) -> tuple[Method, Float[np.ndarray, "iterations starts"]]:
    """The best tuned method, in float64, and every start's losses. `report` gets the progress."""
    with float64_enabled(precision == "float64"):
        descent, states = prepare_descent(study, starts, loss, optimizer, iterations, precision)
        losses = []
        for first in range(0, iterations, _ROUND):
            states, values = _advance(descent, states, jnp.int32(first))
            losses.append(np.asarray(values)[: iterations - first])
            report(len(losses[-1]), float(losses[-1].mean(axis=0).min()))
        best = 0
        if len(starts) > 1:
            best = int(np.nan_to_num(_validate(descent, states[0]), nan=np.inf).argmin())
        method = in_precision(descent.method(take(states[0], best)), "float64")
    # Constraints that held in float32 may be missed by its rounding errors.
    constraints = Constraints.of(study, method)
    arrays, rest = eqx.partition(method, eqx.is_array)
    arrays = call_in_own_precision(
        lambda c, m: eqx.filter(c.impose(eqx.combine(m, rest)), eqx.is_array), constraints, arrays
    )
    method = eqx.combine(jax.tree.map(np.asarray, arrays), rest)
    constraints.check(method)
    return method, np.concatenate(losses)


def perturbed(method: Method, count: int, seed: int) -> list[Method]:
    """The method and noisy copies of it, as starts."""
    parameters, rest = _split(method)
    random = np.random.default_rng(seed)

    def shaken(leaf: Any) -> Any:
        return np.asarray(leaf + 0.2 * _typical_size(leaf) * random.normal(size=np.shape(leaf)))

    copies = [parameters] + [jax.tree.map(shaken, parameters) for _ in range(count - 1)]
    return [_join(copy, rest) for copy in copies]
