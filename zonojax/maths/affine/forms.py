"""Affine forms, and the lines that stand in for nonlinear operations on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import epsilon, settled
from zonojax.maths.numerics.safe_gradients import larger
from zonojax.maths.runtime.devices import has_coarse_curves

# Twice the error, in units of the last place, that JAX documents for the curves on CPUs and GPUs:
# once for the enclosure, and once for a simulated plant.
ULPS = 16
# JAX's own tests allow a TPU's exp, log and tanh 116, 4,030 and 1,365 units.
_COARSE_ULPS = 16_384
# In packed forms, the column after the five numbers and before the slopes.
LOST = 5
Row = Float[Array, "*rows"]


def curve_error(like: Float[Array, "..."]) -> float:
    """A bound on the relative error of a curve's value on this device."""
    return (_COARSE_ULPS if has_coarse_curves() else ULPS) * epsilon(like)


class Forms(NamedTuple):
    """Numbers center + slopes · s ± error, which also lie in [low, high].

    There is a symbol in s for each atom: a state's deviation from its centre, or else in [-1, 1].
    """

    center: Row
    slopes: Float[Array, "*rows atoms"]
    error: Row
    low: Row
    high: Row
    # A bound on the sum of the absolute values of the form's terms.
    size: Row
    # Whether nothing is known, as after a division by a range that holds 0.
    lost: Bool[Array, "*rows"]

    def packed(self) -> Float[Array, "*rows columns"]:
        """One array, which a loop carries with less code than seven."""
        numbers = self.center, self.error, self.low, self.high, self.size, self.lost
        return jnp.concatenate([jnp.stack(numbers, -1, dtype=self.low.dtype), self.slopes], -1)

    @staticmethod
    def unpacked(table: Float[Array, "*rows columns"]) -> "Forms":
        """The inverse of `packed`."""
        center, error, low, high, size = (table[..., column] for column in range(LOST))
        return Forms(center, table[..., LOST + 1 :], error, low, high, size, table[..., LOST] > 0)


class Linearisation(NamedTuple):
    """An operation is Σ weights · operands + offset ± radius, and lies in [low, high]."""

    weights: Float[Array, "operands slots"]
    offset: Row
    radius: Row
    low: Row
    high: Row
    # The size of the terms of the offset and the radius.
    size: Row
    lost: Bool[Array, " slots"]


def no_wider_than_its_range(line: Linearisation) -> Linearisation:
    """The line, or the box of its range where that leaves less unknown."""
    half, reach = (line.high - line.low) / 2, larger(-line.low, line.high)
    boxed = settled(~(line.radius <= half))
    box = line._replace(
        weights=jnp.zeros_like(line.weights),
        offset=(line.low + line.high) / 2,
        radius=half,
        size=reach,
    )
    return select(boxed, box, line)
