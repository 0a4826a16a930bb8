"""The zonotopic Kalman filter in current form, and set membership by strips."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.core.gains.forecast import Context, Forecast, enclosure
from zonojax.core.observers.interface import (
    FactoredObserver,
    FactoredUpdate,
    ObserverState,
    output_residual,
)
from zonojax.core.systems.instant import Inclusion, Instant, reach
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.reduction import AbstractReduction, Combastel
from zonojax.maths.sets.zonotope import Zonotope


def correction(
    predicted: Factored, measurement: Inclusion, instant: Instant, trusts_outputs: bool = False
) -> tuple[Factored, Float[Array, "n outputs"]]:
    """The states that can have given the instant's output, and the Kalman gain that finds them.

    If it `trusts_outputs`, that is the gain for outputs with no noise. The set is sound for any.
    """
    origin = jnp.zeros_like(predicted.center)
    identity = jnp.diag(origin + 1)
    nothing = Zonotope(origin, identity[:, :0])
    stay = Inclusion(identity, nothing, identity, origin, measurement.terms, instant.rounding)

    def forecast(sensing: Inclusion) -> Forecast:
        return Forecast.joining(predicted, stay, sensing, 0, instant, instant, Context(), None)

    real = assumed = forecast(measurement)
    if trusts_outputs:
        spread = Zonotope(measurement.spread.center, measurement.spread.generators[:, :0])
        assumed = forecast(dataclasses.replace(measurement, spread=spread))
    gain = assumed.kalman_gain()
    return enclosure(real, gain), gain


class Corrector(FactoredObserver):
    """Predict, then correct with the Kalman gain: the estimate of x(k) uses y(k) too.

    Attributes:
        reduction: the order reduction.
        strips: treat each output as a strip, as set-membership estimators do. Cutting by the
            strips in turn, each with its least F-radius, gives the same set as one correction
            with the noise boxed, which is how it is computed.

    Examples:
        >>> method = zj.Method(zj.Corrector(strips=True))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    reduction: AbstractReduction = Combastel()
    strips: bool = eqx.field(default=False, static=True)

    def _correct(
        self, predicted: Factored, instant: Instant, count: int, kept: Needed = True
    ) -> tuple[Zonotope, Float[Array, "n outputs"]]:
        measurement = instant.measurement(predicted)
        if self.strips:
            noise = measurement.spread
            measurement = dataclasses.replace(
                measurement, spread=Zonotope.box(noise.radius, noise.center)
            )
        states, gain = correction(predicted, measurement, instant)
        return states.fitted(count, self.reduction, kept), gain

    @full_precision
    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        return ObserverState(self._correct(Factored.of(initial_set), first, max_generators)[0])

    @full_precision
    def step_in_factors(
        self, state: ObserverState, now: Instant, after: Instant, context: Context
    ) -> FactoredUpdate:
        transition = now.transition(state.estimate)
        rounding = transition.rounding(reach(state.estimate))
        predicted = transition.image(Factored.of(state.estimate)).widened(rounding)
        count = state.estimate.generators.shape[1]
        estimate, gain = self._correct(predicted, after, count, context.kept)
        return FactoredUpdate(ObserverState(estimate), output_residual(predicted, after), gain)
