"""Generators kept as [matrix @ block | extra], so that linear maps never touch the wide block."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.maths.kernels import generators as kernels
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.linear_algebra import matmul, row_sums
from zonojax.maths.numerics.pytrees import acting_class, on_host
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.reduction import AbstractReduction, Combastel, Girard

# Narrower matrices are better left to XLA, which fuses their sums with the work around them.
_WIDE = 16


def _beside_nothing(generators: Float[Array, "n m"]) -> tuple:
    nothing = np.zeros((len(generators), 0), generators.dtype)
    return nothing, nothing[:0], generators


def plain_radius(generators: Float[Array, "*sets n m"]) -> Float[Array, "*sets n"]:
    """The sum of each row's absolute values."""
    if on_host(generators) or generators.ndim != 2 or generators.shape[1] < _WIDE:
        return row_sums(absolute(generators))
    return kernels.radius(True, *_beside_nothing(generators))


class Factors(NamedTuple):
    """The generators [matrix @ block | extra]. A matrix of None is the identity."""

    matrix: Float[Array, "rows n"] | None
    block: Float[Array, "n q"]
    extra: Float[Array, "rows k"]

    @classmethod
    def plain(cls, generators: Float[Array, "n q"]) -> "Factors":
        """Generators that are written out."""
        return cls(None, generators, np.zeros((len(generators), 0), generators.dtype))  # type: ignore[arg-type]

    @property
    def columns(self) -> int:
        """The number of generators."""
        return self.block.shape[1] + self.extra.shape[1]

    @property
    def operands(self) -> tuple:
        """The three matrices as the kernels take them."""
        if self.matrix is None or self.block.size == 0:
            return _beside_nothing(self.written_out())
        return self.matrix, self.block, self.extra

    def written_out(self) -> Float[Array, "rows q+k"]:
        """The generators as one matrix."""
        wide = self.block
        if self.matrix is not None:
            wide = jnp.matmul(self.matrix, wide, precision="highest")
        return jnp.hstack([wide, self.extra]) if self.extra.size else wide

    def mapped(self, matrix: Float[Array, "new rows"]) -> Any:
        """The factors of `matrix` times the generators."""
        inner = matrix if self.matrix is None else matmul(matrix, self.matrix)
        if self.extra.size == 0:
            return Factors(inner, self.block, np.zeros((len(matrix), 0), self.extra.dtype))  # type: ignore[arg-type]
        return Factors(inner, self.block, matmul(matrix, self.extra))

    def joined(self, columns: Float[Array, "rows more"]) -> "Factors":
        """These generators, and a few more."""
        return self._replace(
            extra=jnp.hstack([self.extra, columns]) if self.extra.size else columns
        )

    @property
    def radius(self) -> Float[Array, " rows"]:
        """The sum of each row's absolute values."""
        if self.matrix is None:
            return self.magnitude
        return kernels.radius(True, *self.operands)

    @property
    def magnitude(self) -> Float[Array, " rows"]:
        """The same sums if no terms cancelled, which is what rounding errors grow with."""
        widths = plain_radius(self.block)
        if self.matrix is not None:
            widths = (absolute(self.matrix) * widths).sum(axis=1)
        return widths + absolute(self.extra).sum(axis=1) if self.extra.size else widths

    def gram(self) -> Float[Array, "rows rows"]:
        """G Gᵀ."""
        return kernels.gram(True, *self.operands)

    def reduced(
        self, count: int, reduction: AbstractReduction, needed: Needed = True
    ) -> Float[Array, "rows count"]:
        """Exactly `count` generators whose zonotope holds this one, if the result is needed."""
        if self.columns <= count:
            return jnp.pad(self.written_out(), ((0, 0), (0, count - self.columns)))
        if acting_class(reduction) not in (Combastel, Girard):
            return reduction(self.written_out(), count)
        weight, dtype = getattr(reduction, "weight", None), self.block.dtype
        weight = np.zeros((0, 0), dtype) if weight is None else weight.astype(dtype)
        off_axis = isinstance(reduction, Girard)
        return kernels.advance(needed, *self.operands, weight, count=count, off_axis=off_axis)
