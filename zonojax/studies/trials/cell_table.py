"""A pytree for each cell of a grid, stored so that compiled code can pick one by index."""

from collections.abc import Hashable, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import take

T = TypeVar("T")
# Larger arrays are not worth their padding.
_MOST_PADDED = 20_000


def _is_data(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, np.generic)


def _differ_as_numbers(column: Sequence[Any]) -> bool:
    """Whether the cells have other Python numbers here, which must then become an array."""
    are_numbers = all(isinstance(leaf, int | float) or _is_data(leaf) for leaf in column)
    return are_numbers and any(_is_data(leaf) or leaf != column[0] for leaf in column)


class Table(eqx.Module, Generic[T]):
    """Arrays that all cells share are stored once, so batches neither copy nor recompute them."""

    arrays: list[Array]
    varies: tuple[bool, ...] = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)
    # The leaves that are not arrays, with None in the arrays' places.
    constants: tuple[object, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, trees: Sequence[T], precision: str) -> "Table[T]":
        """The table of these pytrees, on the host, with its floats in this precision.

        Leaves that are not numbers, such as functions, are those of the first pytree.
        """
        structure: Hashable
        leaves, structure = jax.tree.flatten(trees[0])
        rows = [leaves]
        for tree in trees[1:]:
            row, other = jax.tree.flatten(tree)
            if structure != other or list(map(np.shape, row)) != list(map(np.shape, leaves)):
                raise InputError(
                    "the cells of a grid must differ in numbers only, not in sizes or parts. "
                    "A number in nonlinear equations may differ only as one of their parameters."
                )
            rows.append(row)
        # Padding the grid lets studies with other numbers of cells share the compiled code.
        padded = np.minimum(np.arange(max(256, 1 << (len(rows) - 1).bit_length())), len(rows) - 1)
        arrays: list[Any] = []
        varies, types = [], {"f": precision, "i": "int32"}
        constants = []
        for column in zip(*rows):
            is_array = _is_data(column[0]) or _differ_as_numbers(column)
            constants.append(None if is_array else column[0])
            if is_array:
                values = np.array(column)
                values = values.astype(types.get(values.dtype.kind, values.dtype.name))
                varies.append(bool((values != values[0]).any()))
                every_cell = values[padded] if values[0].size <= _MOST_PADDED else values
                arrays.append(every_cell if varies[-1] else np.asarray(values[0]))
        return cls(arrays, tuple(varies), structure, tuple(constants))

    def __getitem__(self, cell: Int[Array, ""] | int) -> T:
        picked = (
            take(array, cell) if varies else array
            for array, varies in zip(self.arrays, self.varies)
        )
        return jax.tree.unflatten(
            self.structure, [next(picked) if c is None else c for c in self.constants]
        )
