"""Gradient descent from several starts at once."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import select, take

if TYPE_CHECKING:
    import optax

T = TypeVar("T")


@full_precision
def minimise(
    loss: Callable[[T], Float[Array, ""]],
    starts: T,
    optimizer: "optax.GradientTransformation | None" = None,
    iterations: int = 100,
    project: Callable[[T], T] = lambda parameters: parameters,
) -> tuple[T, Float[Array, ""]]:
    """The best point that an optax optimiser visits from any start, and its loss.

    Args:
        loss: a function of a pytree of parameters.
        starts: such pytrees, stacked along a leading axis.
        optimizer: L-BFGS by default, which suits smooth losses.
        iterations: the number of steps.
        project: a map back into the feasible set, applied after each step.

    Examples:
        >>> best, loss = zj.minimise(lambda x: (x - 3) ** 2, starts=jnp.array([0.0, 10.0]))
        >>> round(float(best), 3)
        3.0
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def step(carry: tuple, _: None) -> tuple:
        parameters, state, best = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        best = select(value < best[1], (parameters, value), best)
        updates, state = optimizer.update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=loss
        )
        return (project(optax.apply_updates(parameters, updates)), state, best), None

    def descend(parameters: T) -> tuple[T, Array]:
        worst = jnp.full((), jnp.inf, jax.eval_shape(loss, parameters).dtype)
        first = (parameters, optimizer.init(parameters), (parameters, worst))
        return lax.scan(step, first, length=iterations + 1)[0][2]

    found = jax.vmap(descend)(jax.tree.map(jnp.asarray, starts))
    return take(found, jnp.argmin(found[1]))
