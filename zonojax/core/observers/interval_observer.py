"""The interval observer, whose sets are boxes."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.forecast import Context, Forecast, Gain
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
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def _boxed(zonotope: Zonotope) -> Zonotope:
    radius = jnp.asarray(zonotope.radius)
    return Zonotope.box(
        radius * (1 + zonotope.generators.shape[1] * epsilon(radius)), jnp.asarray(zonotope.center)
    )


def _at_the_centre_of_A(now: Instant) -> Instant:
    model = dataclasses.replace(now.model, A=Interval(now.model.A.center))
    return eqx.tree_at(lambda at: at.model, now, model)


def _exact_excess(
    box: Zonotope, spread: Float[Array, "n n"], forecast: Forecast, gain: Gain
) -> Zonotope:
    """What a radius Δ on Φ = A - LC adds to the box of Φx, if each product has its exact range.

    With m = min(|φ|r, Δ|c|, Δr), the range of (φ ± Δ)(c ± r) is

        φc + sign(φc) m ± (|φ|r + Δ(|c| + r) - m).
    """
    closed = forecast.A - gain @ forecast.C
    size = absolute(box.center)
    radius = jnp.asarray(box.radius)
    saved = jnp.minimum(absolute(closed) * radius, spread * jnp.minimum(size, radius))
    shift = (jnp.sign(closed) * jnp.sign(box.center) * saved).sum(axis=1)
    whole = spread @ (size + radius)
    # The rounding of Φ and of the centre counts once more, since m rests on them.
    rounding = forecast.transition.rounding(forecast.reach)
    rounding += jnp.abs(gain) @ forecast.measurement.rounding(forecast.reach)
    rounding += forecast.transition.terms * epsilon(whole) * whole
    return Zonotope.box(whole - saved.sum(axis=1) + rounding, shift)


class IntervalObserver(AbstractObserver):
    """An upper and a lower bound on each state, kept as a centre and a radius.

    The radius evolves by |A - LC|. That is sound for every gain, is the classical pair of
    trajectories where A - LC >= 0, and stays bounded only if |A - LC| is stable.

    Attributes:
        gain: the gain rule, usually a `FixedGain`.
        two_sided: bound the effect of an interval on A as the trajectory-based observer does, by
            rad(A) (upper⁺ + lower⁻). The default, rad(A) max(|upper|, |lower|), is tighter.
        tight: in place of either, give each term of (A - LC) x its exact range. That is tighter
            still. Where no factor changes its sign, a constant A attains the bounds.

    Examples:
        >>> method = zj.Method(zj.IntervalObserver(zj.FixedGain(0.5 * np.eye(4))))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    gain: FixedGain
    two_sided: bool = eqx.field(default=False, static=True)
    tight: bool = eqx.field(default=False, static=True)

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        first.model.require_linear("IntervalObserver")
        return ObserverState(_boxed(initial_set))

    @full_precision
    def step(
        self, state: ObserverState, now: Instant, after: Instant, context: Context = Context()
    ) -> Update:
        is_tight = self.tight and now.model.A.radius is not None
        box = _boxed(state.estimate) if is_tight else state.estimate
        forecast = Forecast.of(box, _at_the_centre_of_A(now) if is_tight else now, after, context)
        gain = self.gain(forecast)
        enclosure = forecast.enclosure(gain)
        if is_tight:
            enclosure += _exact_excess(box, jnp.asarray(now.model.A.spread), forecast, gain)
        elif self.two_sided:
            enclosure += Zonotope.box(
                now.model.A.spread @ larger(box.radius - absolute(box.center), 0)
            )
        estimate = _boxed(enclosure)
        return Update(ObserverState(estimate), output_residual(estimate, after).written_out(), gain)
