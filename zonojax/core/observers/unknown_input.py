"""The set-theoretic unknown-input observer.

From Xu, Tan, Wang, Puig, Liang and Yuan, "A novel design of unknown input observers using
set-theoretic methods for robust fault detection". With Π = I - HC, the state is x = Πx + H Cx. The
output gives Cx up to noise, and Πx evolves free of the inputs that Π annuls.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.core.gains.forecast import Context, scheduled
from zonojax.core.observers.interface import FactoredObserver, FactoredUpdate, ObserverState, fitted
from zonojax.core.systems.instant import Inclusion, Instant, reach
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.reduction import AbstractReduction, Combastel
from zonojax.maths.sets.zonotope import Zonotope


def _sensed(instant: Instant, states: Zonotope | Factored) -> tuple[Inclusion, Zonotope]:
    """The output equation, and the set that the output leaves for Cx."""
    measurement = instant.measurement(states)
    noise = measurement.spread + Zonotope.box(measurement.rounding(reach(states)))
    return measurement, -noise + instant.output


class UnknownInputObserver(FactoredObserver):
    """An observer that is blind to the disturbances E₁w₁ with (I - HC) E₁ = 0.

    `design_unknown_input` finds H and the gain. The bound on w₁ enters only the rounding margin.

    Args:
        H: the decoupling matrix, or one for each mode.
        gain: the paper's M K₁, or one for each mode.
        tight: count each step's noise once. If false, give the paper's sets, which count it thrice.
        reduction: the order reduction.

    Examples:
        >>> study = zj.load_study("four-tank")
        >>> nominal = zj.Nominal.of(zj.Model.of(study.plant_at(0)))
        >>> design = zj.design_unknown_input(nominal, nominal.E[:, :1])
        >>> method = zj.Method(zj.UnknownInputObserver(design.H, design.gain))
        >>> study = study.replace(methods={"mine": method})
    """

    H: Float[Array, "*modes n outputs"]
    gain: Float[Array, "*modes n outputs"]
    tight: bool = eqx.field(static=True)
    reduction: AbstractReduction

    def __init__(
        self, H: Any, gain: Any, tight: bool = True, reduction: AbstractReduction = Combastel()
    ) -> None:
        self.H, self.gain = as_real(H, "H"), as_real(gain, "gain")
        self.tight, self.reduction = tight, reduction

    def init(self, initial_set: Zonotope, first: Instant, max_generators: int) -> ObserverState:
        first.model.require_linear("UnknownInputObserver")
        estimate = fitted(initial_set, max_generators, self.reduction)
        # The memory is the set of Πx and the C in that Π. No C matches this, so `step` makes one.
        return ObserverState(estimate, (estimate, first.measurement(estimate).matrix * jnp.nan))

    @full_precision
    def step_in_factors(
        self, state: ObserverState, now: Instant, after: Instant, context: Context
    ) -> FactoredUpdate:
        H, L = scheduled(self.H, 2, context), scheduled(self.gain, 2, context)
        estimate, count = state.estimate, state.estimate.generators.shape[1]
        identity = jnp.eye(len(H), dtype=H.dtype)
        transition = now.transition(estimate)
        measurement, sensed = _sensed(now, estimate)
        next_measurement, next_sensed = _sensed(after, transition.image(Factored.of(estimate)))
        C, next_C = measurement.matrix, next_measurement.matrix

        blind = identity - H @ next_C
        closed_loop = blind @ transition.matrix - L @ C
        if self.tight:
            kept, kept_C = state.memory
            kept = select((kept_C == C).all(), kept, (identity - H @ C) @ estimate)
            part = closed_loop @ Factored.of(kept) + (closed_loop @ H + L) @ sensed
        else:
            kept, part = estimate, closed_loop @ Factored.of(estimate) + L @ sensed
        # Products with H and Π may cancel, so bound their errors by the sizes of their terms.
        growth, next_growth = (identity + abs(H) @ abs(matrix) for matrix in (C, next_C))
        size = growth @ (reach(estimate) + reach(kept)) + abs(H) @ reach(sensed)
        rounding = next_growth @ transition.rounding(size) + abs(L) @ measurement.rounding(size)
        part += blind @ transition.spread + Zonotope.box(rounding)

        size = reach(part) + abs(H) @ reach(next_sensed)
        rounding = next_measurement.rounding(size)
        whole = part + H @ next_sensed + Zonotope.box(abs(H) @ rounding)
        if self.tight:
            unexplained = jnp.eye(len(C), dtype=H.dtype) - next_C @ H
            residual = -next_C @ part + unexplained @ next_sensed
        else:
            residual = -next_C @ whole + next_sensed
        memory = (part.fitted(count, self.reduction, context.kept), next_C)
        state = ObserverState(whole.fitted(count, self.reduction, context.kept), memory)
        return FactoredUpdate(state, residual.widened(rounding), L)
