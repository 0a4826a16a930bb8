"""Vectors and matrices whose entries are known within bounds."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import namespace, on_host, stack
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.user_arrays import as_real

if TYPE_CHECKING:
    from zonojax.maths.sets.containment import Containment
    from zonojax.maths.sets.zonotope import Zonotope


class Interval(Record):
    """A vector or matrix whose entries each lie within `radius` of `center`.

    One number as the radius serves all entries. With no radius the entries are exact.
    For a matrix, `interval @ zonotope` encloses the images under all of its members.

    Examples:
        >>> gain = zj.Interval([0.75, 1], [0.25, 0])  # From 0.5 to 1, and exactly 1.
        >>> (gain.center - gain.radius).tolist()
        [0.5, 1.0]
    """

    center: Float[Array, "*shape"]
    radius: Float[Array, "*shape"] | None

    def __init__(self, center: ArrayLike, radius: ArrayLike | None = None) -> None:
        center = as_real(center, "center")
        if radius is not None:
            radius = as_real(radius, "radius")
            if radius.shape not in ((), center.shape):
                raise InputError(
                    f"radius has shape {radius.shape}. Give one number, or the shape of the "
                    f"center, {center.shape}."
                )
            if on_host(radius) and np.any(radius < 0):
                raise InputError("radius has a negative entry. Give 0 or more.")
            radius = namespace(radius).broadcast_to(radius, center.shape)
        self.center, self.radius = center, radius

    @property
    def spread(self) -> Float[Array, "*shape"]:
        """The radius, or zeros."""
        return 0 * self.center if self.radius is None else self.radius

    @property
    def magnitude(self) -> Float[Array, "*shape"]:
        """The largest absolute value of each entry."""
        return abs(self.center) + self.spread

    def plus(self, other: "Interval") -> "Interval":
        """The interval of the sums."""
        is_exact = self.radius is None and other.radius is None
        return Interval(
            self.center + other.center, None if is_exact else self.spread + other.spread
        )

    def hull(self, other: "Interval") -> "Interval":
        """The least interval that holds both."""
        return hull_of(*stack([(own.center, own.spread) for own in (self, other)]))

    def __matmul__(self, other: "Zonotope | Interval") -> "Zonotope":
        return _as_set(other, "what an interval matrix multiplies").__rmatmul__(self)

    def contains(self, point: "ArrayLike | Zonotope | Interval") -> Bool[Array, ""]:
        """For an interval vector, `Zonotope.contains` of its box."""
        return _as_set(self, "the interval").contains(point)

    def containment(self, inner: "Zonotope | Interval") -> "Containment":
        """For an interval vector, `Zonotope.containment` of its box."""
        return _as_set(self, "the interval").containment(inner)


def _as_set(given: object, name: str) -> "Zonotope":
    from zonojax.maths.sets.zonotope import as_set  # That module imports this one.

    return as_set(given, name)


def hull_of(centers: Array | np.ndarray, radii: Array | np.ndarray | int = 0) -> Interval:
    """The least interval that holds all of these, which are stacked along the first axis."""
    lower, upper = (centers - radii).min(axis=0), (centers + radii).max(axis=0)
    return Interval((lower + upper) / 2, (upper - lower) / 2)
