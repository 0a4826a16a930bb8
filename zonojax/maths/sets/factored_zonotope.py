"""Zonotopes whose generators stay in factors: what observers work on within a step."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.reduction import AbstractReduction
from zonojax.maths.sets.zonotope import Zonotope


class Factored(eqx.Module):
    """The zonotope <center, [matrix @ block | extra]>, with `M @ z` and `z + narrow zonotope`.

    Users' parts see ordinary zonotopes, from `written_out`. XLA drops those that nobody reads.
    """

    center: Float[Array, " rows"]
    factors: Factors

    # Makes NumPy leave `M @ z` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, zonotope: "Zonotope | Factored") -> "Factored":
        """The set in factors: an ordinary zonotope's generators are one block."""
        if isinstance(zonotope, Factored):
            return zonotope
        return cls(zonotope.center, Factors.plain(zonotope.generators))

    def written_out(self) -> Zonotope:
        """The same set as an ordinary zonotope."""
        return Zonotope(self.center, self.factors.written_out())

    def __rmatmul__(self, matrix: Float[Array, "new rows"]) -> "Factored":
        return Factored((matrix * self.center).sum(axis=1), self.factors.mapped(matrix))

    def __add__(self, other: Zonotope) -> "Factored":
        return Factored(self.center + other.center, self.factors.joined(other.generators))

    def widened(self, radius: Float[Array, " rows"]) -> "Factored":
        """The set plus a box."""
        return Factored(self.center, self.factors.joined(jnp.diag(radius)))

    @property
    def radius(self) -> Float[Array, " rows"]:
        """Half the width of the interval hull on each axis."""
        return self.factors.radius

    @property
    def is_finite(self) -> Bool[Array, ""]:
        """Whether all its numbers are."""
        return all_finite((self.center, self.factors.magnitude))

    def fitted(self, count: int, reduction: AbstractReduction, needed: Needed = True) -> Zonotope:
        """An enclosure with exactly `count` generators, if the result is needed."""
        return Zonotope(self.center, self.factors.reduced(count, reduction, needed))
