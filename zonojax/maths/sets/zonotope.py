"""The zonotope <c, G> = {c + Gξ : |ξ|∞ <= 1}."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from zonojax.errors import InputError
from zonojax.maths.numerics.linear_algebra import matmul
from zonojax.maths.numerics.precision import call_in_own_precision, full_precision
from zonojax.maths.numerics.pytrees import namespace, on_host
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, norm
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets import enumeration
from zonojax.maths.sets.gauge import gauge, gauge_bounds, tight_tolerance
from zonojax.maths.sets.generator_factors import plain_radius
from zonojax.maths.sets.reduction import AbstractReduction, Combastel


@jax.jit
def _not_excluded(
    generators: Float[Array, "n m"], point: Float[Array, " n"], slack: Float[Array, " n"]
) -> Bool[Array, ""]:
    tolerance = tight_tolerance(slack)
    bounds = gauge_bounds(generators, point, tolerance=tolerance, slack=slack, verdict_only=True)
    return ~(bounds.lower > 1)


class Zonotope(Record):
    """The set {center + generators @ ξ : |ξ|∞ <= 1}, as a JAX pytree.

    `generators` has one generator a column, and may have none. Lists and NumPy arrays stay NumPy
    arrays and are worked on in float64, whatever JAX's setting. JAX arrays keep their type.

    `a + b` is the Minkowski sum or a shift, `M @ z` the linear image, and `2 * z` and `-z` scale.
    All methods but `vertices` and `volume` work under `jit`, `vmap` and `grad`.

    Examples:
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
        >>> z.radius.tolist(), bool(z.contains([2, 2])), bool(z.contains([2, -1]))
        ([2.0, 2.0], True, False)
    """

    center: Float[Array, " n"]
    generators: Float[Array, "n m"]

    # Makes NumPy leave `M @ z` and `v + z` to this class.
    __array_ufunc__ = None

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        center = as_real(center, "center")
        generators = as_real(generators, "generators")
        if center.ndim != 1 or len(center) == 0:
            raise InputError(f"center has shape {center.shape}. Give a vector of n numbers.")
        if generators.shape == (0,):
            generators = generators.reshape(len(center), 0)
        if generators.ndim != 2 or len(generators) != len(center):
            raise InputError(
                f"generators has shape {generators.shape}. Give {len(center)} rows, one for each "
                "entry of the center, and one column for each generator."
            )
        self.center, self.generators = center, generators

    @classmethod
    def box(cls, radius: ArrayLike, center: ArrayLike | None = None) -> "Zonotope":
        """The box with this `radius` on each axis, around `center` or the origin.

        With a center, one number may serve all axes.
        """
        radius = as_real(radius, "radius")
        if radius.ndim == 0 and center is not None:
            radius = namespace(radius).broadcast_to(radius, np.shape(center))
        if radius.ndim != 1 or (on_host(radius) and (radius < 0).any()):
            raise InputError("radius must be a list of numbers that are not negative.")
        xp = namespace(radius)
        return cls(xp.zeros_like(radius) if center is None else center, xp.diag(radius))

    def _vector(self, values: ArrayLike, name: str) -> Float[Array, " n"]:
        vector = as_real(values, name)
        if vector.shape != self.center.shape and (vector.ndim or len(self.center) > 1):
            raise InputError(f"{name} has shape {vector.shape}. Give {len(self.center)} numbers.")
        return vector.reshape(self.center.shape)

    def __add__(self, other: "Zonotope | ArrayLike") -> "Zonotope":
        if not isinstance(other, Zonotope):
            return Zonotope(self.center + self._vector(other, "the shift"), self.generators)
        center = self.center + self._vector(other.center, "the other zonotope's center")
        return Zonotope(center, namespace(self, other).hstack([self.generators, other.generators]))

    __radd__ = __add__

    def __mul__(self, factor: float | Array) -> "Zonotope":
        if np.ndim(factor):
            raise InputError("a zonotope is scaled by one number. For a matrix, write M @ z.")
        return Zonotope(factor * self.center, factor * self.generators)

    __rmul__ = __mul__

    def __neg__(self) -> "Zonotope":
        return self * -1

    @full_precision
    def __rmatmul__(self, matrix: ArrayLike) -> "Zonotope":
        matrix = as_real(matrix, "the matrix")
        if matrix.ndim != 2 or matrix.shape[1] != len(self.center):
            raise InputError(
                f"the matrix has shape {matrix.shape}. Give {len(self.center)} columns."
            )
        return Zonotope(matrix @ self.center, matmul(matrix, self.generators))

    @property
    def radius(self) -> Float[Array, "*sets n"]:
        """Half the width of the interval hull on each axis."""
        return plain_radius(self.generators)

    def interval_hull(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The lower and upper corners of the least box that holds the set."""
        return self.center - self.radius, self.center + self.radius

    @full_precision
    def support(self, direction: ArrayLike) -> Float[Array, ""]:
        """The largest value of direction·x over the set."""
        direction = self._vector(direction, "direction")
        return direction @ self.center + absolute(direction @ self.generators).sum()

    def f_radius(self) -> Float[Array, ""]:
        """The Frobenius norm of the generators, with gradient 0 at 0."""
        scale = namespace(self).abs(self.generators).max(initial=0)  # Squares could underflow.
        scale = scale if on_host(scale) else jax.lax.stop_gradient(scale)
        return scale * norm(divide(self.generators, scale))

    def _offset(self, point: ArrayLike) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The point less the centre, and how far rounding may have moved that difference."""
        point = self._vector(point, "point")
        offset = point - self.center
        eps = max(map(epsilon, (point, offset, self.center, self.generators)))
        slack = 2 * eps * (abs(point) + abs(self.center) + self.radius)
        return offset, slack

    def gauge(self, point: ArrayLike) -> Float[Array, ""]:
        """The least scale about the centre at which the set holds `point`; `inf` off its span."""
        return call_in_own_precision(gauge, self.generators, *self._offset(point))

    def contains(self, point: ArrayLike) -> Bool[Array, ""]:
        """False only if `point` is proved to lie outside. The boundary counts, up to rounding."""
        return call_in_own_precision(_not_excluded, self.generators, *self._offset(point))

    def intersects(self, other: "Zonotope") -> Bool[Array, ""]:
        """False only if the two sets are proved disjoint. Touching counts, up to rounding."""
        spread = Zonotope(0 * other.center, other.generators)
        return (self + spread).contains(other.center)

    def reduce(self, max_generators: int, reduction: AbstractReduction = Combastel()) -> "Zonotope":
        """An enclosing zonotope with at most `max_generators` generators, which is n or more."""
        n, m = self.generators.shape
        if m <= max_generators:
            return self
        if max_generators < n:
            raise InputError(
                f"max_generators is {max_generators}. Give at least the dimension, {n}."
            )

        def reduced(reduction: AbstractReduction, generators: Array) -> Array:
            return reduction(jnp.asarray(generators), max_generators)

        return Zonotope(self.center, call_in_own_precision(reduced, reduction, self.generators))

    def vertices(self) -> Float[np.ndarray, "count n"]:
        """Each vertex once, in float64; anticlockwise in the plane."""
        offsets = enumeration.vertex_offsets(
            np.asarray(self.generators, float), epsilon(self.generators)
        )
        points = np.asarray(self.center, float) + offsets
        # Vertices nearer than the spacing of floats have become one.
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    def volume(self) -> float:
        """The n-dimensional volume, which is 0 for a flat set."""
        return enumeration.volume(np.asarray(self.generators, float))
