"""The guaranteed observer on ellipsoids, after Schweppe and Chernousko.

Its estimate's generators are a square root S of the ellipsoid {centre + S ξ : |ξ|₂ <= 1}. As a
zonotope they hold that ellipsoid, so every other part can use the estimate as it is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.observers.interface import (
    AbstractObserver,
    ObserverState,
    Update,
    output_residual,
)
from zonojax.core.systems.instant import Instant
from zonojax.maths.numerics.linear_algebra import gram_inverse
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import divide, root
from zonojax.maths.sets.zonotope import Zonotope

_GAIN_ROUNDS = 3
_HEAVIEST = 1e3


def outer_weights(generators: Float[Array, "n m"], round_ones: int) -> Float[Array, " m"]:
    """Weights d for which G diag(d) Gᵀ is the ellipsoid of least trace around a sum of sets.

    The first `round_ones` columns span an ellipsoid, and each other one a segment. Any shares that
    sum to 1 would be sound.
    """
    widths = jnp.abs(generators).sum(axis=1, keepdims=True)
    squares = (divide(generators, widths) ** 2).sum(axis=0)
    sizes = root(jnp.concatenate([squares[:round_ones].sum(keepdims=True), squares[round_ones:]]))
    sizes = settled(sizes + epsilon(sizes) * (sizes.sum() + epsilon(sizes)))
    weights = sizes.sum() * (1 + (len(sizes) + 4) * epsilon(sizes)) / sizes
    return jnp.concatenate([jnp.full(round_ones, weights[0]), weights[1:]])


def _outer_ellipsoid(states: Zonotope, round_ones: int) -> Zonotope:
    G = states.generators
    n, m = G.shape
    shape = (G * outer_weights(G, round_ones)) @ G.T
    # This much on the diagonal outweighs the rounding errors of the product and of its root.
    margin = n * (m + n + 4) * epsilon(G) * jnp.diagonal(shape) + n * m * smallest(G) / epsilon(G)
    return Zonotope(states.center, jnp.linalg.cholesky(shape + jnp.diag(margin)))


class EllipsoidObserver(AbstractObserver):
    """x̂⁺ = A x̂ + B u + L (y - ŷ) on ellipsoids, with the gain that keeps their trace small.

    Examples:
        >>> method = zj.Method(zj.EllipsoidObserver(), test=zj.EllipsoidTest())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        generators = jnp.pad(initial_set.generators, ((0, 0), (0, 1)))
        return ObserverState(
            _outer_ellipsoid(Zonotope(jnp.asarray(initial_set.center), generators), 0)
        )

    @full_precision
    def step(
        self, state: ObserverState, now: Instant, after: Instant, context: Context = Context()
    ) -> Update:
        forecast, n = Forecast.of(state.estimate, now, after, context), len(state.estimate.center)
        X, Y, gain = forecast.state.generators, forecast.output_generators, forecast.kalman_gain()
        # The best weights depend on the gain, and the best gain on the weights.
        for _ in range(_GAIN_ROUNDS):
            weighted = Y * jnp.minimum(outer_weights(X - gain @ Y, n), _HEAVIEST)
            gain = X @ weighted.T @ gram_inverse(weighted @ Y.T)
        estimate = _outer_ellipsoid(forecast.enclosure(gain), n)
        return Update(ObserverState(estimate), output_residual(estimate, after).written_out(), gain)
