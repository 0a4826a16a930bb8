"""Reverse-mode gradients through loops whose length depends on the data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PyTree

from zonojax.maths.numerics.pytrees import T


def by_forward_mode(function: Callable[..., T], finite: bool = False) -> Callable[..., T]:
    """The function, differentiated through its whole Jacobian. That suits few arguments.

    Forward mode passes through `while_loop`, and drops the NaN of a branch that is not taken. A
    result that is not finite has no slope. If `finite`, slopes that are not finite count as 0.
    """

    def with_tangents(primals: tuple, tangents: tuple) -> tuple[T, PyTree]:
        leaves = jax.tree.leaves(primals)
        structure: Any = jax.tree.structure(primals)
        moves = {
            index: move
            for index, move in enumerate(structure.flatten_up_to(tangents))
            if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
        }
        point, unravel = ravel_pytree({index: leaves[index] for index in moves})
        direction = ravel_pytree(moves)[0]

        def at(point: Array) -> tuple[PyTree, T]:
            given = dict(enumerate(leaves)) | unravel(point)
            result = function(*jax.tree.unflatten(structure, given.values()))
            return eqx.filter(result, eqx.is_inexact_array), result

        def tangent(value: Array, slopes: Array | None) -> Any:
            if slopes is None:
                return np.zeros(np.shape(value), jax.dtypes.float0)
            counts = jnp.isfinite(value)
            is_kept = counts[..., None] & (jnp.isfinite(slopes) if finite else True)
            moved = (jnp.where(is_kept, slopes, 0) * direction).sum(axis=-1)
            return jnp.where(counts, moved, 0).astype(value.dtype)

        jacobian, result = jax.jacfwd(at, has_aux=True)(point)
        return result, jax.tree.map(tangent, result, jacobian)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(with_tangents, symbolic_zeros=True)
    return wrapped


@custom_vmap
def _most(counts: Int[Array, "..."]) -> Int[Array, ""]:
    """The largest count in all members of any `vmap`. A `cond` on it stays a branch."""
    return counts.max()


_most.def_vmap(lambda _size, _is_batched, counts: (_most(counts), False))


def replayed(step: Callable[[T, Array], T], start: T, count: Int[Array, ""], limit: int) -> T:
    """`step(carry, round)` for `count` rounds, or as many as some member of the batch needs.

    The rest, up to the `limit`, cost next to nothing. Reverse mode keeps only each round's carry.
    """

    @jax.checkpoint
    def one_round(carry: T, entry: tuple) -> tuple[T, None]:
        return lax.cond(entry[1], step, lambda own, _: own, carry, entry[0]), None

    rounds = jnp.arange(limit)
    return lax.scan(one_round, start, (rounds, rounds < _most(count)))[0]
