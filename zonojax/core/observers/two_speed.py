"""A quick and a patient observer of one mode, either of whose residuals can exclude it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.forecast import Context
from zonojax.core.observers.interface import (
    AbstractObserver,
    FactoredObserver,
    FactoredUpdate,
    ObserverState,
    step_in_factors,
)
from zonojax.core.observers.predictor import Predictor
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import InfeasibleError
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.gauge import factored_bound
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope

# The patient gain is the Kalman gain for a noise this many times larger.
_DISTRUST = 30
_MIXED_UNITS = 100


def quick_margin(residual: Factored, needed: Needed = True) -> Float[Array, ""]:
    """A lower bound on a residual's gauge that needs no solver, and is exact for one output."""
    factors, r = residual.factors, residual.center
    if len(r) == 1:
        return divide(abs(r[0]), residual.radius[0])
    return factored_bound(factors, r, kernels.least_squares(needed, *factors.operands, r))


class TwoSpeedObserver(FactoredObserver):
    """The Kalman filter, which sees sudden faults soonest, beside an observer with a low gain.

    The Kalman filter follows the measurements so closely that it absorbs a small lasting fault.
    The low gain lets such a fault add up. Both sets hold the state, so either residual may be used.
    """

    quick: Predictor
    patient: Predictor

    @classmethod
    def of(cls, models: list[Model]) -> AbstractObserver:
        """The pair for these modes, or the Kalman filter alone if a mode has no steady gain."""
        plants = list(map(Nominal.of, models))
        sizes = plants[0].scales()[0]
        # Lengths of generators mean nothing across states whose units are far apart.
        far_apart = sizes.max() > _MIXED_UNITS * sizes.min()
        reduction = Combastel(np.diag(sizes**-2) if far_apart else None)
        try:
            gains = [plant._replace(F=_DISTRUST * plant.F).kalman_gain() for plant in plants]
        except InfeasibleError:
            return Predictor(reduction=reduction)
        return cls(Predictor(reduction=reduction), Predictor(FixedGain(gains), reduction))

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        estimate = self.quick.init(initial_set, first, max_generators).estimate
        return ObserverState(estimate, estimate)

    def step_in_factors(
        self, state: ObserverState, now: Instant, after: Instant, context: Context
    ) -> FactoredUpdate:
        quick = step_in_factors(self.quick, ObserverState(state.estimate), now, after, context)
        patient = step_in_factors(self.patient, ObserverState(state.memory), now, after, context)
        # Intervals on A can make the patient set diverge; it then starts again from the other.
        bounded = state.memory.radius.sum() <= 1e6 * state.estimate.radius.sum()
        kept = select(bounded, patient.state.estimate, quick.state.estimate)
        sudden, lasting = quick.residual, patient.residual
        margin = quick_margin(lasting, context.kept)
        tells_more = margin > jnp.maximum(quick_margin(sudden, margin > 1), 1)
        if len({jax.tree.structure(sudden), jax.tree.structure(lasting)}) > 1:  # One is a user's.
            sudden, lasting = Factored.of(sudden.written_out()), Factored.of(lasting.written_out())
        residual = select(tells_more & lasting.is_finite, lasting, sudden)
        return FactoredUpdate(ObserverState(quick.state.estimate, kept), residual, quick.gain)
