"""The sets that inputs are chosen from: polytopes and balls."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from zonojax.errors import InputError
from zonojax.maths.numerics.highs import solve_linear
from zonojax.maths.numerics.linear_algebra import eigh, matmul
from zonojax.maths.numerics.pytrees import is_traced
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, norm, smaller, unit
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.trust_region import maximise_diagonal
from zonojax.size_limits import check_limit


def _onto_simplex(values: Float[Array, " count"]) -> Float[Array, " count"]:
    shifts = (jnp.cumsum(-jnp.sort(-values)) - 1) / jnp.arange(1, len(values) + 1)
    return jnp.maximum(values - shifts.max(), 0)


class Polytope(Record):
    """The convex hull of `vertices`, one a row, as a set of admissible inputs.

    Examples:
        >>> zj.Polytope([[0, 0], [1, 0], [0, 1]]).holds(np.array([0.2, 0.2]))
        True
    """

    vertices: Float[Array, "count n"]
    is_box: Bool[Array, ""]

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = as_real(vertices, "vertices")
        if self.vertices.ndim != 2 or self.vertices.size == 0:
            raise InputError(f"vertices has shape {self.vertices.shape}. Give one vertex a row.")
        check_limit("vertices of an input set", len(self.vertices))
        is_box = False
        if not is_traced(self.vertices):
            corners = np.unique(self.vertices, axis=0)
            levels = [len(set(column)) for column in corners.T]
            is_box = max(levels) <= 2 and len(corners) == math.prod(levels)
        self.is_box = np.asarray(is_box)  # type: ignore[assignment]

    @classmethod
    def from_halfspaces(cls, normals: ArrayLike, offsets: ArrayLike) -> "Polytope":
        """The bounded set {u : normals @ u <= offsets}, which must have an interior."""
        from scipy.spatial import HalfspaceIntersection, QhullError

        normals = np.asarray(as_real(normals, "normals"), float)
        offsets = np.asarray(as_real(offsets, "offsets"), float)
        if normals.ndim != 2 or offsets.shape != normals.shape[:1]:
            raise InputError("give one row of normals for each entry of offsets.")
        n = normals.shape[1]
        check_limit("vertices of an input set", 2**n, "List the vertices instead.")
        # The solver's tolerances are absolute, so give each input and each row a size near 1.
        with np.errstate(all="ignore"):
            crossings = np.abs(offsets[:, None] / normals)
        units = np.where((crossings > 0) & (crossings < np.inf), crossings, np.inf).min(axis=0)
        units = np.where(units < np.inf, units, 1)
        sizes = np.abs(normals * units).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        normals, offsets = normals * units / sizes, offsets / sizes[:, 0]

        def lowest(cost: np.ndarray, rows: np.ndarray) -> np.ndarray:
            found = solve_linear(cost, A_ub=rows, b_ub=offsets, bounds=(None, None))
            if found is None:
                raise InputError("the half-spaces are empty or unbounded. Bound every input.")
            return found

        ends = [lowest(axis, normals) for axis in [*np.eye(n), *-np.eye(n)]]
        if n == 1:
            return cls(ends * units)
        inner = lowest(-np.eye(n + 1)[n], np.c_[normals, np.linalg.norm(normals, axis=1)])[:n]
        try:
            corners = HalfspaceIntersection(np.c_[normals, -offsets], inner).intersections
        except QhullError:
            raise InputError(
                "the half-spaces have no interior. List the vertices instead."
            ) from None
        distinct = np.unique(np.round(corners / abs(corners).max(), 12), True, axis=0)[1]
        return cls(corners[distinct] * units)

    @property
    def center(self) -> Float[Array, " n"]:
        """The mean of the vertices."""
        return self.vertices.mean(axis=0)

    @property
    def radius(self) -> Float[Array, ""]:
        """The distance from the centre to the farthest vertex."""
        return ((self.vertices - self.center) ** 2).sum(axis=1).max() ** 0.5

    def extreme(self, direction: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point that goes farthest along `direction`."""
        return jnp.asarray(self.vertices)[jnp.argmax(self.vertices @ direction)]

    def maximise(
        self, curvature: Float[Array, "n n"], slope: Float[Array, " n"], convex: bool = True
    ) -> Float[Array, " n"]:
        """The u that maximises uᵀ curvature u + 2 slope·u: exact if `convex`, else local."""
        vertices = jnp.asarray(self.vertices)
        values = ((matmul(vertices, curvature) + 2 * slope) * vertices).sum(axis=1)
        # Ties go to the first vertex, so that rounding does not choose the input.
        tied = values >= values.max() - 256 * epsilon(values) * abs(values).max()
        best = vertices[jnp.argmax(tied)]

        def towards_best_vertex(_: int, u: Float[Array, " n"]) -> Float[Array, " n"]:
            moves = vertices - u
            rise, bend = moves @ (curvature @ u + slope), ((moves @ curvature) * moves).sum(axis=1)
            length = jnp.where(bend < 0, jnp.clip(divide(rise, -bend), 0, 1), 1)
            gain = length * (2 * rise + length * bend)
            return u + jnp.where(gain.max() > 0, length[gain.argmax()], 0) * moves[gain.argmax()]

        return best if convex else lax.fori_loop(0, 8, towards_best_vertex, best)

    def project(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """A point of the set, and up to the iteration's accuracy the one nearest to `point`."""
        ends = self.vertices.min(axis=0), self.vertices.max(axis=0)
        return lax.cond(
            self.is_box,
            lambda point: jnp.clip(point, *ends),
            lambda point: self._nearest(point),
            point,
        )

    def _nearest(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        spread = jnp.asarray(self.vertices - self.center)
        rate = divide(1, jnp.linalg.eigvalsh(spread.T @ spread)[-1])

        def accelerate(count: int, state: tuple) -> tuple:
            weights, before = state
            ahead = weights + count / (count + 3) * (weights - before)
            error = ahead @ spread - (point - self.center)
            return _onto_simplex(ahead - rate * spread @ error), weights

        even = varying_like(jnp.full(len(spread), 1 / len(spread), spread.dtype), point)
        return lax.fori_loop(0, 60, accelerate, (even, even))[0] @ self.vertices

    def holds(self, point: Float[np.ndarray, " n"]) -> bool:
        """Whether the point is in the set, to 1e-6 of its size. Runs on the host."""
        from scipy.optimize import nnls

        scale = np.abs(self.vertices).max(axis=0)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        rows = np.vstack([(self.vertices / scale).T, np.ones(len(self.vertices))])
        return bool(nnls(rows, np.append(point / scale, 1))[1] <= 1e-6)


class Ball(eqx.Module):
    """The inputs u with |u - center|₂ <= radius.

    Examples:
        >>> zj.Ball([0, 0], 1).holds(np.array([0.9, 0.9]))
        False
    """

    center: Float[Array, " n"]
    radius: Float[Array, ""]

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        self.center, self.radius = as_real(center, "center"), as_real(radius, "the ball's radius")
        is_negative = not is_traced(self.radius) and (self.radius < 0).any()
        if self.center.ndim != 1 or self.radius.ndim != 0 or is_negative:
            raise InputError("a ball has a vector as its center, and one radius of 0 or more.")

    def extreme(self, direction: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point that goes farthest along `direction`."""
        return self.center + self.radius * unit(direction)

    def maximise(
        self, curvature: Float[Array, "n n"], slope: Float[Array, " n"], convex: bool = True
    ) -> Float[Array, " n"]:
        """The u that maximises uᵀ curvature u + 2 slope·u, exactly, `convex` or not."""
        values, axes = eigh(curvature)
        # An eigenvector's sign is arbitrary; fixing it keeps ties from depending on the device.
        axes *= jnp.where(jnp.sqrt(jnp.arange(2, len(axes) + 2)) @ axes < 0, -1, 1)
        slope = (slope + curvature @ self.center) @ axes
        slope = jnp.where(
            abs(slope) > 256 * epsilon(slope) * abs(values).max() * self.radius, slope, 0
        )
        return self.center + axes @ maximise_diagonal(values, slope, self.radius)

    def project(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point of the set that is nearest to `point`."""
        offset = point - self.center
        return self.center + offset * smaller(1, divide(self.radius, norm(offset)))

    def holds(self, point: Float[np.ndarray, " n"]) -> bool:
        """Whether the point is in the set, to 1e-6 of its size. Runs on the host."""
        margin = 1e-6 * (self.radius + np.abs(self.center).max())
        return bool(np.linalg.norm(point - self.center) <= self.radius + margin)


InputSet = Polytope | Ball
