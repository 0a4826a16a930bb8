"""The gauge of a point in a centred zonotope, between checked bounds.

The gauge of r in <0, G> is min{|ξ|∞ : Gξ = r} = max_w w·r / |Gᵀw|₁. Any direction w thus proves a
lower bound and any feasible ξ an upper one, so an inexact solver can cost power but not soundness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.kernels import solvers
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.linear_algebra import matmul, row_sums
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide
from zonojax.maths.sets.generator_factors import Factors, plain_radius


class GaugeBounds(NamedTuple):
    """`lower <= gauge <= upper`, with the witnesses that prove it.

    `direction` proves `lower`, and is scaled so that the set's support along it is 1.
    `coefficients` reproduce the point up to rounding, and prove `upper`. `value` is the best
    estimate, with no rounding margin. Off a flat set's span `value` and `upper` are infinite,
    and `direction` is a normal of the set.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    value: Float[Array, ""]
    direction: Float[Array, " n"]
    coefficients: Float[Array, " m"]


def quotient(
    reach: Float[Array, "*count"], support: Float[Array, "*count"]
) -> Float[Array, "*count"]:
    """The bound reach / support: infinite for no support, and 0 after any breakdown."""
    flat = support == 0
    bound = jnp.where(flat, jnp.inf, reach / jnp.where(flat, 1, support))
    return jnp.where((reach > 0) & (reach < jnp.inf) & (support < jnp.inf), bound, 0)


def _bound(
    directions: Float[Array, "*count n"],
    point: Float[Array, " n"],
    slack: Float[Array, " n"] | None,
    support: Float[Array, "*count"],
    widths: Float[Array, " n"],
    terms: int,
    columns: int,
    underflow: Float[Array, ""] | int = 0,
) -> Float[Array, "*count"]:
    """The bound of directions whose computed support sums `columns` products of `terms` terms."""
    eps, tiny, sizes = epsilon(point), smallest(point), absolute(directions)
    # Both products err by at most terms·eps/2 times the same product of absolute values.
    support = support * (1 + (columns + 4) * eps) + (terms + 1) * eps * (sizes @ widths)
    allowance = (terms + 1) * (columns + 1 + underflow) * tiny
    if slack is not None:
        allowance += sizes @ slack * (1 + (terms + 2) * eps)
    return quotient(absolute(directions @ point) - allowance, support)


@full_precision
def checked_bound(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    directions: Float[Array, "*count n"],
    slack: Float[Array, " n"] | None = None,
) -> Float[Array, "*count"]:
    """The lower bound on a point's `gauge` that each direction proves, with rounding allowed for.

    It holds for every point within `slack` of the given one. A mode is ruled out only when such a
    bound is above 1.

    Examples:
        >>> bound = zj.checked_bound(np.eye(2), np.array([3.0, 1.0]), np.array([1.0, 0.0]))
        >>> round(float(bound), 3)
        3.0
    """
    support = row_sums(absolute(directions @ generators))
    widths = row_sums(absolute(generators))
    return _bound(directions, point, slack, support, widths, *generators.shape)


@full_precision
def factored_bound(
    factors: Factors,
    point: Float[Array, " n"],
    direction: Float[Array, " n"],
    slack: Float[Array, " n"] | None = None,
) -> Float[Array, ""]:
    """`checked_bound` for one direction w, as (wᵀ matrix) block: it never forms the generators."""
    matrix, block, extra = factors.mapped(direction[None])
    support = row_sums(absolute(matmul(matrix, block)))[0] + absolute(extra).sum()
    terms = len(point) + len(block)
    # An entry of wᵀ matrix that is flushed to zero drops a multiple of the block's row.
    underflow = plain_radius(block).sum()
    return _bound(
        direction, point, slack, support, factors.magnitude, terms, factors.columns, underflow
    )


def _check(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    slack: Float[Array, " n"],
    inner: Float[Array, " n"],
    normals: Float[Array, "n n"],
    coefficients: Float[Array, " m"],
    widths: Float[Array, " n"],
) -> GaugeBounds:
    """Turn a solver's witnesses into bounds, using the original data alone."""
    n, m = generators.shape
    normal = solvers.joint_normal(normals, point)
    directions = jnp.stack([inner, normal])
    supports = row_sums(jnp.abs(matmul(directions, generators)))
    inner_bound, normal_bound = _bound(directions, point, slack, supports, widths, n, m)

    size = jnp.abs(coefficients).max()
    tolerance = slack + 8 * (n + m) * epsilon(point) * jnp.maximum(size, 1) * widths
    # A dependent row inherits the rounding errors of the rows that it depends on.
    tolerance = jnp.maximum(tolerance, widths * (jnp.abs(normals) @ tolerance))
    reproduced = (jnp.abs(point - generators @ coefficients) <= tolerance).all()

    outside = normal_bound > jnp.maximum(size, 1)
    inner = divide(inner, supports[0])
    lower = jnp.where(outside, normal_bound, inner_bound)
    return GaugeBounds(
        lower,
        jnp.where(reproduced & ~outside, jnp.maximum(size, lower), jnp.inf),
        jnp.where(outside, jnp.inf, inner @ point),
        jnp.where(outside, divide(normal, jnp.abs(normal).max()), inner),
        coefficients,
    )


