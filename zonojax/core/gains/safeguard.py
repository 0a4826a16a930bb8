"""Keeps any gain rule stable, by blending its gain with a safe one."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.forecast import Forecast, Gain
from zonojax.core.gains.steady_state import contraction
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.linear_algebra import spectral_norm
from zonojax.maths.numerics.pytrees import all_finite, stack, take
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit


def corners(model: Model) -> list[Nominal]:
    """The model at each corner of its scheduling range, or the model itself. Runs on the host."""
    if model.scheduling is None:
        return [Nominal.of(model)]
    ranges = list(zip(model.scheduling.lower, model.scheduling.upper))
    check_limit("vertices of an input set", 2 ** len(ranges), "Use fewer scheduling parameters.")
    return [Nominal.of(model.at(np.array(corner))) for corner in itertools.product(*ranges)]  # type: ignore[arg-type]


class Contraction(eqx.Module):
    """The condition |T (A - LC) T⁻¹|₂ <= bound at each corner (A, C) of a model.

    The norm is common to all steps, so gains that meet it are stable in any order.
    """

    A: Float[Array, "corners n n"]
    C: Float[Array, "corners outputs n"]
    coordinates: Float[Array, "n n"]
    bound: Float[Array, ""]
    # The steady Kalman gain at the centre of the model.
    anchor: Gain

    @classmethod
    def of(
        cls, model: Model, bound: float | None = None, units: np.ndarray | None = None
    ) -> "Contraction":
        """With a `bound`, in the plain 2-norm; else in one in which the Kalman gain contracts."""
        nominal = Nominal.of(model)
        anchor, matrices = nominal.kalman_gain(), stack(corners(model))
        closed = nominal.A - anchor @ nominal.C
        norm = contraction(closed, units) if bound is None else (np.eye(len(anchor)), bound)
        own = cls(*map(np.asarray, (matrices.A, matrices.C, *norm, anchor)))  # type: ignore[arg-type]
        if bound is not None or model.scheduling is None or (rate := rates_of(own)[1]) >= 1:
            return own
        # Leave the gain room at the worst corner too.
        return dataclasses.replace(own, bound=np.asarray(max(own.bound, (1 + rate) / 2)))  # type: ignore[arg-type]

    def rate(self, gain: Gain) -> Float[Array, ""]:
        """The largest norm over the corners."""
        T = self.coordinates
        return jax.vmap(spectral_norm)(T @ (self.A - gain @ self.C) @ jnp.linalg.inv(T)).max()

    def blend(self, safe: Gain, bold: Gain) -> Gain:
        """Go from `safe` towards `bold` as far as the condition allows, which may be not at all."""
        bold = jnp.where(all_finite(bold), bold, safe)
        start, change = lax.stop_gradient((safe, bold - safe))

        def allowed(share: Array | float) -> Array:
            return self.rate(start + share * change) <= self.bound

        def halve(index: int, share: Float[Array, ""]) -> Float[Array, ""]:
            trial = share + jnp.ldexp(jnp.ones_like(share), -1 - index)
            return jnp.where(allowed(trial), trial, share)

        none = varying_like(jnp.zeros((), safe.dtype), safe)
        share = jnp.where(allowed(1), 1, lax.fori_loop(0, 26, halve, none))
        return safe + lax.stop_gradient(share) * (bold - safe)


def rates_of(condition: Contraction) -> tuple[float, float]:
    """At the worst corner: a norm that no gain gets below, and the anchor's. Runs on the host."""
    T = np.asarray(condition.coordinates)
    A = T @ condition.A @ np.linalg.inv(T)
    C = condition.C @ np.linalg.inv(T)
    # No gain changes what A does to the states that C does not see.
    least = np.linalg.norm(A - A @ np.linalg.pinv(C) @ C, 2, axis=(1, 2))
    anchored = np.linalg.norm(A - T @ condition.anchor @ C, 2, axis=(1, 2))
    return float(least.max()), float(anchored.max())


class Safeguard(AbstractGainRule):
    """Keeps a gain rule stable, by blending its gain with the Kalman gain until A - LC contracts.

    Attributes:
        rule: the rule to guard.
        conditions: each mode's condition, stacked.
        steady: blend with the steady Kalman gain, which meets the default condition by
            construction, rather than with the present one.

    Examples:
        >>> def method(problem):
        ...     bold = zj.FixedGain(10 * np.eye(4))
        ...     models = [problem.model(mode) for mode in range(len(problem.names))]
        ...     return zj.Method(zj.Predictor(zj.Safeguard.around(bold, models)))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    rule: AbstractGainRule
    conditions: Contraction
    steady: bool = eqx.field(static=True)

    @classmethod
    def around(
        cls, rule: AbstractGainRule, models: list[Model], bound: float | None = None
    ) -> "Safeguard":
        """Guard `rule` for these modes. A `bound` is on the plain 2-norm of A - LC."""
        steady = bound is None and models[0].scheduling is None
        return cls(rule, stack([Contraction.of(model, bound) for model in models]), steady)

    @property
    def reads_outputs(self) -> bool:  # type: ignore[override]
        return self.rule.reads_outputs

    def __call__(self, forecast: Forecast) -> Gain:
        condition = take(jax.tree.map(jnp.asarray, self.conditions), forecast.context.mode)
        safe = condition.anchor if self.steady else forecast.kalman_gain()
        return condition.blend(safe, self.rule(forecast))

    def init(self, estimate: Zonotope, first: Instant) -> PyTree:
        return self.rule.init(estimate, first)

    def update(self, forecast: Forecast, gain: Gain) -> PyTree:
        return self.rule.update(forecast, gain)
