"""One step of a continuous plant whose fault may grow, fade, end and return within it.

With Ā and δA the mean and half the difference of the two state matrices, and likewise for B,

    dx/dt = Ā x + B̄ v + c + σ(t) δA x + V ξ(t),    |σ| <= 1,  |ξ| <= 1.

Here v = ḡu - u₀ and the drive's centre c are constant. V ξ stands for all that varies at will: the
gains about their middle ḡ, δB v, and the drive about its centre. Let Φ(t) = exp(Āt), and let * be
convolution. Then e = δA x adds Φ * σe to the state, and

    e = e₀ + δAΦ * σe + δAΦV * ξ,    where e₀ is δA times the path with σ = ξ = 0.

So in the 1-, 2- and ∞-norm over time, Young's inequality gives, entry by entry,

    ‖e - e₀‖ <= (I - K)⁻¹ (K ‖e₀‖ + ‖ξ‖ ∫|δAΦV|),    K = ∫|δAΦ|,

if K's spectral radius is below 1. If it is not, the same holds for x exp(-αt) with a large α.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from zonojax.core.systems.flow import Matrix, Norms, convolved
from zonojax.core.systems.onset import Switch
from zonojax.core.systems.operating_point import may_be_nonzero
from zonojax.core.systems.sampling import Discretisation
from zonojax.core.systems.traced_flow import depth_for, flow_of
from zonojax.errors import InputError
from zonojax.maths.numerics.linear_algebra import perron_root, spectral_radius, sum_of_powers
from zonojax.maths.numerics.pytrees import are_same, namespace, on_host
from zonojax.maths.numerics.safe_gradients import least
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

# The values of α to try, times the step's length, until K's spectral radius is small.
_DAMPINGS = (0, 0.5, 1, 2, 4, 8, 16, 32)
_SMALL_GAIN = 0.25
_HIGHEST_GAIN = 0.995


def midway(before: Discretisation, after: Discretisation) -> Discretisation:
    """The plant with Ā and B̄."""
    A, B = (
        one if one is other else (one + other) / 2
        for one, other in ((before.A, after.A), (before.B, after.B))
    )
    return dataclasses.replace(before, A=A, B=B)


def _half_change(before: Matrix, after: Matrix) -> Matrix:
    return np.zeros(before.shape) if are_same(before, after) else (after - before) / 2


class _Drift:
    """Bounds on what σ δA x adds to the state, for any time up to `span`.

    Their columns are for x(0), v and 1, and then for each column of V.
    """

    def __init__(
        self, middle: Discretisation, change: Matrix, center: np.ndarray, span: float
    ) -> None:
        self.A = middle.A
        self.change = change
        self.span = span
        xp = namespace(middle.A, middle.B, change, center)
        constants = xp.c_[middle.B, center]
        self.with_constants = xp.pad(xp.c_[middle.A, constants], ((0, constants.shape[1]), (0, 0)))
        self.seen = xp.pad(change, ((0, 0), (0, constants.shape[1])))

    def first_order(self) -> Matrix:
        """∫|Φ| |e₀| over exactly the span, by Cauchy and Schwarz on each piece."""
        depth = depth_for(self.span, self.A)
        flow = flow_of(self.A, self.span, self.seen, depth=depth)
        path = flow_of(self.with_constants, self.span, depth=depth)
        carried = flow.profile(np.eye(len(self.A)))
        taken_in = path.profile(np.eye(len(self.with_constants)), self.seen)[::-1]
        return flow.per_length(carried @ taken_in).sum(axis=0)

    def _damped(self, rate: Any, varying: Matrix, whole: bool) -> tuple[Any, Matrix | None]:
        """K's spectral radius for α = `rate`, and the bound if that is low enough."""
        states = np.eye(len(self.A))
        extended = np.eye(len(self.with_constants))
        flow = flow_of(self.A - rate * states, self.span)
        gain = flow.profile(states, self.change).sum(axis=0)
        xp = namespace(gain)
        radius = spectral_radius(gain) if xp is np else perron_root(gain)
        if xp is np and not radius < _HIGHEST_GAIN:
            return radius, None
        gain = xp.where(radius < _HIGHEST_GAIN, gain, 0)
        path = flow_of(self.with_constants - rate * extended, self.span)
        nominal = path.norms(extended, self.seen)
        driven = flow.profile(varying, self.change).sum(axis=0)
        of_one = self.span, self.span**0.5, 1
        closed = sum_of_powers(gain)
        first = states if whole else gain
        norms = [closed @ xp.c_[first @ own, one * driven] for own, one in zip(nominal, of_one)]
        return radius, xp.exp(rate * self.span) * convolved(flow.norms(states), Norms(*norms))

    def _by_traced_norms(self, varying: Matrix, whole: bool) -> Matrix:
        """All dampings are tried, and those count that the host would take. With none it is NaN."""
        rates = jnp.array(_DAMPINGS) / self.span
        radii, bounds = lax.map(lambda rate: self._damped(rate, varying, whole), rates)
        is_small = radii < _SMALL_GAIN
        counts = (radii < _HIGHEST_GAIN) & (jnp.cumsum(is_small) == is_small)
        best: Any = jnp.where(counts[:, None, None], bounds, jnp.inf)
        return least(best) + jnp.where(counts.any(), 0, jnp.nan)

    def by_norms(self, varying: Matrix, whole: bool) -> Matrix:
        """A bound on Φ * σ(e - e₀), or on the `whole` of Φ * σe."""
        if not on_host(self.seen, varying):
            return self._by_traced_norms(varying, whole)
        bounds = []
        for damping in _DAMPINGS:
            radius, bound = self._damped(damping / self.span, varying, whole)
            bounds += [] if bound is None else [bound]
            if radius < _SMALL_GAIN:
                break
        if not bounds:
            raise InputError(
                "its A differs too much from the first mode's to bound what a profile can do "
                "within a sample. Shorten sample_time, or remove the profile."
            )
        return np.min(bounds, axis=0)


