"""An interior-point method for the gauge, which needs nothing of G but solves with G D Gᵀ.

It maximises t subject to G z = t r and |z| <= 1; the gauge is 1 / t. Each round is a least-squares
fit with new weights D. The fit of r itself is Mehrotra's predictor, and gives both a direction and
unknowns that reproduce r. Nothing here is trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.maths.kernels.ring import CLEARLY, tolerance
from zonojax.maths.numerics.rounding import epsilon

Unknowns = Float[Array, " unknowns"]
# From means and a share to w = (G D Gᵀ)⁻¹ (share r - G means), its loads Gᵀw, and r·w.
Solve = Callable[[Unknowns, Array | float], tuple[Array, Unknowns, Array]]
# From the weights D to such a function.
Solver = Callable[[Unknowns], Solve]
MOST_ROUNDS = 30
ROUGH_GAP = 1e-3
_TO_BOUNDARY = 0.995


class _Iterate(NamedTuple):
    """A point with G z = t r, and the multipliers of its two bounds."""

    z: Unknowns
    t: Float[Array, ""]
    above: Unknowns
    below: Unknowns


class Search(NamedTuple):
    """An iterate, and the best bounds so far: late iterates may be worse in finite precision."""

    iterate: _Iterate
    # The best direction so far, its bound, and about what the check will leave of that.
    multipliers: Float[Array, "..."]
    lower: Float[Array, ""]
    proved: Float[Array, ""]
    # The smallest unknowns so far that reproduce r, and their size.
    unknowns: Unknowns
    upper: Float[Array, ""]
    rounds: Int[Array, ""]


def _first_iterate(fitted: Unknowns, loads: Unknowns) -> _Iterate:
    t, lift = 0.9 / jnp.abs(fitted).max(), 0.2 * jnp.abs(loads).mean()
    return _Iterate(t * fitted, t, jnp.maximum(loads, 0) + lift, jnp.maximum(-loads, 0) + lift)


def _length(speeds: Unknowns, share: float) -> Float[Array, ""]:
    return 1 / jnp.maximum(1, speeds.max() / share)


def _corrected(
    at: _Iterate, solve: Solve, weights: Unknowns, unit: Array, dz: Unknowns, dt: Array
) -> _Iterate:
    """Mehrotra's step after the predictor (dz, dt). The weights are in this `unit`."""
    z, t, above, below = at
    up, down = dz / (1 - z), dz / (1 + z)
    primal, dual = _length(jnp.maximum(up, -down), 1), _length(jnp.maximum(1 - up, 1 + down), 1)
    gap = (above * (1 - z) + below * (1 + z)).sum()
    left = 1 - dual - (primal - dual) * ((above - below) * dz).sum() / gap
    centring = left**3 * gap / (2 * len(z))
    pull_above = (centring + above * (up - 1) * dz) / (1 - z)
    pull_below = (centring + below * (down + 1) * dz) / (1 + z)
    push = -unit * weights * (pull_above - pull_below)
    # Solving with z itself also undoes any drift from G z = t r.
    _, loads, reach = solve(z + push, t)
    share = 1 - reach / unit
    dz = share * dz + weights * loads + push
    up, down = dz / (1 - z), dz / (1 + z)
    d_above, d_below = pull_above + above * (up - 1), pull_below - below * (down + 1)
    primal = _length(jnp.maximum(up, -down), _TO_BOUNDARY)
    dual = _length(jnp.maximum(-d_above / above, -d_below / below), _TO_BOUNDARY)
    inside = 1 - epsilon(z)
    z = jnp.clip(z + primal * dz, -inside, inside)
    return _Iterate(z, t + primal * share * dt, above + dual * d_above, below + dual * d_below)


def _round(solver: Solver, slack: Array, search: Search) -> Search:
    z, t, above, below = at = search.iterate
    weights = 1 / (above / (1 - z) + below / (1 + z))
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

    first = _first_iterate(unknowns, loads / reach)
    later = _corrected(at, solve, weights, unit, unit / reach * weights * loads, unit / reach)
    return Search(
        _Iterate(*(jnp.where(search.rounds == 0, *pair) for pair in zip(first, later))),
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
        goes_on = (now.rounds < rounds) & jnp.isfinite(now.iterate.t)
        if verdict_only:
            refuted = jnp.where(whole, now.proved > CLEARLY, now.lower > allowed)
            goes_on &= (now.upper > allowed) & ~refuted
        return goes_on & ~has_converged(now)

    # With equal weights, the first round is plain least squares.
    iterate = _Iterate(zeros, zero, zeros + 1, zeros + 1)
    first = Search(iterate, 0 * slack, zero, zero, zeros, zero + jnp.inf, jnp.int32(0))
    last = lax.while_loop(is_open, lambda now: _round(solver, slack, now), first)
    # A gauge that passes 1 by less than the check can prove counts as 1.
    return last, (last.upper <= allowed) | (whole & has_converged(last) & (last.proved <= 1))
