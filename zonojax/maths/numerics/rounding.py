"""What bounds on rounding errors are made of, and the one switch that turns them off."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def epsilon(like: Float[Array, "..."]) -> float:
    """The machine epsilon of the array's type: twice the relative error of one operation."""
    return float(jnp.finfo(like.dtype).eps)


def smallest(like: Float[Array, "..."]) -> float:
    """The least normal number of the array's type; devices may flush anything below it to zero."""
    return float(jnp.finfo(like.dtype).tiny)


def settled(values: Array) -> Array:
    """The values, computed once, so that all their users see the same ones.

    XLA may recompute a value for each user, with other rounding. Near a tie, they would then
    disagree on a decision. A barrier prevents that on a GPU; on a CPU only a reduction does.
    """
    first = lax.iota(np.int32, 2) == 0
    if values.dtype == bool:
        return lax.optimization_barrier((values[..., None] & first).any(axis=-1))
    return lax.optimization_barrier(jnp.where(first, values[..., None], 0).sum(axis=-1))


_pooled_axes: ContextVar[tuple[str, ...]] = ContextVar("pooled_axes", default=())
_neglects_rounding = ContextVar("neglects_rounding", default=False)


@contextmanager
def neglecting_rounding() -> Iterator[None]:
    """Make `pooled_bound` zero for code traced in this block. No verdict may rest on such code."""
    token = _neglects_rounding.set(True)
    try:
        yield
    finally:
        _neglects_rounding.reset(token)


@contextmanager
def pooling(*axes: str) -> Iterator[None]:
    """Name the `jax.vmap` axes over which `pooled_bound` works, for code traced in this block."""
    token = _pooled_axes.set(axes)
    try:
        yield
    finally:
        _pooled_axes.reset(token)


def pooled_bound(bound: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """An upper bound, raised to the largest finite one among the pooled members of a batch.

    A rounding bound depends on the data, and so would keep trials from sharing their generators.
    A member whose own bound is not finite has broken down already.
    """
    if _neglects_rounding.get():
        return jnp.zeros(bound.shape, bound.dtype)
    bound = lax.stop_gradient(bound)
    for axis in _pooled_axes.get():
        bound = lax.pmax(jnp.where(jnp.isfinite(bound), bound, 0), axis)
    return bound
