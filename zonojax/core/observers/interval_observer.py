"""The interval observer, whose sets are boxes."""

import equinox as eqx
import jax.numpy as jnp

from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.observers.interface import (
    AbstractObserver,
    ObserverState,
    Update,
    output_residual,
)
from zonojax.core.systems.instant import Instant
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, larger
from zonojax.maths.sets.zonotope import Zonotope


def _boxed(zonotope: Zonotope) -> Zonotope:
    radius = jnp.asarray(zonotope.radius)
    return Zonotope.box(
        radius * (1 + zonotope.generators.shape[1] * epsilon(radius)), jnp.asarray(zonotope.center)
    )


class IntervalObserver(AbstractObserver):
    """An upper and a lower bound on each state, kept as a centre and a radius.

    The radius evolves by |A - LC|. That is sound for every gain, is the classical pair of
    trajectories where A - LC >= 0, and stays bounded only if |A - LC| is stable.

    Attributes:
        gain: the gain rule, usually a `FixedGain`.
        two_sided: bound the effect of an interval on A as the trajectory-based observer does, by
            rad(A) (upper⁺ + lower⁻). The default, rad(A) max(|upper|, |lower|), is tighter.

    Examples:
        >>> method = zj.Method(zj.IntervalObserver(zj.FixedGain(0.5 * np.eye(4))))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    gain: FixedGain
    two_sided: bool = eqx.field(default=False, static=True)

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        first.model.require_linear("IntervalObserver")
        return ObserverState(_boxed(initial_set))

    @full_precision
    def step(
        self, state: ObserverState, now: Instant, after: Instant, context: Context = Context()
    ) -> Update:
        box = state.estimate
        forecast = Forecast.of(box, now, after, context)
        gain = self.gain(forecast)
        enclosure = forecast.enclosure(gain)
        if self.two_sided:
            enclosure += Zonotope.box(
                now.model.A.spread @ larger(box.radius - absolute(box.center), 0)
            )
        estimate = _boxed(enclosure)
        return Update(ObserverState(estimate), output_residual(estimate, after).written_out(), gain)
