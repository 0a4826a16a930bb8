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

import numpy as np

from zonojax.core.systems.flow import Flow, Matrix, Norms, convolved, halvings
from zonojax.core.systems.onset import Switch
from zonojax.core.systems.sampling import Discretisation
from zonojax.errors import InputError
from zonojax.maths.numerics.linear_algebra import spectral_radius, sum_of_powers
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

# The values of α to try, times the step's length, until K's spectral radius is small.
_DAMPINGS = (0, 0.5, 1, 2, 4, 8, 16, 32)
_SMALL_GAIN = 0.25
_HIGHEST_GAIN = 0.995


def midway(before: Discretisation, after: Discretisation) -> Discretisation:
    """The plant with Ā and B̄."""
    return dataclasses.replace(before, A=(before.A + after.A) / 2, B=(before.B + after.B) / 2)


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
        constants = np.c_[middle.B, center]
        self.with_constants = np.pad(np.c_[middle.A, constants], ((0, constants.shape[1]), (0, 0)))
        self.seen = np.pad(change, ((0, 0), (0, constants.shape[1])))

    def first_order(self) -> Matrix:
        """∫|Φ| |e₀| over exactly the span, by Cauchy and Schwarz on each piece."""
        depth = halvings(self.span, self.A)
        flow = Flow(self.A, self.span, depth)
        path = Flow(self.with_constants, self.span, depth)
        carried = flow.profile(np.eye(len(self.A)))
        taken_in = path.profile(np.eye(len(self.with_constants)), self.seen)[::-1]
        return (carried @ taken_in / flow.lengths[:, None, None]).sum(axis=0)

    def _damped(self, rate: float, varying: Matrix, whole: bool) -> tuple[float, Matrix | None]:
        """K's spectral radius for α = `rate`, and the bound if that is low enough."""
        states = np.eye(len(self.A))
        extended = np.eye(len(self.with_constants))
        flow = Flow(self.A - rate * states, self.span)
        gain = flow.profile(states, self.change).sum(axis=0)
        radius = spectral_radius(gain)
        if not radius < _HIGHEST_GAIN:
            return radius, None
        nominal = Flow(self.with_constants - rate * extended, self.span).norms(extended, self.seen)
        driven = flow.profile(varying, self.change).sum(axis=0)
        of_one = self.span, self.span**0.5, 1
        closed = sum_of_powers(gain)
        first = states if whole else gain
        norms = [closed @ np.c_[first @ own, one * driven] for own, one in zip(nominal, of_one)]
        return radius, np.exp(rate * self.span) * convolved(flow.norms(states), Norms(*norms))

    def by_norms(self, varying: Matrix, whole: bool) -> Matrix:
        """A bound on Φ * σ(e - e₀), or on the `whole` of Φ * σe."""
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
    flow = Flow(middle.A, span)
    change_of_A = (after.A - before.A) / 2
    change_of_B = (after.B - before.B) / 2
    varying = np.c_[middle.B, change_of_B, drive.generators]

    bound = np.zeros((states, states + inputs + 1 + varying.shape[1]))
    if change_of_A.any():
        drift = _Drift(middle, change_of_A, np.asarray(drive.center), span)
        bound = drift.by_norms(varying, whole=longest is not None)
        if longest is None:
            bound[:, : states + inputs + 1] += drift.first_order()
    ends = np.cumsum([states, inputs, 1, inputs, inputs])
    by_state, by_input, by_center, by_gain, by_change, by_drive = np.split(bound, ends, axis=1)

    by_change = by_change + flow.profile(change_of_B).sum(axis=0)
    if longest is None:
        lag = by_gain + flow.beyond_a_constant(middle.B)
    else:
        lag = by_gain + flow.profile(middle.B).sum(axis=0) + by_change
    sampled = middle.matrices()
    A = Interval(sampled["A"], by_state if by_state.any() else None)
    of_B = by_input + by_change
    B = Interval(sampled["B"], of_B if of_B.any() else None)
    return Switch(A, B, lag, Zonotope.box(by_center[:, 0] + by_drive.sum(axis=1)))
