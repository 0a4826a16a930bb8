"""A pytree for each cell of a grid, stored so that compiled code can pick one by index."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from zonojax.maths.numerics.pytrees import is_traced, take

T = TypeVar("T")
# Larger arrays are not worth their padding.
_MOST_PADDED = 20_000


def _is_data(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, np.generic)


def _differ_as_numbers(column: Sequence[Any]) -> bool:
    """Whether the cells have other Python numbers here, which must then become an array."""
    are_numbers = all(isinstance(leaf, int | float) or _is_data(leaf) for leaf in column)
    return are_numbers and any(_is_data(leaf) or leaf != column[0] for leaf in column)


def structure_of(tree: PyTree) -> Hashable:
    """What the cells of one table must have in common: their parts, static fields and shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def grouped(cells: Iterable[int], keys: Iterable[Hashable]) -> list[list[int]]:
    """The cells in groups of equal key, in the order of their first cells."""
    groups: dict[Hashable, list[int]] = {}
    for cell, key in zip(cells, keys):
        groups.setdefault(key, []).append(cell)
    return list(groups.values())


def _padded_length(count: int) -> int:
    """Padding lets studies with other numbers of cells share the compiled code."""
    return max(256, 1 << (count - 1).bit_length())


def _rows_of(cells: Sequence[int]) -> Int[np.ndarray, " cells"] | None:
    if cells[-1] == len(cells) - 1:
        return None
    rows = np.zeros(_padded_length(cells[-1] + 1), np.int32)
    rows[cells] = np.arange(len(cells))
    return rows


class Table(eqx.Module, Generic[T]):
    """Arrays that all cells share are stored once, so batches neither copy nor recompute them."""

    arrays: list[Array]
    varies: tuple[bool, ...] = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)
    # The leaves that are not arrays, with None in the arrays' places.
    constants: tuple[object, ...] = eqx.field(static=True)
    # Each cell's row, unless that is its own index. Cells of other groups get the first row.
    rows: Int[Array | np.ndarray, " cells"] | None = None

    @classmethod
    def of(
        cls, trees: Sequence[T], precision: str, cells: Sequence[int] | None = None
    ) -> "Table[T]":
        """The table of these pytrees of one structure, on the host, with floats in this precision.

        They are those of the ascending `cells`, by default the first ones. Leaves that are not
        numbers, such as functions, are those of the first pytree. Traced ones stay traced.
        """
        structure: Any = jax.tree.structure(trees[0])
        rows = [structure.flatten_up_to(tree) for tree in trees]
        padded = np.minimum(np.arange(_padded_length(len(rows))), len(rows) - 1)
        arrays: list[Any] = []
        varies, types = [], {"f": precision, "i": "int32"}
        constants = []
        for column in zip(*rows):
            is_array = _is_data(column[0]) or _differ_as_numbers(column)
            constants.append(None if is_array else column[0])
            if is_traced(column):
                varies.append(any(leaf is not column[0] for leaf in column))
                stacked = jnp.stack(column) if varies[-1] else jnp.asarray(column[0])
                arrays.append(stacked.astype(types.get(stacked.dtype.kind, stacked.dtype.name)))
            elif is_array:
                values = np.array(column)
                values = values.astype(types.get(values.dtype.kind, values.dtype.name))
                varies.append(bool((values != values[0]).any()))
                every_cell = values[padded] if values[0].size <= _MOST_PADDED else values
                arrays.append(every_cell if varies[-1] else np.asarray(values[0]))
        places = _rows_of(cells) if cells is not None and any(varies) else None
        return cls(arrays, tuple(varies), structure, tuple(constants), places)

    def __getitem__(self, cell: Int[Array, ""] | int) -> T:
        row = cell if self.rows is None else take(self.rows, cell)
        picked = (
            take(array, row) if varies else array for array, varies in zip(self.arrays, self.varies)
        )
        return jax.tree.unflatten(
            self.structure, [next(picked) if c is None else c for c in self.constants]
        )