def _on_a_line(
    generators: Float[Array, "1 m"], point: Float[Array, " 1"], slack: Float[Array, " 1"]
) -> GaugeBounds:
    """In one dimension the gauge is a quotient."""
    width, side = row_sums(jnp.abs(generators))[0], jnp.sign(point)
    lower = checked_bound(generators, point, side, slack)
    value = jnp.where(jnp.isinf(lower), jnp.inf, divide(jnp.abs(point[0]), width))
    direction = side / jnp.where(width > 0, width, 1)
    return GaugeBounds(
        lower, value, value, direction, divide(point[0], width) * jnp.sign(generators[0])
    )


@full_precision
def gauge_bounds(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    *,
    tolerance: float | None = None,
    slack: Float[Array, " n"] | None = None,
    verdict_only: bool = False,
    needed: Bool[Array, ""] | bool = True,
) -> GaugeBounds:
    """A `lower` and an `upper` bound on the `gauge` of a point, with rounding allowed for.

    Batch it with `jax.vmap`: each problem takes only the iterations that it needs. The result has
    no gradient; `gauge` has one.

    Args:
        generators: one generator a column.
        point: the point, less the set's centre.
        tolerance: the relative gap at which to stop; by default 1e-7 in float64, 1e-4 in float32.
            The native solver ends at the optimum, whatever it is.
        slack: how far each coordinate of the point may be off. `lower` allows for it.
        verdict_only: stop as soon as the bounds tell on which side of 1 the gauge lies.
        needed: if false, skip the work and return zeros.

    Examples:
        >>> bounds = zj.gauge_bounds(np.eye(2), np.array([3.0, 1.0]))
        >>> bool(1 < bounds.lower <= 3)
        True
    """
    dtype = jnp.result_type(jnp.asarray(generators), jnp.asarray(point), float)
    generators, point = jnp.asarray(generators, dtype), jnp.asarray(point, dtype)
    slack = jnp.zeros_like(point) if slack is None else jnp.asarray(slack, dtype)
    solvers.witnesses.signature.result_shapes([generators.shape, point.shape, slack.shape], {})
    count = generators.shape[1]
    if count == 0:
        generators = jnp.zeros((len(point), 1), dtype)
    problem = lax.stop_gradient((generators, point, slack))
    if len(point) == 1:
        bounds = _on_a_line(*problem)
    else:
        found = solvers.witnesses(needed, *problem, verdict_only=verdict_only, tolerance=tolerance)
        bounds = _check(*problem, *found)
    if needed is not True:
        bounds = select(jnp.asarray(needed), bounds, jax.tree.map(jnp.zeros_like, bounds))
    return bounds._replace(coefficients=bounds.coefficients[:count])


def best_direction(
    factors: Factors,
    point: Float[Array, " n"],
    needed: Needed,
    slack: Float[Array, " n"] | None = None,
    *,
    verdict_only: bool = False,
    tolerance: float | None = None,
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A direction that attains the gauge, and an upper bound on it. Neither is checked."""
    slack = jnp.zeros_like(point) if slack is None else slack
    problem = lax.stop_gradient((*factors.operands, point, slack))
    return solvers.direction(needed, *problem, verdict_only=verdict_only, tolerance=tolerance)


def verdict_bound(
    factors: Factors, point: Float[Array, " n"], slack: Float[Array, " n"] | None, needed: Needed
) -> Float[Array, ""]:
    """A checked lower bound that passes 1 if the gauge does; 0 if it is not needed."""
    if len(point) == 1:
        direction = jnp.where(needed, jnp.sign(point), 0)
    else:
        direction = best_direction(factors, point, needed, slack, verdict_only=True)[0]
    return lax.stop_gradient(factored_bound(factors, point, direction, slack))


def tight_tolerance(like: Float[Array, "..."]) -> float:
    """A relative gap near the best that the solver can reach in the array's type."""
    return 1e-10 if like.dtype == jnp.float64 else 1e-6


@full_precision
def with_gradient(
    value: Float[Array, ""],
    bounds: GaugeBounds,
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
) -> Float[Array, ""]:
    """`value`, with the gauge's gradient: w for the point, and -w ξᵀ for the generators."""
    direction = jnp.where(jnp.isfinite(bounds.value), bounds.direction, 0)
    linear = direction @ (point - generators @ bounds.coefficients)
    return value + (linear - lax.stop_gradient(linear))


@jax.jit
def gauge(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    slack: Float[Array, " n"] | None = None,
) -> Float[Array, ""]:
    """The factor by which a zonotope about 0 must be scaled to just reach `point`.

    Above 1 the point is outside. If the set is flat and the point is further than `slack` from its
    span, the gauge is `inf`. Its gradient comes from the linear programme's solutions.

    Examples:
        >>> round(float(zj.gauge(np.eye(2), np.array([3.0, 1.0]))), 3)
        3.0
    """
    point = point.astype(jnp.result_type(generators, point, float))
    bounds = gauge_bounds(generators, point, tolerance=tight_tolerance(point), slack=slack)
    value = jnp.where(all_finite((generators, point)), bounds.value, jnp.nan)
    return with_gradient(value, bounds, generators, point)
