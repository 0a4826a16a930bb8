"""A window's margin: along given directions, or exact and with a gradient. Each one is checked."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.kernels import banded, windows
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.numerics.rounding import Rounding, epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute, largest
from zonojax.maths.sets.gauge import gauge_bounds, quotient


def _most_terms(ring: Ring) -> int:
    """No sum over the window has more terms than this."""
    count, rows, size = ring.equations.shape
    return count * (rows + size) + len(ring.start) + 8


def proved_margin(ring: Ring, multipliers: Float[Array, "T s"], needed: Needed) -> Float[Array, ""]:
    """The lower bound on the window's gauge that the multipliers prove, net of all rounding."""
    reach, support, doubt, products, terms = windows.window_sums(needed, *ring, multipliers)
    count, size = multipliers.shape
    eps = epsilon(reach)
    most = _most_terms(ring)
    # No inner product has more than `size` terms.
    rounding = (size + 1) * eps * products + (count + 1) * size * eps * terms
    allowance = (doubt + rounding) * (1 + most * eps) + most * size * smallest(reach)
    return quotient(jnp.abs(reach) - allowance, support * (1 + most * eps))


def directions_margin(
    ring: Ring, directions: Float[Array, "*count rows"], apart: tuple[int, int], rounding: Rounding
) -> Float[Array, ""]:
    """The best bound that any of the directions proves.

    An instant's products, forwards in `trajectory` and backwards in `pulled_back`, err by no more
    than a further slack of (s + 2) ε (|H| |x| + |N| 1 + |target|) in its equations would. The
    recursion [errors of r; next e] = |H| e + slack then carries all slack to the outputs.
    """
    n = len(ring.origin)
    size = ring.data.shape[-1]
    eps = epsilon(ring.data)
    count = len(ring.data)
    slots = ring.last_slots(count)
    present = jnp.arange(count, 0, -1) <= ring.known
    # Trials that share their sets share these bounds, and all that follows from them alone.
    own_slack = ring.data[:, 1] + (size + 2) * eps * jnp.abs(ring.data[:, 0])
    pooled = rounding.bound(jnp.hstack([own_slack, ring.data[:, 2, -n:]]))
    slack, bounds = jnp.split(jnp.where(present[:, None], pooled[slots], 0), [size], axis=1)

    ring = ring._replace(data=ring.data[:, :1]).last(count)
    centers, misses = ring.trajectory()
    point = -misses.ravel()
    states = rounding.bound(jnp.abs(centers)) + bounds
    states = states.at[0].add(jnp.abs(ring.start).sum(axis=0))
    entries = jnp.abs(ring.equations)
    products = (entries[:, :n] * states[..., None]).sum(axis=1) + entries[:, n:].sum(axis=1)
    slack += (size + 2) * eps * products
    carried = ring._replace(origin=0 * states[0], equations=entries, data=-slack[:, None])
    errors = carried.trajectory()[1].ravel()
    errors += (len(point) + 2) * eps * rounding.bound(jnp.abs(point))
    most = _most_terms(ring)
    allowance = jnp.abs(directions) @ errors * (1 + most * eps)
    allowance += size * (most + states.sum()) * smallest(point)
    support = ring.pulled_back(directions.T, apart)[1] * (1 + most * eps)

    proved = quotient(absolute(directions @ point) - allowance, support)
    return jnp.where(all_finite((point, errors)), largest(proved.ravel()), jnp.nan)


def _filtered(ring: Ring, gains: Float[Array, "T outputs n"]) -> Ring:
    """The ring with L times its outputs' equations taken off its states', which keeps the gauge.

    With the Kalman filter's L, the rows of G are innovations: orthogonal, and bounded also for an
    unstable plant.
    """
    p = ring.outputs
    equations = ring.equations.at[..., p:].add(-ring.equations[..., :p] @ gains)
    data = ring.data.at[:, :1, p:].add(-ring.data[:, :1, :p] @ gains)
    return ring._replace(equations=equations, data=data)


def exact_margin(ring: Ring, needed: Needed) -> Float[Array, ""]:
    """The gauge of a ring that is in order, from below, with the gauge's gradient."""
    fixed = lax.stop_gradient(ring)
    gains = banded.filter_gains(fixed)
    filtered = _filtered(ring, gains)
    programme = lax.stop_gradient(filtered)
    generators, point = programme.written_out()
    # With the slack as further generators, no row is made of rounding errors alone.
    slack = jnp.diag(fixed.data[:, 1, : ring.outputs].ravel())
    best = gauge_bounds(jnp.hstack([generators, slack]), point, needed=needed)
    unknowns = best.coefficients[: generators.shape[1]]

    # The check is on the stored equations, where the outputs' multipliers are w - Lᵀλ.
    multipliers, _ = programme.pulled_back(best.direction)
    taken = (gains * multipliers[:, None, ring.outputs :]).sum(axis=2)
    margin = proved_margin(fixed, multipliers.at[:, : ring.outputs].add(-taken), needed)

    # At the optimum (w, ξ), the gauge has the gradient of w·(r - Gξ). So G itself needs none.
    direction = jnp.where(jnp.isfinite(best.value), best.direction, 0)
    linear = -direction @ filtered.trajectory(unknowns)[1].ravel()
    margin += linear - lax.stop_gradient(linear)
    return jnp.where(all_finite(fixed), margin, jnp.nan)
