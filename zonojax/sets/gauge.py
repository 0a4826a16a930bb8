"""The gauge of a point in a centred zonotope, between checked bounds.

The gauge of r in <0, G> is min{|ξ|∞ : Gξ = r} = max_w w·r / |Gᵀw|₁. Any direction w thus proves a
lower bound and any feasible ξ an upper one, so an inexact solver can cost power but not soundness.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.sets import interior_point
from zonojax.sets.arithmetic import (
    absolute,
    all_finite,
    column_sums,
    divide,
    epsilon,
    full_precision,
    gram_inverse,
    norm,
    row_sums,
    select,
    smallest,
)
from zonojax.sets.batching import map_active, update_active, whole_batch
from zonojax.sets.interior_point import Iterate, Programme

_MAX_ITERATIONS = 40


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


@full_precision
def checked_bound(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    directions: Float[Array, "*count n"],
    slack: Float[Array, " n"] | None = None,
) -> Float[Array, "*count"]:
    """The lower bound on the gauge that each direction proves, net of all rounding errors.

    It holds for every point within `slack` of the given one. Every exclusion rests on it.
    """
    n, m = generators.shape
    eps, tiny = epsilon(point), smallest(point)
    support = row_sums(absolute(directions @ generators))
    # Both products err by at most n eps/2 times the same product of absolute values.
    support_error = absolute(directions) @ row_sums(absolute(generators))
    support = support * (1 + (m + 4) * eps) + (n + 1) * eps * support_error
    allowance: Any = (n + 1) * (m + 1) * tiny
    if slack is not None:
        allowance += absolute(directions) @ slack * (1 + (n + 2) * eps)
    reach = absolute(directions @ point) - allowance
    flat = support == 0
    bound = jnp.where(flat, jnp.inf, reach / jnp.where(flat, 1, support))
    return jnp.where((reach > 0) & (reach < jnp.inf) & (support < jnp.inf), bound, 0)


class _Search(NamedTuple):
    """An iterate, and the best witnesses so far: late iterates may be worse in finite precision."""

    iterate: Iterate
    direction: Float[Array, " n"]
    coefficients: Float[Array, " m"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    stalls: Int[Array, ""]


def _begin(generators: Float[Array, "n m"], point: Float[Array, " n"]) -> tuple:
    programme, iterate, transform = interior_point.start(generators, point)
    least_squares = programme.length * programme.objective
    lower = divide(programme.length, jnp.abs(programme.objective).sum())
    upper = jnp.abs(least_squares).max()
    search = _Search(iterate, iterate.direction, least_squares, lower, upper, jnp.int32(0))
    return programme, search, transform


def _improve(programme: Programme, search: _Search) -> _Search:
    iterate = interior_point.advance(programme, search.iterate)
    optimum = programme.objective @ iterate.primal
    lower = programme.length / row_sums(jnp.abs(iterate.above - iterate.below))
    upper = programme.length * (1 + norm(programme.constraints @ iterate.primal)) / optimum
    raised, lowered = lower > search.lower, (optimum > 0) & (upper < search.upper)
    return _Search(
        iterate,
        jnp.where(raised, iterate.direction, search.direction),
        jnp.where(lowered, iterate.primal * (programme.length / optimum), search.coefficients),
        jnp.where(raised, lower, search.lower),
        jnp.where(lowered, upper, search.upper),
        jnp.where(raised | lowered, 0, search.stalls + 1),
    )


def _check(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    slack: Float[Array, " n"],
    transform: Float[Array, "n n"],
    missing: Float[Array, " n"],
    direction: Float[Array, " n"],
    coefficients: Float[Array, " m"],
) -> GaugeBounds:
    """Turn the solver's witnesses into bounds, using the original data alone."""
    n, m = generators.shape
    inner = direction @ transform
    off_span = missing * (transform @ point)
    normal = divide(off_span, jnp.abs(off_span).max()) @ transform
    inner_bound = checked_bound(generators, point, inner, slack)
    normal_bound = checked_bound(generators, point, normal, slack)

    error = (1 - missing) * (transform @ (point - generators @ coefficients))
    coefficients += (error @ transform) @ generators
    size = jnp.abs(coefficients).max()
    widths = row_sums(jnp.abs(generators))
    tolerance = slack + 8 * (n + m) * epsilon(point) * jnp.maximum(size, 1) * widths
    # A dependent row inherits the rounding errors of the rows that it depends on.
    tolerance = jnp.maximum(tolerance, missing * widths * (jnp.abs(transform) @ tolerance))
    reproduced = (jnp.abs(point - generators @ coefficients) <= tolerance).all()

    outside = normal_bound > jnp.maximum(size, 1)
    inner = divide(inner, jnp.abs(inner @ generators).sum())
    lower = jnp.where(outside, normal_bound, inner_bound)
    return GaugeBounds(
        lower,
        jnp.where(reproduced & ~outside, jnp.maximum(size, lower), jnp.inf),
        jnp.where(outside, jnp.inf, inner @ point),
        jnp.where(outside, divide(normal, jnp.abs(normal).max()), inner),
        coefficients,
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _solve_batch(
    tolerance: float,
    verdict_only: bool,
    generators: Float[Array, "batch n m"],
    points: Float[Array, "batch n"],
    slack: Float[Array, "batch n"],
    needed: Bool[Array, " batch"],
) -> GaugeBounds:
    programmes, searches, transforms = map_active(_begin, needed, generators, points)

    def unsettled(search: _Search) -> Bool[Array, " batch"]:
        is_open = (search.upper - search.lower > tolerance * search.lower) & (search.stalls < 3)
        if verdict_only:
            # Just above 1 the check's margin may still undo the exclusion, so go on there.
            is_open &= (search.upper > 1) & (search.lower < 1.01)
        return needed & is_open

    def go_on(state: tuple[int, _Search]) -> Bool[Array, ""]:
        return (state[0] < _MAX_ITERATIONS) & unsettled(state[1]).any()

    def iterate(state: tuple[int, _Search]) -> tuple[Any, _Search]:
        done, searches = state
        # Hardly any problem reaches the tolerance in under three steps, so take those at once.
        steps = 1 if verdict_only else jnp.where(done == 0, 3, 1)

        def improve(programme: Programme, search: _Search) -> _Search:
            return lax.fori_loop(0, steps, lambda _, old: _improve(programme, old), search)

        return done + steps, update_active(improve, unsettled(searches), programmes, searches)

    _, found = lax.while_loop(go_on, iterate, (0, searches))
    witnesses = (transforms, programmes.missing, found.direction, found.coefficients)
    return map_active(_check, needed, generators, points, slack, *witnesses)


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


def gauge_bounds(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    *,
    tolerance: float | None = None,
    slack: Float[Array, " n"] | None = None,
    verdict_only: bool = False,
    needed: Bool[Array, ""] | bool = True,
) -> GaugeBounds:
    """Checked bounds on the gauge of `point` in the zonotope <0, generators>.

    Batch it with `jax.vmap`: each problem takes only the iterations that it needs. The result has
    no gradient; `gauge` has one.

    Args:
        generators: one generator a column.
        point: the point, less the set's centre.
        tolerance: the relative gap at which to stop; by default 1e-7 in float64, 1e-4 in float32.
        slack: how far each coordinate of the point may be off. `lower` allows for it.
        verdict_only: stop as soon as the bounds tell on which side of 1 the gauge lies.
        needed: if false, skip the work and return zeros.
    """
    dtype = jnp.result_type(jnp.asarray(generators), jnp.asarray(point), float)
    generators, point = jnp.asarray(generators, dtype), jnp.asarray(point, dtype)
    slack = jnp.zeros_like(point) if slack is None else jnp.asarray(slack, dtype)
    if tolerance is None:
        tolerance = default_tolerance(point)
    count = generators.shape[1]
    if count == 0:
        generators = jnp.zeros((len(point), 1), dtype)
    if len(point) == 1:
        bounds = _on_a_line(*lax.stop_gradient((generators, point, slack)))
        bounds = select(jnp.asarray(needed), bounds, jax.tree.map(jnp.zeros_like, bounds))
    else:
        solve = whole_batch(functools.partial(_solve_batch, tolerance, verdict_only))
        bounds = solve(generators, point, slack, needed)
    return bounds._replace(coefficients=bounds.coefficients[:count])


@full_precision
def least_squares(
    generators: Float[Array, "n m"], point: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A good direction, and an unchecked upper bound on the gauge, from one weighted solve.

    The weights load long and short generators alike.
    """
    weighted = generators * divide(1, column_sums(jnp.abs(generators)))
    gram = weighted @ generators.T
    direction = gram_inverse(gram) @ point
    fits = jnp.abs(gram @ direction - point) <= epsilon(point) ** 0.5 * jnp.abs(point)
    return direction, jnp.where(fits.all(), jnp.abs(direction @ weighted).max(), jnp.inf)


def verdict_bound(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    slack: Float[Array, " n"] | None,
    needed: Bool[Array, ""] | bool,
) -> Float[Array, ""]:
    """A checked lower bound that passes 1 if the gauge does, with a solver only where needed."""
    if 1 < len(point) <= 8:
        # Least squares shows most inner points to be inside. A wrong answer here only keeps a mode.
        needed &= ~(least_squares(*lax.stop_gradient((generators, point)))[1] <= 1)
    return gauge_bounds(generators, point, slack=slack, verdict_only=True, needed=needed).lower


def default_tolerance(like: Float[Array, "..."]) -> float:
    """The relative gap that the solver reaches reliably in the array's type."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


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
    """The least t for which <0, t·generators> holds `point`; `inf` off a flat set's span.

    Its gradient comes from the primal and dual solutions. A point within `slack` of the span
    counts as on it.
    """
    point = point.astype(jnp.result_type(generators, point, float))
    bounds = gauge_bounds(generators, point, tolerance=tight_tolerance(point), slack=slack)
    value = jnp.where(all_finite((generators, point)), bounds.value, jnp.nan)
    return with_gradient(value, bounds, generators, point)
