"""Pytrees of arrays, on the host or in JAX: picking from them, stacking them and testing them."""

import dataclasses
import functools
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Bool, PyTree
from numpy.typing import ArrayLike

from zonojax.errors import InputError

T = TypeVar("T")


class Scratch(NamedTuple, Generic[T]):
    """Large arrays whose old contents do no harm, so that a new trial need not clear them."""

    contents: T


class Description:
    """Makes a frozen dataclass a pytree, whose leaves are in all fields but the `_static` ones.

    JAX rebuilds it without its checks, because leaves may then be batched, or not be numbers.
    """

    __dataclass_fields__: ClassVar[dict]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @classmethod
    @functools.cache
    def _keys(cls) -> tuple[tuple[str, ...], tuple[GetAttrKey, ...]]:
        names = tuple(own.name for own in dataclasses.fields(cls) if own.name not in cls._static)
        return names, tuple(map(GetAttrKey, names))

    def _flatten(self) -> tuple[list, tuple]:
        names, keys = self._keys()
        static = (getattr(self, name) for name in self._static)
        hashable = tuple(tuple(v) if isinstance(v, list | np.ndarray) else v for v in static)
        return [(key, getattr(self, key.name)) for key in keys], (names, hashable)

    @classmethod
    def _unflatten(cls, structure: tuple, children: PyTree) -> Self:
        rebuilt = object.__new__(cls)
        vars(rebuilt).update(zip((*structure[0], *cls._static), (*children, *structure[1])))
        return rebuilt


def is_scratch(node: object) -> bool:
    """For the `is_leaf` of JAX's functions on pytrees."""
    return isinstance(node, Scratch)


def on_host(*trees: PyTree) -> bool:
    """Whether no leaf is a JAX array."""
    # Asking `jax.Array` about an instance is slow, and most leaves are NumPy's.
    leaves = jax.tree.leaves(trees)
    return not any(type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) for leaf in leaves)


def is_traced(*trees: PyTree) -> bool:
    """Whether some leaf has no value to look at, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def require_values(what: str, *trees: PyTree) -> None:
    """Refuse traced numbers, for `what` only the host can work out."""
    if is_traced(trees):
        raise InputError(
            f"{what} cannot take traced numbers. Keep those constant, or build the Problem outside "
            "of jit, vmap and grad, and pass it in."
        )


def are_same(one: PyTree, other: PyTree) -> bool:
    """Whether all their numbers are known to be equal. A traced array is equal only to itself."""
    left, right = jax.tree.leaves(one), jax.tree.leaves(other)
    return len(left) == len(right) and all(
        a is b or (not is_traced(a, b) and np.array_equal(a, b)) for a, b in zip(left, right)
    )


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy for host data, which so stay in float64 whatever JAX's setting; else `jax.numpy`."""
    return np if on_host(*trees) else jnp


def as_bytes(tree: PyTree) -> bytes:
    """A key that is equal for pytrees of equal numbers."""
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether every number is finite. Sums carry a NaN along, which a batched `max` may drop."""
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)))


def select(condition: Bool[Array, "..."] | bool, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def take(tree: T, index: ArrayLike | slice | tuple) -> T:
    """Index every leaf along its leading axis. A traced index must not be negative."""
    xp = namespace(tree, index)
    if isinstance(index, jax.Array) and index.ndim == 0:  # A fifth of the operations to trace.
        return jax.tree.map(lambda leaf: _entry(jnp.asarray(leaf), index), tree)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def stack(trees: list[T]) -> T:
    """Stack pytrees of one structure along a new leading axis."""
    xp = namespace(trees)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def acting_class(part: object) -> type:
    """The class whose behaviour a part has: its own, but for users' subclasses that add none."""

    def adds_behaviour(kind: type) -> bool:
        own = {name for name in vars(kind) if not name.startswith(("__", "_abc_"))}
        return bool(own) or "__call__" in vars(kind) or kind.__module__.startswith("zonojax.")

    return next(filter(adds_behaviour, type(part).__mro__), type(part))
