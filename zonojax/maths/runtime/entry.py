"""What every public pure function does on entry."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.runtime.identity import has_users_code

P = ParamSpec("P")
T = TypeVar("T")


def _in_jax(leaf: object) -> object:
    """A NumPy array cannot be indexed by a traced one, and all floats must be of one type."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf
    wanted = jnp.result_type(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
    is_ready = isinstance(leaf, jax.Array) and leaf.dtype == wanted
    return leaf if is_ready else jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(wanted))


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """The function on JAX arrays, at full precision, and compiled where the caller has not.

    A user's part is not compiled unasked: it may read a global that is edited between two calls.
    """
    precise = full_precision(function)
    compiled = eqx.filter_jit(precise)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        chosen = precise if is_traced or has_users_code([arguments, keywords]) else compiled
        if chosen is compiled:  # Or each new number would be compiled into a program of its own.
            leaves = [np.asarray(leaf) if type(leaf) in (int, float) else leaf for leaf in leaves]
        leaves = varying_like([_in_jax(leaf) for leaf in leaves])
        arguments, keywords = jax.tree.unflatten(structure, leaves)
        return varying_like(chosen(*arguments, **keywords), leaves)

    return call