def drifting_switch(
    before: Discretisation, after: Discretisation, drive: Zonotope, longest: float | None = None
) -> Switch:
    """The step for any course between two modes. Its `lag` multiplies |u| times the gains' radius.

    With `longest`, the step has any length up to that, and its g is the middle of the gains.
    """
    middle = midway(before, after)
    states, inputs = middle.B.shape
    span = longest or middle.sample_time
    change_of_A = _half_change(before.A, after.A)
    change_of_B = _half_change(before.B, after.B)
    flow = flow_of(middle.A, span, middle.B)
    varying = namespace(middle.B, drive.generators).c_[middle.B, change_of_B, drive.generators]

    bound = np.zeros((states, states + inputs + 1 + varying.shape[1]))
    if may_be_nonzero(change_of_A):
        drift = _Drift(middle, change_of_A, drive.center, span)  # type: ignore[arg-type]
        bound = drift.by_norms(varying, whole=longest is not None)
        if longest is None:
            first = drift.first_order()
            bound = bound + namespace(first).pad(first, ((0, 0), (0, varying.shape[1])))
    ends = np.cumsum([states, inputs, 1, inputs, inputs])
    parts = namespace(bound).split(bound, ends, axis=1)
    by_state, by_input, by_center, by_gain, by_change, by_drive = parts

    if may_be_nonzero(change_of_B):
        by_change = by_change + flow.profile(change_of_B).sum(axis=0)
    if longest is None:
        lag = by_gain + flow.beyond_a_constant(middle.B)
    else:
        lag = by_gain + flow.profile(middle.B).sum(axis=0) + by_change
    sampled = middle.matrices()
    A = Interval(sampled["A"], by_state if may_be_nonzero(by_state) else None)
    of_B = by_input + by_change
    B = Interval(sampled["B"], of_B if may_be_nonzero(of_B) else None)
    return Switch(A, B, lag, Zonotope.box(by_center[:, 0] + by_drive.sum(axis=1)))
