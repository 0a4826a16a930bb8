"""The zonotope <c, G> = {c + Gξ : |ξ|∞ <= 1}."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from zonojax.errors import InputError
from zonojax.maths.numerics.linear_algebra import matmul
from zonojax.maths.numerics.precision import call_in_own_precision, full_precision
from zonojax.maths.numerics.pytrees import is_traced, namespace, on_host
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, norm
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets import enclosures, enumeration, sampling
from zonojax.maths.sets.common_type import common_type, in_common_type
from zonojax.maths.sets.containment import Containment, containment
from zonojax.maths.sets.difference import inner_difference
from zonojax.maths.sets.gauge import gauge, gauge_bounds, tight_tolerance
from zonojax.maths.sets.generator_factors import plain_radius
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.reduction import AbstractReduction, Combastel
from zonojax.maths.sets.volume import volume
from zonojax.size_limits import whole_number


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

    `a + b` is the Minkowski sum, `z + v`, `z - v` and `v - z` shift, and `2 * z` and `-z` scale.
    `M @ z` is the linear image, or an enclosure of all images if `M` is an `Interval`. One set
    less another is refused: write `a + (-b)` or `a.minkowski_difference(b)`. An `Interval` vector
    may stand for the other set. All methods but `vertices` work under `jit`, `vmap` and `grad`.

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

    def _alike(self, other: "Zonotope | Interval", name: str) -> "Zonotope":
        """The other set as a zonotope, which must have this one's dimension."""
        other = as_set(other, name)
        if other.center.shape != self.center.shape:
            raise InputError(
                f"{name} has dimension {len(other.center)}. Give one of {len(self.center)}."
            )
        return other

    def __add__(self, other: "Zonotope | Interval | ArrayLike") -> "Zonotope":
        if isinstance(other, Interval):
            other = self._alike(other, "the interval")
        if not isinstance(other, Zonotope):
            return Zonotope(self.center + self._vector(other, "the shift"), self.generators)
        center = self.center + self._vector(other.center, "the other zonotope's center")
        return Zonotope(center, namespace(self, other).hstack([self.generators, other.generators]))

    __radd__ = __add__

    def _subtrahend(self, other: ArrayLike) -> Float[Array, " n"]:
        if isinstance(other, Zonotope | Interval):
            raise InputError(
                "one set less another has two meanings. Write a + (-b) for all differences of "
                "their points, or a.minkowski_difference(b) for the shifts that keep b within a."
            )
        return self._vector(other, "the shift")

    def __sub__(self, other: ArrayLike) -> "Zonotope":
        return Zonotope(self.center - self._subtrahend(other), self.generators)

    def __rsub__(self, other: ArrayLike) -> "Zonotope":
        return Zonotope(self._subtrahend(other) - self.center, -self.generators)

    def __mul__(self, factor: float | Array) -> "Zonotope":
        if np.ndim(factor):
            raise InputError("a zonotope is scaled by one number. For a matrix, write M @ z.")
        return Zonotope(factor * self.center, factor * self.generators)

    __rmul__ = __mul__

    def __neg__(self) -> "Zonotope":
        return self * -1

    @full_precision
    def __rmatmul__(self, matrix: Interval | ArrayLike) -> "Zonotope":
        spread = matrix.radius if isinstance(matrix, Interval) else None
        matrix = as_real(matrix.center if isinstance(matrix, Interval) else matrix, "the matrix")
        if matrix.ndim != 2 or matrix.shape[1] != len(self.center):
            raise InputError(
                f"the matrix has shape {matrix.shape}. Give {len(self.center)} columns."
            )
        if spread is None:
            return Zonotope(matrix @ self.center, matmul(matrix, self.generators))
        return Zonotope(*enclosures.uncertain_image(*self._typed_with(matrix, spread)))

    def _typed_with(self, *others: Array) -> list[Array]:
        """The centre, the generators and the other arrays, all in one floating type."""
        arrays = (self.center, self.generators, *others)
        dtype = common_type(*arrays)
        return [own.astype(dtype) for own in arrays]

    def project(self, axes: Sequence[int]) -> "Zonotope":
        """The set of these coordinates, counted from 0, in the order given."""
        n = len(self.center)
        rows = axes if is_traced(axes) else np.asarray(axes, object)
        is_list = isinstance(rows, np.ndarray) and rows.ndim == 1 and len(rows) > 0
        if not is_list or not all(type(i) is not bool and i in range(-n, n) for i in rows):
            raise InputError(f"axes is {axes!r}. Give a fixed list of indices from 0 to {n - 1}.")
        kept = np.array(rows, int)
        return Zonotope(self.center[kept], self.generators[kept])

    def cartesian_product(self, other: "Zonotope | Interval") -> "Zonotope":
        """The set of all points of this one, each followed by a point of the other."""
        other = as_set(other, "the other set")
        xp = namespace(self, other)
        top = xp.pad(self.generators, ((0, 0), (0, other.generators.shape[1])))
        bottom = xp.pad(other.generators, ((0, 0), (self.generators.shape[1], 0)))
        return Zonotope(xp.concatenate([self.center, other.center]), xp.vstack([top, bottom]))

    def intersect_strips(
        self, normals: ArrayLike, values: ArrayLike, radii: ArrayLike
    ) -> "Zonotope":
        """An enclosure of the set's points x with |normals @ x - values| <= radii.

        Give one vector as the normal of one strip, or one row for each strip. One radius may
        serve all. The result has the least F-radius that a correction by a gain can give, and
        need not lie within this set. It has one more generator for each strip and for each axis.
        It does not tell whether the intersection is empty; `intersects` does.
        """
        n = len(self.center)
        normals = as_real(normals, "normals")
        if normals.ndim not in (1, 2) or normals.shape[-1] != n or normals.size == 0:
            raise InputError(f"normals has shape {normals.shape}. Give {n} numbers for each strip.")
        normals = normals.reshape(-1, n)
        count = len(normals)
        values = as_real(values, "values")
        if values.ndim > 1 or values.size != count:
            raise InputError(
                f"values has shape {values.shape}. Give one for each of {count} strips."
            )
        radii = as_real(radii, "radii")
        if radii.shape not in ((), (count,)) or (not is_traced(radii) and np.min(radii) < 0):
            raise InputError(f"radii must be one number, or {count}, and not negative.")
        radii = namespace(radii).broadcast_to(radii, (count,))
        arrays = self._typed_with(normals, values.reshape(count), radii)
        return Zonotope(*call_in_own_precision(enclosures.cut_by_strips, *arrays))

    def minkowski_difference(
        self, other: "Zonotope | Interval"
    ) -> tuple["Zonotope", Bool[Array, ""]]:
        """A zonotope d for which d + other lies in this set, and whether one was found.

        So d is an inner approximation of the Minkowski, or Pontryagin, difference. If none was
        found, d means nothing: the difference is empty, flat, or too thin for this method.
        """
        other = self._alike(other, "the other set")
        arrays, doubt = in_common_type(self.center, self.generators, other.center, other.generators)
        center, generators, found = call_in_own_precision(inner_difference, *arrays, doubt)
        return Zonotope(center, generators), found

    def sample(
        self, key: PRNGKeyArray, count: int, *, extreme: bool = False
    ) -> Float[Array, "count n"]:
        """`count` random points of the set, one a row, from a JAX key.

        Each coefficient ξ is uniform on [-1, 1]. The points are thus uniform on the set only if
        the generators are independent; otherwise they crowd towards the centre. With `extreme`
        each is the vertex that goes farthest in a Gaussian direction, in units that make the
        interval hull a cube. Sharp vertices are then drawn more often than blunt ones.
        """
        count = whole_number(count, "count", 0)
        return sampling.sample(self.center, self.generators, key, count, extreme)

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

    def contains(self, point: "ArrayLike | Zonotope | Interval") -> Bool[Array, ""]:
        """Whether the set holds a point, or a whole set. Doubt counts differently for the two.

        For a point it is False only if that is proved to lie outside, so the boundary counts, up
        to rounding. For a set it is True only if that is proved to lie inside, and `containment`
        tells "not inside" from "not known".
        """
        if isinstance(point, Zonotope | Interval):
            return self.containment(point).inside
        return call_in_own_precision(_not_excluded, self.generators, *self._offset(point))

    def containment(self, inner: "Zonotope | Interval") -> Containment:
        """The least scale about the centre at which this set holds `inner`, between proved bounds.

        The result has the bounds `lower` and `upper`, and the differentiable estimate `scale`.
        `inside` says that every point is proved to lie inside, and `outside` that some point is
        proved not to. If neither holds, the answer is not known. The bounds meet, up to rounding,
        in low dimension, for a parallelotope, and for an inner set of up to 7 generators.
        """
        inner = self._alike(inner, "the inner set")
        return containment(self.center, self.generators, inner.center, inner.generators)

    def intersects(self, other: "Zonotope | Interval") -> Bool[Array, ""]:
        """False only if the two sets are proved disjoint. Touching counts, up to rounding."""
        other = self._alike(other, "the other set")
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
        if is_traced(self):
            raise InputError("vertices cannot be traced, as their number depends on the values.")
        offsets = enumeration.vertex_offsets(
            np.asarray(self.generators, float), epsilon(self.generators)
        )
        points = np.asarray(self.center, float) + offsets
        # Vertices nearer than the spacing of floats have become one.
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    def volume(self) -> Float[Array, "*sets"] | float:
        """The n-dimensional volume, which is 0 for a flat set. Stacked sets get one each.

        Under `jit`, `vmap` and `grad` it has JAX's precision; otherwise it is found in float64.
        """
        return volume(self.generators)


def as_set(given: object, name: str) -> Zonotope:
    """A zonotope as it is, and an interval vector as a box."""
    if not isinstance(given, Zonotope | Interval):
        raise InputError(f"{name} is a {type(given).__name__}. Give a Zonotope or an Interval.")
    if given.center.ndim != 1:
        raise InputError(
            f"{name} has a center of shape {given.center.shape}. Give one set of vectors, and use "
            "jax.vmap for several."
        )
    return given if isinstance(given, Zonotope) else Zonotope.box(given.spread, given.center)
