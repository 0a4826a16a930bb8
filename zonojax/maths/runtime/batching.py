"""Batches that spend no work on their idle members.

Under `jax.vmap` a branch runs for every member, and a loop until the slowest one ends. The tools
here pack the members that have work into chunks, so the cost follows the work that is needed.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.runtime.devices import on_cpu

T = TypeVar("T")

# A CPU is fastest on chunks that stay in its cache, and an accelerator on wide ones.
_CPU_CHUNK_BYTES = 160_000
_ACCELERATOR_CHUNK_BYTES = 32_000_000
# Less than this takes a GPU no longer than the launch itself.
_LEAST_ACCELERATOR_BYTES = 500_000


def chunk_width(batch: PyTree, share: float = 1) -> int:
    """How many members of a batch to run side by side, if about this share is active."""
    leaves = jax.tree.leaves(batch)
    count = len(leaves[0])
    member = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) // count
    if on_cpu():
        return min(count, 32, max(2, _CPU_CHUNK_BYTES // member))
    expected = max(math.ceil(share * count), _LEAST_ACCELERATOR_BYTES // member)
    return min(count, max(1, min(expected, _ACCELERATOR_CHUNK_BYTES // member)))


def update_active(
    function: Callable[[PyTree, T], T],
    active: Bool[Array, " batch"],
    fixed: PyTree,
    values: T,
    share: float = 1,
) -> T:
    """Set `values[i] = function(fixed[i], values[i])` for each active member of a batch."""
    count = len(active)
    width = chunk_width((fixed, values), share)
    if width == count:

        def update_all() -> T:
            updated = jax.vmap(function)(fixed, values)
            return jax.tree.map(lambda *pair: jax.vmap(jnp.where)(active, *pair), updated, values)

        return lax.cond(active.any(), update_all, lambda: values)

    # The queue's tail points past the end: reads there are clipped and writes dropped.
    length = -(-count // width) * width
    place = jnp.where(active, jnp.cumsum(active) - 1, length)
    queue = jnp.full(length, count).at[place].set(jnp.arange(count), mode="drop")

    def update_chunk(chunk: int, values: T) -> T:
        members = lax.dynamic_slice_in_dim(queue, chunk * width, width)
        inputs = jax.tree.map(lambda leaf: leaf.at[members].get(mode="clip"), (fixed, values))
        updated = jax.vmap(function)(*inputs)
        return jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), values, updated)

    return lax.fori_loop(0, -(-active.sum() // width), update_chunk, values)


def map_active(
    function: Callable[..., T], active: Bool[Array, " batch"], *batches: PyTree, share: float = 1
) -> T:
    """`jax.vmap(function)(*batches)` for the active members, and zeros for the others."""
    shapes = jax.eval_shape(jax.vmap(function), *batches)
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    zeros = varying_like(zeros, active, batches)
    return update_active(lambda inputs, _: function(*inputs), active, batches, zeros, share)


def whole_batch(batched: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of one flat batch into a function of one member.

    However many `jax.vmap`s surround the result, `batched` is called once, on all their members.
    Its inputs are constants to differentiation.
    """
    flat = custom_vmap(batched)

    @flat.def_vmap
    def merge_axes(size: int, is_batched: list, *arguments: PyTree) -> tuple[T, PyTree]:
        def merge(has_axis: bool, leaf: Array) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        def split(leaf: Array) -> Array:
            return leaf.reshape(size, len(leaf) // size, *leaf.shape[1:])

        result = flat(*jax.tree.map(merge, is_batched, list(arguments)))
        return jax.tree.map(split, result), jax.tree.map(lambda _: True, result)

    def one_member(*arguments: PyTree) -> T:
        batch = jax.tree.map(lambda leaf: lax.stop_gradient(jnp.asarray(leaf))[None], arguments)
        return jax.tree.map(lambda leaf: leaf[0], flat(*batch))

    return one_member


def only_if(
    needed: Bool[Array, ""], function: Callable[..., T], *arguments: PyTree, share: float = 1
) -> T:
    """`function(*arguments)` if needed, else zeros; under `jax.vmap`, at no cost where not.

    The function must take every traced value as an argument. No gradient passes through.
    `share` is about how much of a batch needs it, and affects only the speed.
    """

    return whole_batch(functools.partial(map_active, function, share=share))(needed, *arguments)
