"""Calls a compiled function with one array in and one out, where each would cost microseconds."""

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


class PackedCall:
    """`function(fixed, *arguments)`, for arguments on the host that are like these."""

    def __init__(self, function: Callable, options: dict, fixed: Layout, arguments: Layout) -> None:
        def program(*vectors: jax.Array) -> jax.Array:
            result = function(fixed.unpacked(vectors[0]), *arguments.unpacked(vectors[1]))
            self._result = Layout.of(result)
            return packed(result)

        self._compiled = jax.jit(program, compiler_options=options)

    def __call__(
        self, fixed: Float[jax.Array | np.ndarray, " numbers"], *arguments: PyTree
    ) -> PyTree:
        """The result, on the host. `fixed` is packed already."""
        vector = np.concatenate(jax.tree.leaves(arguments), axis=None, dtype=np.float64)
        result = np.asarray(self._compiled(fixed, vector))
        return self._result.unpacked(result)
