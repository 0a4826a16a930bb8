"""A search for the gauge by Mehrotra's method, which needs nothing of G but solves with G D Gᵀ.

The fit of r itself is the predictor, and gives both a direction and unknowns that reproduce r. So
a few rounds mostly settle a verdict. Nothing here is trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.maths.kernels.mehrotra import Iterate, Unknowns, corrected
from zonojax.maths.kernels.ring import CLEARLY, tolerance
from zonojax.maths.numerics.pytrees import select

# From means and a share to w = (G D Gᵀ)⁻¹ (share r - G means), its loads Gᵀw, and r·w.
Solve = Callable[[Unknowns, Array | float], tuple[Array, Unknowns, Array]]
# From the weights D to such a function.
Solver = Callable[[Unknowns], Solve]
MOST_ROUNDS = 30
ROUGH_GAP = 1e-3
_TO_BOUNDARY = 0.995


class Search(NamedTuple):
    """An iterate, and the best bounds so far: late iterates may be worse in finite precision."""

    iterate: Iterate
    t: Float[Array, ""]
    # The best direction so far, its bound, and about what the check will leave of that.
    multipliers: Float[Array, "..."]
    lower: Float[Array, ""]
    proved: Float[Array, ""]
    # The smallest unknowns so far that reproduce r, and their size.
    unknowns: Unknowns
    upper: Float[Array, ""]
    rounds: Int[Array, ""]


def _round(solver: Solver, slack: Array, search: Search) -> Search:
    z, t = search.iterate.z, search.t
    weights = search.iterate.weights()
    unit = weights.max()
    weights /= unit
    solve = solver(weights)
    multipliers, loads, reach = solve(jnp.zeros_like(z), 1)

    support = jnp.maximum(jnp.abs(loads).sum(), 1e-15 * reach)
    lower, allowance = reach / support, (jnp.abs(multipliers) * slack).sum() / support
    # On a flat set, a reach that the slack explains says nothing of the gauge.
    raised = (lower > search.lower) & (lower > allowance) & (lower < jnp.inf)
    unknowns = z + (1 - t) * weights * loads
    unknowns = jnp.where(t * jnp.abs(unknowns).max() > jnp.abs(z).max(), z / t, unknowns)
    lowered = (jnp.abs(unknowns).max() < search.upper) & jnp.isfinite(unknowns.sum())

    predictor = unit / reach * weights * loads

    def newton(pull: Unknowns) -> tuple[Unknowns, Float[Array, ""]]:
        push = unit * weights * pull
        # Solving with z itself also undoes any drift from G z = t r.
        _, own_loads, own_reach = solve(z + push, t)
        share = 1 - own_reach / unit
        return share * predictor + weights * own_loads + push, share * unit / reach

    later, dt, _ = corrected(search.iterate, predictor, newton, _TO_BOUNDARY)
    first_t = 0.9 / jnp.abs(unknowns).max()
    first = Iterate.first(first_t * unknowns, loads / reach)
    return Search(
        *select(search.rounds == 0, (first, first_t), (later, t + dt)),
        jnp.where(raised, multipliers / support, search.multipliers),
        jnp.where(raised, lower, search.lower),
        jnp.where(raised, lower - allowance, search.proved),
        jnp.where(lowered, unknowns, search.unknowns),
        jnp.where(lowered, jnp.abs(unknowns).max(), search.upper),
        search.rounds + 1,
    )


def search(
    solver: Solver, slack: Array, count: int, whole: Array, verdict_only: bool, rounds: int
) -> tuple[Search, Bool[Array, ""]]:
    """The search for `count` unknowns, and whether it has found the gauge to be at most 1.

    The `slack` has the shape of w. Only a `whole` window needs a direction that passes the check.
    """
    zeros, zero = jnp.zeros(count, slack.dtype), jnp.zeros((), slack.dtype)
    allowed, gap = 1 + tolerance(slack), tolerance(slack) / 2 if verdict_only else ROUGH_GAP

    def has_converged(now: Search) -> Bool[Array, ""]:
        return now.upper - now.lower <= gap * now.lower

    def is_open(now: Search) -> Bool[Array, ""]:
        goes_on = (now.rounds < rounds) & jnp.isfinite(now.t)
        if verdict_only:
            refuted = jnp.where(whole, now.proved > CLEARLY, now.lower > allowed)
            goes_on &= (now.upper > allowed) & ~refuted
        return goes_on & ~has_converged(now)

    # With equal weights, the first round is plain least squares.
    iterate = Iterate(zeros, zeros + 1, zeros + 1)
    first = Search(iterate, zero, 0 * slack, zero, zero, zeros, zero + jnp.inf, jnp.int32(0))
    last = lax.while_loop(is_open, lambda now: _round(solver, slack, now), first)
    # A gauge that passes 1 by less than the check can prove counts as 1.
    return last, (last.upper <= allowed) | (whole & has_converged(last) & (last.proved <= 1))
