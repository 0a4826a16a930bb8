"""The gauge's linear programme by Mehrotra's method, to full accuracy and for any generators.

With orthonormal rows Q in place of the generators, and a unit vector t towards the point, the
gauge is a multiple of 1 / max{c·z : P z = 0, |z| <= 1}, where c = Qᵀt and P = Q - t cᵀ. The dual
is the l1 regression min{|Qᵀw|₁ : t·w = 1}. Both start feasible, so every iterate bounds the gauge
from both sides. Nothing here is trusted: `sets/gauge.py` checks what comes out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from zonojax.maths.kernels.mehrotra import Iterate, Unknowns, corrected
from zonojax.maths.numerics.linear_algebra import gram_inverse, row_sums
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, norm
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.runtime.batching import map_active, only_if, update_active

_MAX_ITERATIONS = 40
_STEP_TO_BOUNDARY = 0.9999
# From this many rows on, a library's Cholesky factorisation beats an inverse written out.
_LIBRARY_ROWS = 9


class Programme(NamedTuple):
    """The programme in orthonormal coordinates."""

    constraints: Float[Array, "n m"]
    objective: Float[Array, " m"]
    target: Float[Array, " n"]
    # 1 for the rows that a flat set lacks.
    missing: Float[Array, " n"]
    # The gauge is `length` over the optimum.
    length: Float[Array, ""]


Basis = tuple[Float[Array, "n m"], Float[Array, "n n"], Bool[Array, " n"]]


def _by_gram_schmidt(scaled: Float[Array, "n m"]) -> Basis:
    n = len(scaled)
    rows = jnp.arange(n)

    def eliminate(index: int, state: tuple) -> tuple:
        basis, transform, missing = state
        overlaps = basis @ basis[index]
        square = overlaps[index]
        # Rounding errors in the row have grown by as much as its multipliers.
        noise = 4 * epsilon(basis) * jnp.abs(transform[index]).sum()
        dependent = square <= noise**2
        square = jnp.where(dependent, 1, square)
        keep = jnp.where((rows == index) & ~dependent, lax.rsqrt(square), 1)[:, None]
        remove = jnp.where((rows > index) & ~dependent, overlaps / square, 0)[:, None]
        return (
            keep * basis - remove * basis[index],
            keep * transform - remove * transform[index],
            missing | ((rows == index) & dependent),
        )

    first = varying_like((scaled, jnp.eye(n, dtype=scaled.dtype), jnp.zeros(n, bool)))
    basis, transform, missing = lax.fori_loop(0, n, eliminate, first)
    return jnp.where(missing[:, None], 0, basis), transform, missing


def _by_cholesky(scaled: Float[Array, "n m"]) -> Basis:
    """Far faster for many rows. It squares their condition, so ill-conditioned ones fall back."""
    gram, identity = scaled @ scaled.T, jnp.eye(len(scaled), dtype=scaled.dtype)
    missing = jnp.diagonal(gram) == 0
    factor = jnp.linalg.cholesky(gram + identity * missing, symmetrize_input=False)
    transform = solve_triangular(factor, identity, lower=True)
    accurate = (transform**2).sum() < len(scaled) * epsilon(scaled) ** -0.4
    careful = only_if(~accurate, _by_gram_schmidt, scaled)
    return select(accurate, (transform @ scaled, transform, missing), careful)


def orthonormalise(
    generators: Float[Array, "n m"],
) -> tuple[Float[Array, "n m"], Float[Array, "n n"], Float[Array, " n"]]:
    """Orthonormal rows Q = T @ generators, with T and 1 for the rows found dependent.

    For a dependent row Q is zero, and T holds a normal of the flat set.
    """
    widths = row_sums(jnp.abs(generators))
    scale = 1 / jnp.where(widths > 0, widths, 1)
    method = _by_gram_schmidt if len(generators) < _LIBRARY_ROWS else _by_cholesky
    basis, transform, missing = method(generators * scale[:, None])
    return basis, transform * scale, missing.astype(scale.dtype)


def _normal_equations(programme: Programme, weights: Float[Array, " m"]) -> Callable:
    """A solver for P diag(weights) Pᵀ, filled up along the directions that P lacks."""
    P, _, target, missing, _ = programme
    gram = (P * weights) @ P.T
    lacking = jnp.outer(target, target) + jnp.diag(missing)
    gram += (jnp.trace(gram) / len(P) + weights[0]) * lacking
    # Raising the diagonal by its own rounding error keeps degenerate steps from breaking down.
    gram *= 1 + 2 * len(P) * epsilon(P) * jnp.eye(len(P), dtype=P.dtype)
    if len(P) < _LIBRARY_ROWS:
        inverse = gram_inverse(gram)
        return lambda side: inverse @ side
    factor = cho_factor(gram, lower=True)
    return lambda side: cho_solve(factor, side)


class _Search(NamedTuple):
    """An iterate, and the best witnesses so far: late iterates may be worse in finite precision."""

    iterate: Iterate
    # The iterate's own w.
    dual: Float[Array, " n"]
    direction: Float[Array, " n"]
    coefficients: Float[Array, " m"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    stalls: Int[Array, ""]


def _begin(generators: Float[Array, "n m"], point: Float[Array, " n"]) -> tuple:
    """The programme, a search that starts from least squares, and the change of coordinates."""
    basis, transform, missing = orthonormalise(generators)
    target = jnp.where(missing > 0, 0, transform @ point)
    size = jnp.abs(target).sum()
    target = divide(target, size)
    length = norm(target)
    target = divide(target, length)
    objective = target @ basis
    programme = Programme(
        basis - jnp.outer(target, objective), objective, target, missing, size * length
    )
    iterate = Iterate.first(0.9 * divide(objective, jnp.abs(objective).max()), objective)
    least_squares = programme.length * objective
    lower = divide(programme.length, jnp.abs(objective).sum())
    upper = jnp.abs(least_squares).max()
    search = _Search(iterate, target, target, least_squares, lower, upper, jnp.int32(0))
    return programme, search, transform


def _improve(programme: Programme, search: _Search) -> _Search:
    P, objective, target, _, length = programme
    at = search.iterate
    weights = at.weights()
    solve = _normal_equations(programme, weights)

    def newton(pull: Unknowns | int) -> tuple[Unknowns, Float[Array, " n"]]:
        push = at.above - at.below + pull
        # Adding z also undoes any drift from P z = 0.
        multiplier = solve(P @ (weights * push + at.z))
        return weights * (push - multiplier @ P), target * (target @ multiplier) - multiplier

    iterate, _, turn = corrected(at, newton(0)[0], newton, _STEP_TO_BOUNDARY)
    dual = search.dual + turn
    optimum = objective @ iterate.z
    lower = length / row_sums(jnp.abs(iterate.above - iterate.below))
    upper = length * (1 + norm(P @ iterate.z)) / optimum
    raised = lower > search.lower
    lowered = (optimum > 0) & (upper < search.upper)
    return _Search(
        iterate,
        dual,
        jnp.where(raised, dual, search.direction),
        jnp.where(lowered, iterate.z * (length / optimum), search.coefficients),
        jnp.where(raised, lower, search.lower),
        jnp.where(lowered, upper, search.upper),
        jnp.where(raised | lowered, 0, search.stalls + 1),
    )


class Solution(NamedTuple):
    """The witnesses in the original coordinates, and the upper bound within the set's span."""

    direction: Float[Array, " n"]
    normals: Float[Array, "n n"]
    coefficients: Float[Array, " m"]
    upper: Float[Array, ""]


