"""Under `jax.shard_map`, a loop's carry must differ between the devices from its start."""

from typing import TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

T = TypeVar("T")


def varying_axes(kind: object) -> frozenset:
    """The axes of a `shard_map` along which an array of this abstract type differs."""
    manual = getattr(kind, "manual_axis_type", None)  # In place of `vma` in later releases.
    return getattr(kind, "vma", frozenset()) if manual is None else manual.varying


def varying_like(tree: T, *others: PyTree) -> T:
    """The tree, with each array marked as differing wherever any of these does."""
    tracers = [
        leaf for leaf in jax.tree.leaves((tree, others)) if isinstance(leaf, jax.core.Tracer)
    ]
    axes = frozenset().union(*(varying_axes(tracer.aval) for tracer in tracers))

    def marked(leaf: jax.Array) -> jax.Array:
        if not isinstance(leaf, jax.Array) or not (more := axes - varying_axes(jax.typeof(leaf))):
            return leaf
        if hasattr(lax, "pcast"):  # From jax 0.8.2.
            return lax.pcast(leaf, tuple(sorted(more)), to="varying")
        return lax.pvary(leaf, tuple(sorted(more)))  # type: ignore[attr-defined,unused-ignore]

    return jax.tree.map(marked, tree) if axes else tree
