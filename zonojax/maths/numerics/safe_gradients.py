"""Everyday functions whose gradients stay finite and right at their corners."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.maths.numerics.pytrees import namespace, on_host

Operand = Array | np.ndarray | float


@jax.custom_jvp
def _absolute(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.abs(values)


_absolute.defjvps(lambda tangent, _, values: tangent * jnp.sign(values))


def absolute(values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """The absolute value, with the symmetric subgradient 0 at 0."""
    return abs(values) if on_host(values) else _absolute(values)


@jax.custom_jvp
def largest(values: Float[Array, "*rows m"]) -> Float[Array, "*rows"]:
    """The maxima along the last axis, with a gradient that holds under `jit`.

    JAX's own finds the maximum again by equality. That fails when XLA recomputes the values with
    other rounding, and the gradient is then wrong, or NaN.
    """
    return values.max(axis=-1)


largest.defjvps(
    lambda tangent, _, values: jnp.where(
        jnp.arange(values.shape[-1]) == values.argmax(axis=-1)[..., None], tangent, 0
    ).sum(axis=-1)
)


def greatest(values: Any, axis: int = 0) -> Any:
    """The maxima along an axis: NumPy's on the host, and else with the gradient of `largest`."""
    if on_host(values):
        return values.max(axis=axis)
    return largest(jnp.moveaxis(values, axis, -1))


def least(values: Any, axis: int = 0) -> Any:
    """The minima, in the same way."""
    return -greatest(-values, axis)


def larger(one: Operand, other: Operand) -> Array:
    """`jnp.maximum`, with a gradient that holds under `jit`: see `largest`. It keeps a NaN."""
    return jnp.where((one >= other) | jnp.isnan(one), one, other)


def smaller(one: Operand, other: Operand) -> Array:
    """`jnp.minimum`, in the same way."""
    return jnp.where((one <= other) | jnp.isnan(one), one, other)


def divide(top: Operand, bottom: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """A quotient that is 0, with a finite gradient, where the divisor is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def root(squares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that is 0, with gradient 0, at and below 0."""
    xp = namespace(squares)
    return xp.where(squares <= 0, 0, xp.sqrt(xp.where(squares <= 0, 1, squares)))


def norm(values: Float[Array, "..."]) -> Float[Array, ""]:
    """The Euclidean or Frobenius norm, with gradient 0 at 0."""
    return root((values * values).sum())


def unit(vector: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The vector scaled to length 1, or 0."""
    return divide(vector, norm(vector))