def _finish(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    transform: Float[Array, "n n"],
    missing: Float[Array, " n"],
    found: _Search,
) -> Solution:
    error = (1 - missing) * (transform @ (point - generators @ found.coefficients))
    refined = found.coefficients + (error @ transform) @ generators
    normals = missing[:, None] * transform
    return Solution(found.direction @ transform, normals, refined, found.upper)


@functools.partial(jax.jit, static_argnums=(0, 1), static_argnames="share")
@full_precision
def solve_batch(
    tolerance: float,
    verdict_only: bool,
    generators: Float[Array, "batch n m"],
    points: Float[Array, "batch n"],
    needed: Bool[Array, " batch"],
    share: float = 1,
) -> Solution:
    """Solve the needed programmes, each with only the iterations that it takes.

    `share` is about how many are still open in a typical iteration, and affects only the speed.
    """
    programmes, searches, transforms = map_active(_begin, needed, generators, points)

    def unsettled(search: _Search) -> Bool[Array, " batch"]:
        is_open = (search.upper - search.lower > tolerance * search.lower) & (search.stalls < 3)
        if verdict_only:
            # Just above 1 the check's margin may still undo the exclusion, so go on there.
            is_open &= (search.upper > 1) & (search.lower < 1.01)
        return needed & is_open

    def go_on(state: tuple[Array, _Search]) -> Bool[Array, ""]:
        return (state[0] < _MAX_ITERATIONS) & unsettled(state[1]).any()

    def iterate(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        done, searches = state
        # Hardly any problem reaches the tolerance in under three steps, so take those at once.
        steps = 1 if verdict_only else jnp.where(done == 0, 3, jnp.int32(1))

        def improve(programme: Programme, search: _Search) -> _Search:
            return lax.fori_loop(0, steps, lambda _, old: _improve(programme, old), search)

        return done + steps, update_active(
            improve, unsettled(searches), programmes, searches, share
        )

    _, found = lax.while_loop(go_on, iterate, (jnp.int32(0), searches))
    return map_active(_finish, needed, generators, points, transforms, programmes.missing, found)
