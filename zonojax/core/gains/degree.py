"""The gain of greatest excluding degree.

From Xu, Wan, Wang and Puig, "Joint observer gain and input design for asymptotic active fault
diagnosis".
"""

import equinox as eqx
from jaxtyping import Array, Float

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.forecast import Forecast, Gain, factored, residual
from zonojax.core.gains.ratio import Ratio, StableBall
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.zonotope import Zonotope


def excluding_degree(zonotope: Zonotope) -> Float[Array, ""]:
    """|center|² / |generators|²_F: how far the set is from the origin, for its size.

    It is no membership test. For a single point it is 0, so that its gradient is finite.

    Examples:
        >>> float(zj.excluding_degree(zj.Zonotope.box([2.0], center=[4.0])))
        4.0
    """
    return divide((zonotope.center**2).sum(), (zonotope.generators**2).sum())


def degree_ratio(forecast: Forecast) -> Ratio:
    """The next residual's excluding degree, as a function of the gain."""
    K, spread = forecast.kalman_gain(), factored(forecast).output.factors.gram()
    predicted = residual(forecast, K)
    T, size = forecast.lookahead().matrix, predicted.factors.gram().trace()
    return Ratio(K, spread, T, predicted.center[:, None], forecast.innovation[:, None], size)


class DegreeGain(AbstractGainRule):
    """The gain that gives the next residual set the greatest `excluding_degree`.

    Attributes:
        margin: keep |A - LC|²_F <= 1 - margin. With None the gain is free, and may be unstable.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.DegreeGain()))
        >>> study = zj.load_study("degree-example").replace(methods={"mine": method})
    """

    margin: float | None = eqx.field(default=1e-3, static=True)

    def __call__(self, forecast: Forecast) -> Gain:
        ratio = degree_ratio(forecast)
        if self.margin is None:
            return ratio.best()
        return ratio.best_within(StableBall.of(forecast.A, forecast.C, self.margin))
