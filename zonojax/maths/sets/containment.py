"""Whether one zonotope lies in another, between checked bounds.

The outer set is symmetric, so the offset between the centres is just one more inner generator.
A vertex of the inner set proves a lower bound on the scale at which the outer set holds it. The
facets, or else a way to write the inner generators in the outer ones, prove an upper bound.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.precision import call_in_own_precision, full_precision
from zonojax.maths.numerics.pytrees import all_finite, is_traced
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.sets import facets
from zonojax.maths.sets.common_type import in_common_type
from zonojax.maths.sets.gauge import checked_bound, gauge_bounds, tight_tolerance, with_gradient
from zonojax.maths.sets.generator_shares import (
    Balanced,
    balanced,
    even_shares,
    inner_radius,
    least_squares_shares,
    leftover,
)

# An inner set of at most this many generators has each of its corners tested.
_FEW_GENERATORS = 7
_STARTS = 16
_CLIMBS = 4


class Containment(NamedTuple):
    """How far the outer set must be scaled about its centre to hold the inner one.

    Attributes:
        inside: every point of the inner set is proved to lie in the outer one.
        outside: some point is proved not to. If neither holds, the answer is not known.
        lower, upper: proved bounds on the scale. They have no gradient.
        scale: the gauge of the worst point found, with its gradient.
    """

    inside: Bool[Array, ""]
    outside: Bool[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    scale: Float[Array, ""]


class _Estimate(NamedTuple):
    """A scale that holds if the supports of the sets change by these errors, and its direction."""

    scale: Float[Array, ""]
    direction: Float[Array, " n"]
    outer_error: Float[Array, ""] | float
    inner_error: Float[Array, ""] | float


def _by_facets(outer: Float[Array, "n m"], inner: Float[Array, "n k"]) -> _Estimate:
    scale, normal, error = facets.scale_by_facets(outer, inner)
    return _Estimate(scale, normal, error * jnp.abs(outer).sum(), error * jnp.abs(inner).sum())


def _by_corners(outer: Float[Array, "n m"], inner: Float[Array, "n k"]) -> _Estimate:
    """The gauge of every corner of the inner set. Opposite corners have the same one."""
    k = inner.shape[1]
    signs = np.array([(1, *own) for own in itertools.product([1, -1], repeat=k - 1)], inner.dtype)
    corners = signs @ inner.T
    found = jax.vmap(lambda x: gauge_bounds(outer, x, tolerance=tight_tolerance(x)))(corners)
    missed = jax.vmap(leftover, (None, 0, 0))(
        outer, corners[..., None], found.coefficients[..., None]
    )
    error = missed.sum(axis=1).max() + k * epsilon(inner) * jnp.abs(inner).sum()
    error = jnp.where(all_finite(missed), error, jnp.inf)
    return _Estimate(
        jnp.abs(found.coefficients).max(), found.direction[found.lower.argmax()], 0, error
    )


def _by_shares(
    outer: Float[Array, "n m"], inner: Float[Array, "n k"], is_parallelotope: bool
) -> _Estimate:
    """A sufficient condition, and a climb to a bad corner. For a parallelotope both are exact."""
    plain = least_squares_shares(outer, inner)
    shares = plain if is_parallelotope else even_shares(outer, inner)
    sums = jnp.abs(shares).sum(axis=1)

    def climb(point: Float[Array, " n"], _: None) -> tuple:
        found = gauge_bounds(outer, point)
        return inner @ jnp.sign(found.direction @ inner), (found.lower, found.direction)

    # The corners that strain single generators most. A flat set has no shares, so add generators.
    strained = jnp.argsort(-jnp.abs(plain).sum(axis=1))[:_STARTS]
    longest = jnp.argsort(-jnp.abs(inner).sum(axis=0))[:_STARTS]
    starts = jnp.vstack([jnp.sign(jnp.nan_to_num(plain[strained])) @ inner.T, inner.T[longest]])
    bounds: Array
    directions: Array
    bounds, directions = jax.vmap(lambda start: lax.scan(climb, start, length=_CLIMBS)[1])(starts)
    direction: Array = directions.reshape(-1, len(outer))[bounds.argmax()]
    return _Estimate(sums.max(), direction, 0, leftover(outer, inner, shares).sum())


def _estimate(sets: Balanced) -> _Estimate:
    (n, m), k = sets.outer.shape, sets.inner.shape[1]
    if facets.has_few_facets(n, m, k):
        return _by_facets(sets.outer, sets.inner)
    if k <= _FEW_GENERATORS + 1:
        return _by_corners(sets.outer, sets.inner)
    return _by_shares(sets.outer, sets.inner, is_parallelotope=m <= 2 * n)


def _upper_bound(sets: Balanced, found: _Estimate) -> Float[Array, ""]:
    """The estimate with all errors allowed for, each as a share of a ball within the outer set."""
    outer_error = sets.outer_error + found.outer_error
    inner_error = sets.inner_error + found.inner_error
    radius = inner_radius(sets.outer) - outer_error
    sums = 1 + (sets.outer.shape[1] + sets.inner.shape[1] + 8) * epsilon(radius)
    upper = sums * (found.scale + inner_error / radius) / (1 - outer_error / radius)
    return jnp.where((radius > 2 * outer_error) & all_finite((upper, sets)), upper, jnp.inf)


def _has_every_generator(outer: Float[Array, "n m"], inner: Float[Array, "n k"]) -> Bool[Array, ""]:
    """Whether each inner generator is an outer one of its own, as in a set and a sum with it."""

    def copies(among: Array) -> Array:
        return (among[:, :, None] == inner[:, None]).all(axis=0).sum(axis=0)

    return ((copies(outer) >= copies(inner)) | (inner == 0).all(axis=0)).all()


@jax.jit
@full_precision
def _bounds(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    inner_center: Float[Array, " n"],
    inner_generators: Float[Array, "n k"],
    doubt: Float[Array, " n"],
) -> Containment:
    moving = jnp.column_stack([inner_center - center, inner_generators])
    outer, inner = lax.stop_gradient((generators, moving))
    sets = balanced(outer, inner, doubt)
    found = _estimate(sets)

    is_part = _has_every_generator(outer, inner[:, 1:]) & ~inner[:, 0].any() & ~doubt.any()
    is_finite = all_finite((outer, inner))
    upper = _upper_bound(sets, found)
    upper = jnp.where(is_part & is_finite, jnp.minimum(upper, 1), upper)

    corner = moving @ jnp.where(found.direction @ sets.inner < 0, -1, 1).astype(outer.dtype)
    slack = (inner.shape[1] + 2) * epsilon(inner) * jnp.abs(inner).sum(axis=1) + doubt
    # Entries below the least normal number may be read as 0, in either set.
    flushed = (outer.shape[1] + inner.shape[1] + 2) * smallest(inner)
    worst = gauge_bounds(outer, corner, tolerance=tight_tolerance(corner), slack=slack)
    directions = jnp.stack([worst.direction, found.direction / sets.units])
    widened = jnp.hstack([outer, jnp.diag(doubt + flushed)])
    lower = checked_bound(widened, lax.stop_gradient(corner), directions, slack + flushed).max()
    scale = with_gradient(jnp.where(is_finite, worst.value, jnp.nan), worst, generators, corner)
    return Containment(upper <= 1, lower > 1, lower, upper, scale)


def _around(exact: Fraction | float, found: Containment) -> Containment:
    """The floats next to an exact scale, as arrays of the kind that `found` has."""
    kind = found.upper.dtype.type
    largest = float(np.finfo(kind).max)
    nearest = kind(np.inf if exact > largest else float(exact))
    lower = nearest if float(nearest) <= exact else np.nextafter(nearest, kind(0))
    upper = nearest if float(nearest) >= exact else np.nextafter(nearest, kind(np.inf))
    fields = np.bool_(exact <= 1), np.bool_(exact > 1), lower, upper, nearest
    return Containment._make(
        map(jnp.asarray, fields) if isinstance(found.upper, jax.Array) else fields
    )


def containment(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    inner_center: Float[Array, " n"],
    inner_generators: Float[Array, "n k"],
) -> Containment:
    """Bounds on the scale. Where rounding hides the answer, plain numbers get it in fractions."""
    given = center, generators, inner_center, inner_generators
    arrays, doubt = in_common_type(*given)
    found = call_in_own_precision(_bounds, *arrays, doubt)
    if is_traced(found, given) or found.inside or found.outside or np.isnan(found.scale):
        return found
    exact = facets.exact_scale(*(np.asarray(own, float) for own in given))
    return found if exact is None else _around(exact, found)
