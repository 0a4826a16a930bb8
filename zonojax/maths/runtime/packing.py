"""Calls a compiled function with one array in and one out, where each would cost microseconds."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from zonojax.maths.numerics.pytrees import namespace


class Layout(NamedTuple):
    """Where a pytree's arrays lie in a vector of float64, which holds their integers exactly."""

    structure: jax.tree_util.PyTreeDef
    # For an array its place, shape and type; for any other leaf None, and the leaf itself.
    leaves: tuple[tuple, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of pytrees like this one."""
        (leaves, structure), entries, end = jax.tree.flatten(tree), list[tuple](), 0
        for leaf in leaves:
            if eqx.is_array(leaf):
                start, end = end, end + math.prod(leaf.shape)
                entries.append(((start, end), leaf.shape, leaf.dtype))
            else:
                entries.append((None, leaf, None))
        return cls(structure, tuple(entries))

    def unpacked(self, vector: Float[jax.Array | np.ndarray, " numbers"]) -> PyTree:
        """The pytree. On the host, its arrays of float64 are views of the vector."""
        return self.structure.unflatten(
            own if at is None else vector[at[0] : at[1]].astype(dtype, copy=False).reshape(own)
            for at, own, dtype in self.leaves
        )


def packed(tree: PyTree) -> Float[jax.Array, " numbers"]:
    """The pytree's arrays as one vector."""
    arrays = [leaf.ravel() for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
    return namespace(arrays).concatenate(arrays, dtype=np.float64)


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable, options: tuple, fixed: Layout, arguments: Layout) -> Callable:
    results = []

    def program(*vectors: jax.Array) -> jax.Array:
        result = function(fixed.unpacked(vectors[0]), *arguments.unpacked(vectors[1]))
        results.append(Layout.of(result))
        return packed(result)

    compiled = jax.jit(program, compiler_options=dict(options))

    def call(*vectors: jax.Array | np.ndarray) -> PyTree:
        vector = np.asarray(compiled(*vectors))
        return results[-1].unpacked(vector)

    return call


class PackedCalls:
    """Calls `function(fixed, *arguments)`, with the arguments and the result on the host."""

    def __init__(self, fixed: PyTree, options: dict) -> None:
        self._layout = Layout.of(fixed)
        self._fixed = packed(fixed)
        self._options = tuple(options.items())
        self._calls: dict[tuple, Callable] = {}

    def __call__(self, function: Callable, *arguments: PyTree) -> PyTree:
        """The arguments of one function must differ in their number or size, if at all."""
        leaves = jax.tree.leaves(arguments)
        vector = np.concatenate(leaves, axis=None, dtype=np.float64)
        if (key := (function, len(leaves), len(vector))) not in self._calls:
            layouts = self._layout, Layout.of(arguments)
            self._calls[key] = _compiled(function, self._options, *layouts)
        return self._calls[key](self._fixed, vector)
