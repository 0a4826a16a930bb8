"""Gains that push the next output as far out of the predicted set as any gain can.

From Fan, Xu, Wang and Liang, "Exclusion tendency-based observer design framework for active fault
diagnosis". The best gauge over all gains is the gauge of the stacked pair (y(k), y(k+1)). With its
dual direction (w₁, w₂), every gain L with aᵀL = γᵀ attains it, for a = Cᵀw₂ and γ = -w₁. The rules
differ in how they use the freedom that is left.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.forecast import Forecast, Gain, factored
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.kernels.solvers import default_tolerance
from zonojax.maths.numerics.linear_algebra import matvec, right_inverse, spectral_norm
from zonojax.maths.numerics.safe_gradients import divide, norm
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.gauge import GaugeBounds, best_direction, gauge_bounds
from zonojax.maths.sets.generator_factors import Factors


def _stacked(present: Factors, later: Factors) -> Factors:
    """The rows of both, over their one block. The later ones have the same unknowns, and more."""
    extra = jnp.pad(present.extra, ((0, 0), (0, later.extra.shape[1] - present.extra.shape[1])))
    matrix = jnp.vstack([present.matrix, later.matrix])  # type: ignore[list-item]
    return Factors(matrix, present.block, jnp.vstack([extra, later.extra]))


def factored_pair(forecast: Forecast) -> Factored:
    """The measured pair (y(k), y(k+1)) less the centre of its set, and that set's generators."""
    state, output = factored(forecast)[:2]
    ahead = forecast.lookahead().image(state)
    offset = jnp.concatenate([output.center, forecast.after.output - ahead.center])
    return Factored(offset, _stacked(output.factors, ahead.factors))


def stacked_pair(forecast: Forecast) -> tuple[Float[Array, "rows m"], Float[Array, " rows"]]:
    """The generators of the set of (y(k), y(k+1)), and the measured pair less its centre."""
    pair = factored_pair(forecast)
    return pair.factors.written_out(), pair.center


def _tolerance(like: Float[Array, "..."]) -> float:
    return max(1e-6, default_tolerance(like))


class Condition(NamedTuple):
    """The condition `axis @ L == row` on a gain, with `axis` a unit vector."""

    axis: Float[Array, " n"]
    row: Float[Array, " outputs"]
    # False at a singular step, where no finite gain attains the direction's gauge.
    attainable: Bool[Array, ""]

    @classmethod
    def of(cls, forecast: Forecast, direction: Float[Array, " rows"]) -> "Condition":
        """The condition under which a gain attains the bound of this direction of the pair."""
        present, ahead = jnp.split(direction, 2)
        a = matvec(forecast.lookahead().matrix.T, ahead)
        # An interior-point method ends near w₂ = 0, not on it, so compare the two halves' weights.
        state, output = factored(forecast)[:2]
        halves = _stacked(output.factors.mapped(present[None]), state.factors.mapped(a[None]))
        present_weight, weight = kernels.radius(forecast.context.needed, *halves.operands)
        negligible = 3 * _tolerance(a) ** 0.7 * present_weight
        return cls(divide(a, norm(a)), divide(-present, norm(a)), weight > negligible)

    def nearest(self, gain: Gain) -> Gain:
        """The gain that meets the condition and differs least from this one."""
        return gain + jnp.outer(self.axis, self.row - self.axis @ gain)

    def least_norm(self, A: Float[Array, "n n"], C: Float[Array, "outputs n"]) -> Gain:
        """A gain that meets the condition with the least |A - LC|₂: Parrott's central solution."""
        inverse = right_inverse(C)
        unseen = A - A @ inverse @ C
        fixed = self.axis @ A - self.row @ C
        corner = self.axis @ unseen
        least = jnp.maximum(norm(fixed), spectral_norm(unseen))
        # The rest of `unseen` is fixed too; this part of A - LC offsets its overlap with `fixed`.
        overlap = unseen @ corner - self.axis * (corner @ corner)
        room = jnp.maximum(least**2 - corner @ corner, norm(fixed - corner) ** 2)
        return self.nearest((A + jnp.outer(divide(overlap, room), fixed - corner)) @ inverse)


class AbstractExclusionGain(AbstractGainRule):
    """A rule that starts from the dual direction of the stacked pair."""

    @abc.abstractmethod
    def along(self, forecast: Forecast, direction: Float[Array, " rows"]) -> Gain:
        """The gain, given that direction."""

    def pair_bounds(self, forecast: Forecast) -> GaugeBounds:
        """The gauge of the stacked pair, which bounds what any gain can attain."""
        generators, point = stacked_pair(forecast)
        return gauge_bounds(
            generators, point, tolerance=_tolerance(point), needed=forecast.context.needed
        )

    def choose(self, forecast: Forecast) -> tuple[Gain, Array | bool]:
        pair, needed = factored_pair(forecast), forecast.context.needed
        tolerance = _tolerance(pair.center)
        direction, upper = best_direction(pair.factors, pair.center, needed, tolerance=tolerance)
        # No gain beats the pair's gauge, unless the output's spread itself depends on the gain.
        model = forecast.after.model
        fixed_spread = all(
            part is None for part in (model.C.radius, model.sensor_gain.radius, model.maps)
        )
        return self.along(forecast, direction), fixed_spread and upper <= 1

    def __call__(self, forecast: Forecast) -> Gain:
        return self.choose(forecast)[0]


class ExclusionRadiusGain(AbstractExclusionGain):
    """Of the gains that put y(k+1) furthest out of its predicted set, that with the smallest set.

    The size is the `f_radius`. This is principle I of Fan et al.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.ExclusionRadiusGain()), zj.AAFDInput())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def along(self, forecast: Forecast, direction: Float[Array, " rows"]) -> Gain:
        condition, kalman = Condition.of(forecast, direction), forecast.kalman_gain()
        return jnp.where(condition.attainable, condition.nearest(kalman), kalman)


class ExclusionNormGain(AbstractExclusionGain):
    """Of the gains that put y(k+1) furthest out of its predicted set, one with the least |A - LC|₂.

    This is principle II of Fan et al.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.ExclusionNormGain()), zj.AAFDInput())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    def along(self, forecast: Forecast, direction: Float[Array, " rows"]) -> Gain:
        condition = Condition.of(forecast, direction)
        gain = condition.least_norm(forecast.A, forecast.C)
        return jnp.where(condition.attainable, gain, forecast.kalman_gain())


class EitherExclusionGain(AbstractExclusionGain):
    """`ExclusionNormGain` if `by_norm`, and else `ExclusionRadiusGain`: one program for both."""

    by_norm: Bool[Array, ""] | Bool[np.ndarray, ""]

    def along(self, forecast: Forecast, direction: Float[Array, " rows"]) -> Gain:
        condition = Condition.of(forecast, direction)
        # Outside the branches, XLA merges this call with the input rule's.
        kalman = forecast.kalman_gain()
        gain = lax.cond(
            self.by_norm,
            lambda: condition.least_norm(forecast.A, forecast.C),
            lambda: condition.nearest(kalman),
        )
        return jnp.where(condition.attainable, gain, kalman)
