"""Brings the arrays of several sets to one floating type, and says what that has cost."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.maths.numerics.pytrees import on_host
from zonojax.maths.numerics.rounding import smallest


def common_type(*arrays: Float[Array, "..."]) -> np.dtype:
    """float64 for host data. With any JAX array, the type that JAX would compute in."""
    return np.dtype(float) if on_host(arrays) else jnp.result_type(*arrays)


def in_common_type(*arrays: Array) -> tuple[list[Array], Float[np.ndarray, " n"]]:
    """Centres and generators in their `common_type`, and how far that moves the sets on each axis.

    They move when float64 host data meet a JAX that computes in float32.
    """
    dtype = common_type(*arrays)
    converted = [own.astype(dtype) for own in arrays]
    moved = np.zeros(len(arrays[0]))
    for given, rounded in zip(arrays, converted):
        if not isinstance(given, jax.Array):
            moved += np.abs(given - rounded).reshape(len(moved), -1).sum(axis=1)
    doubt = np.where(moved > 0, 1.01 * moved + smallest(converted[0]), 0)
    return converted, doubt.astype(dtype)
