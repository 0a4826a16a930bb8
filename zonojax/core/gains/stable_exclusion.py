"""The best excluding gain among the stable ones (principle III of Fan et al.).

A gain that attains the direction w and has |A - LC|₂ <= ρ exists just if |Mw| <= ρ|Nw| for two
matrices M and N. That constraint is reverse-convex. Reweighted least squares turns the gauge's dual
into a sequence of problems with one quadratic constraint, and each of those is solved globally.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.core.gains.exclusion import AbstractExclusionGain, Condition, stacked_pair
from zonojax.core.gains.forecast import Forecast, Gain, scheduled
from zonojax.maths.kernels.interior_point import orthonormalise
from zonojax.maths.numerics.linear_algebra import right_inverse, spectral_norm
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, norm, root, unit
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.runtime.batching import only_if

_ROUNDS = 20


def _shortest_in_cone(form: Float[Array, "n n"], axis: Float[Array, " n"]) -> Float[Array, " n"]:
    """The shortest v with axis·v = 1 and vᵀ form v <= 0, for a unit `axis`."""
    form = divide(form, norm(form))
    across = jnp.eye(len(axis), dtype=axis.dtype) - jnp.outer(axis, axis)
    bends, axes = jnp.linalg.eigh(across @ form @ across)
    slopes, at_axis = axis @ form @ across @ axes, axis @ form @ axis
    concavity = jnp.maximum(-bends[0], 0)

    def offset(share: Float[Array, ""]) -> Float[Array, " n"]:
        """The stationary point; its multiplier nears its pole as `share` goes from 0 to 1."""
        return divide(-share * slopes, 1 - share + share * (concavity + bends))

    def excess(y: Float[Array, " n"]) -> Float[Array, ""]:
        return at_axis + (y * (2 * slopes + bends * y)).sum()

    def halve(_: int, state: tuple) -> tuple:
        share, step = state
        return jnp.where(excess(offset(share - step)) <= 0, share - step, share), step / 2

    one = varying_like(jnp.ones((), axis.dtype), axis)
    y = offset(lax.fori_loop(0, 22, halve, (one, one / 2))[0])
    # In the hard case no multiplier reaches the cone; the most concave axis does.
    left, tilt = jnp.maximum(excess(y), 0), slopes[0] + bends[0] * y[0]
    move = divide(left, abs(tilt) + root(tilt**2 + concavity * left))
    y = y.at[0].add(jnp.where(tilt > 0, -move, move))
    return axis + jnp.where(at_axis > 0, across @ axes @ y, 0)


@full_precision
def _search(
    generators: Float[Array, "rows m"],
    point: Float[Array, " rows"],
    form: Float[Array, "rows rows"],
) -> Float[Array, " rows"]:
    """A local maximiser of w·point / |generatorsᵀw|₁ subject to wᵀ form w <= 0."""
    basis, transform, missing = orthonormalise(generators)
    transform *= 1 - missing[:, None]
    point, form = transform @ point, transform @ form @ transform.T
    identity = jnp.eye(len(point), dtype=point.dtype)

    def reweight(state: tuple, smoothing: Float[Array, ""]) -> tuple:
        weights, best, best_value = state
        factor = jnp.linalg.cholesky((basis * weights) @ basis.T + jnp.diag(missing))
        whiten = solve_triangular(factor, identity, lower=True)
        w = _shortest_in_cone(whiten @ form @ whiten.T, unit(whiten @ point)) @ whiten
        loads = jnp.abs(w @ basis)
        value = divide(w @ point, loads.sum())
        weights = lax.rsqrt(divide(loads, loads.mean()) ** 2 + smoothing**2)
        return (weights, jnp.where(value > best_value, w, best), jnp.fmax(value, best_value)), None

    first = (jnp.ones_like(basis[0]), jnp.zeros_like(point), jnp.zeros((), point.dtype))
    schedule = jnp.geomspace(0.3, 0.003, _ROUNDS, dtype=point.dtype)
    return lax.scan(reweight, varying_like(first), schedule)[0][1] @ transform


class ExclusionStableGain(AbstractExclusionGain):
    """The gain that puts y(k+1) furthest out of its predicted set, with |T (A - LC) T⁻¹|₂ <= bound.

    This is principle III of Fan et al. The search is local, but its result is the global optimum
    when the unconstrained one meets the bound.

    Args:
        bound: just below 1.
        coordinates: T, or one for each mode; the identity by default.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.ExclusionStableGain(bound=0.99)), zj.AAFDInput())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    bound: float = eqx.field(static=True)
    coordinates: Float[Array, "*modes n n"] | None

    def __init__(self, bound: float = 0.999, coordinates: ArrayLike | None = None) -> None:
        self.bound = bound
        self.coordinates = None if coordinates is None else as_real(coordinates, "coordinates")

    def in_coordinates(self, forecast: Forecast) -> tuple[Array, Array, Array, Array]:
        """A, C and the next C in the coordinates of the bound, and the map back from them."""
        T = back = jnp.eye(len(forecast.A), dtype=forecast.A.dtype)
        if self.coordinates is not None:
            T = scheduled(self.coordinates, 2, forecast.context)
            back = jnp.linalg.inv(T)
        return T @ forecast.A @ back, forecast.C @ back, forecast.lookahead().matrix @ back, back

    def along(self, forecast: Forecast, direction: Float[Array, " rows"]) -> Gain:
        A, C, next_C, back = self.in_coordinates(forecast)
        # Aim a little inside the bound, so that rounding does not carry the gain past it.
        target = self.bound * (1 - epsilon(A) ** 0.5)
        M, N = jnp.vstack([C, next_C @ A]), jnp.vstack([0 * C, next_C])
        form = M @ M.T - target**2 * N @ N.T
        breaks = direction @ form @ direction > 0
        found = only_if(breaks & forecast.context.needed, _search, *stacked_pair(forecast), form)

        condition = Condition.of(forecast, jnp.where(breaks, found, direction))
        length = norm(condition.axis @ back)
        condition = condition._replace(
            axis=unit(condition.axis @ back), row=divide(condition.row, length)
        )
        gain = condition.least_norm(A, C)
        stable = condition.attainable & (spectral_norm(A - gain @ C) <= self.bound)
        # The Kalman gain may break the bound; A C⁺ meets it if any gain does.
        return back @ jnp.where(stable, gain, A @ right_inverse(C))
