"""The zonotopic observer in predictor form."""

import equinox as eqx

from zonojax.core.gains.base import AbstractGainRule, KalmanGain
from zonojax.core.gains.forecast import Context, Forecast, enclosure
from zonojax.core.observers.interface import (
    FactoredObserver,
    FactoredUpdate,
    ObserverState,
    fitted,
    output_residual,
)
from zonojax.core.systems.instant import Instant
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.sets.reduction import AbstractReduction, Combastel
from zonojax.maths.sets.zonotope import Zonotope


class Predictor(FactoredObserver):
    """The usual observer, x̂⁺ = A x̂ + B u + L (y - ŷ), on zonotopes.

    Its estimate of x(k) rests on the outputs before k. It covers interval matrices, scheduling and
    feedthrough.

    Attributes:
        gain: the gain rule.
        reduction: the order reduction.
        fault_box: enclose uncertain actuator gains in a box, as the published methods do.
        max_generators: the size of its sets, in place of the problem's.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.KalmanGain(), zj.Girard()))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    gain: AbstractGainRule = KalmanGain()
    reduction: AbstractReduction = Combastel()
    fault_box: bool = eqx.field(default=False, static=True)
    max_generators: int | None = eqx.field(default=None, static=True)

    @property
    def shape_follows_data(self) -> bool:
        return self.gain.reads_outputs

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        estimate = fitted(initial_set, self.max_generators or max_generators, self.reduction)
        return ObserverState(estimate, self.gain.init(estimate, first))

    @full_precision
    def step_in_factors(
        self, state: ObserverState, now: Instant, after: Instant, context: Context
    ) -> FactoredUpdate:
        forecast = Forecast.of(state.estimate, now, after, context, state.memory, self.fault_box)
        gain, explained = self.gain.choose(forecast)
        states = enclosure(forecast, gain)
        estimate = states.fitted(state.estimate.generators.shape[1], self.reduction, context.kept)
        memory = self.gain.update(forecast, gain)
        return FactoredUpdate(
            ObserverState(estimate, memory), output_residual(states, after), gain, explained
        )
