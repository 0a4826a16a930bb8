"""What bounds on rounding errors are made of."""

from typing import NamedTuple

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


class Rounding(NamedTuple):
    """How bounds on rounding errors are taken. By default each trial has its own.

    Such a bound depends on the data, and so keeps trials from sharing their generators.
    """

    # The `jax.vmap` axes whose members all take the largest bound among them.
    pooled_axes: tuple[str, ...] = ()
    # Whether the bound is taken as 0. No verdict may rest on that.
    neglected: bool = False

    def bound(self, own: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The bound to use. A member whose own is not finite has broken down already."""
        if self.neglected:
            return jnp.zeros(own.shape, own.dtype)
        bound = lax.stop_gradient(own)
        for axis in self.pooled_axes:
            bound = lax.pmax(jnp.where(jnp.isfinite(bound), bound, 0), axis)
        return bound
