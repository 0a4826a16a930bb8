"""The least scale at which one centred zonotope holds another, from all of its facets.

That scale is the largest |Hᵀw|₁ / |Gᵀw|₁, and a facet's normal w attains it. Such a normal is
orthogonal to a generator. So the scale is the largest among the projections along each generator,
and in one dimension it is a quotient.
"""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, unit

# The most numbers that the last projections may hold, in floating point and in fractions.
_FLOATS = 2**22
_FRACTIONS = 20_000


def has_few_facets(n: int, m: int, k: int) -> bool:
    """Whether `scale_by_facets` is quick for m outer and k inner generators in n dimensions."""
    return m ** (n - 1) * (m + k + n) <= _FLOATS


def _projected(columns: Float[Array, "n count"], along: Float[Array, " n"]) -> Array:
    """The columns in an orthonormal basis across `along`, by Householder's reflection."""
    axis = unit(divide(along, jnp.abs(along).max()))
    mirror = axis.at[0].add(jnp.where(axis[0] < 0, -1, 1))
    heights = (mirror[:, None] * columns).sum(axis=0) / jnp.abs(mirror[0])
    return columns[1:] - mirror[1:, None] * heights


def scale_by_facets(
    outer: Float[Array, "n m"], inner: Float[Array, "n k"]
) -> tuple[Float[Array, ""], Float[Array, " n"], float]:
    """The scale, the normal that attains it, and a bound on the relative error of each generator.

    Each projection is the exact one of slightly moved generators, however nearly parallel they
    are. Normals from determinants would have no such bound.
    """
    (n, m), eps = outer.shape, epsilon(outer)

    def worst(columns: Array) -> tuple[Array, Array]:
        if len(columns) == 1:
            support, reach, normal = jnp.split(columns[0], [m, m + inner.shape[1]])
            # The eps keeps a flat set's normal from winning on noise alone.
            return jnp.abs(reach).sum() / (jnp.abs(support).sum() + eps), normal

        def across(generator: Array) -> tuple[Array, Array]:
            return worst(_projected(columns, generator))

        generators = columns[:, :m].T
        if len(columns) == n > 3:  # One at a time, to save memory.
            scales, normals = lax.map(across, generators)
        else:
            scales, normals = jax.vmap(across)(generators)
        return scales.max(), normals[scales.argmax()]

    scale, normal = worst(jnp.hstack([outer, inner, jnp.eye(n, dtype=outer.dtype)]))
    # A reflection errs by under (3n + 16) eps of a column's length, with its own misalignment.
    return scale, normal, ((n - 1) * (3 * n + 16) + 1) * eps


def _eliminated(rows: np.ndarray, column: int) -> tuple[int, np.ndarray]:
    """A row in which this column is not 0, and the others with the column cleared by it."""
    pivot = np.flatnonzero(rows[:, column])[0]
    others = np.delete(rows, pivot, axis=0)
    return pivot, others - np.outer(others[:, column] / rows[pivot, column], rows[pivot])


def _exact_worst(rows: np.ndarray, first: int, m: int) -> Fraction:
    if len(rows) == 1:
        return np.abs(rows[0, m:]).sum() / np.abs(rows[0, :m]).sum()
    columns = [column for column in range(first, m - len(rows) + 2) if rows[:, column].any()]
    scales = (_exact_worst(_eliminated(rows, own)[1], own + 1, m) for own in columns)
    return max(scales, default=Fraction(0))


def exact_scale(
    center: Float[np.ndarray, " n"],
    outer: Float[np.ndarray, "n m"],
    inner_center: Float[np.ndarray, " n"],
    inner: Float[np.ndarray, "n k"],
) -> Fraction | float | None:
    """The scale with no rounding at all, for flat sets too; None if that would take long."""
    outer = outer[:, outer.any(axis=0)]
    (n, m), k = outer.shape, inner.shape[1]
    if n * min(n, m) * (m + k) > 10 * _FRACTIONS:
        return None
    exact = np.frompyfunc(Fraction, 1, 1)
    rows = np.column_stack([exact(outer), exact(inner), exact(inner_center) - exact(center)])

    # Coordinates within the outer set's span. What is left of the inner set lies off that span.
    spanning, left = [], rows
    for column in range(m):
        if left[:, column].any():
            pivot, others = _eliminated(left, column)
            spanning.append(left[pivot])
            left = others
    if left.any():
        return math.inf
    if not spanning:
        return Fraction(0)
    rank = len(spanning)
    if math.comb(m, rank - 1) * rank * (m + k) > 3 * _FRACTIONS:
        return None
    return _exact_worst(np.array(spanning), 0, m)
