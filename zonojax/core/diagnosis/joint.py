"""Gains and input designed together, for the greatest total excluding degree.

From Xu, Wan, Wang and Puig, "Joint observer gain and input design for asymptotic active fault
diagnosis". Beside each observer runs an open-loop set. Their difference holds 0 in the true mode,
and its degree depends on the gains and, through a widening of the fault interval, on the input.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.diagnosis.inputs import AbstractInputRule, Choice, Situation, each_mode
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.forecast import Context, Forecast, factored
from zonojax.core.gains.ratio import Ratio, StableBall
from zonojax.core.observers.interface import fitted
from zonojax.core.systems.instant import Instant
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.input_sets import InputSet
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope

Gains = Float[Array, "modes n outputs"]
Input = Float[Array, " inputs"]


class JointMemory(NamedTuple):
    """Each mode's open-loop set, and the degree that its last difference had."""

    open_loop: Zonotope
    degrees: Float[Array, " modes"]


class TotalDegree(NamedTuple):
    """Σ σ |signal + shift u|² / Σ σ (noise + |shift diag(u)|²), over the modes."""

    ratios: Ratio
    balls: StableBall
    shifts: Float[Array, "modes n inputs"]
    weights: Float[Array, " modes"]

    def parts(
        self, gains: Gains, u: Input
    ) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        """Each mode's numerator and denominator."""
        centers = jax.vmap(Ratio.signal)(self.ratios, gains)[..., 0] + self.shifts @ u
        widening = ((self.shifts * u) ** 2).sum(axis=(1, 2))
        noise = jax.vmap(Ratio.noise)(self.ratios, gains) + widening
        return (centers**2).sum(axis=1), noise

    def __call__(self, gains: Gains, u: Input) -> Float[Array, ""]:
        top, bottom = self.parts(gains, u)
        return divide(self.weights @ top, self.weights @ bottom)

    def best_gains(self, gains: Gains, u: Input) -> Gains:
        """Dinkelbach's step in the gains, each mode on its own."""
        shifted = self.ratios._replace(R=self.ratios.R + (self.shifts @ u)[..., None])
        return jax.vmap(Ratio.improved, (0, None, 0))(shifted, self(gains, u), self.balls)

    def best_input(self, gains: Gains, u: Input, inputs: InputSet) -> Input:
        """Dinkelbach's step in the input."""
        weighted = self.weights[:, None, None] * self.shifts
        gram = jnp.einsum("mij,mik->jk", weighted, self.shifts)
        slope = jnp.einsum(
            "mij,mi->j", weighted, jax.vmap(Ratio.signal)(self.ratios, gains)[..., 0]
        )
        return inputs.maximise(
            gram - self(gains, u) * jnp.diag(jnp.diagonal(gram)), slope, convex=False
        )


class JointInput(AbstractInputRule):
    """Designs the input and every mode's gain together, for the greatest `excluding_degree`.

    It improves the input and the gains in turn. With `AdvisedGain` this is the published method.
    With `KalmanGain` it diagnoses far better.

    Attributes:
        margin: the gains keep |A - LC|²_F <= 1 - margin. With None they are the Kalman gains.
        widening: the fraction by which a faulty actuator's gain is widened.
        sweeps: the rounds of block ascent.
        open_loop_set: where the open-loop sets start; the initial set by default.
        fault_box: as for a `Predictor`, in the open-loop sets.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.KalmanGain()), zj.JointInput())
        >>> study = zj.load_study("joint-example").replace(methods={"mine": method})
    """

    margin: float | None = eqx.field(default=1e-3, static=True)
    widening: float = eqx.field(default=0.01, static=True)
    sweeps: int = eqx.field(default=10, static=True)
    open_loop_set: Zonotope | None = None
    fault_box: bool = eqx.field(default=False, static=True)
    reads_excluded_modes: ClassVar[bool] = False

    def init(self, problem: Problem) -> JointMemory:
        problem.models.require_linear("JointInput")
        if problem.models.lag:
            raise InputError(
                "the joint design looks one step ahead, and cannot see past input_delay or "
                "output_delay. Use aafd or probing."
            )
        start = fitted(
            self.open_loop_set or problem.initial_set, problem.max_generators, Combastel()
        )
        memory = JointMemory(start, jnp.zeros((), start.center.dtype))
        return jax.tree.map(lambda leaf: jnp.stack([leaf] * len(problem.names)), memory)

    def objective(self, situation: Situation) -> TotalDegree:
        """The total excluding degree of this step."""

        def terms(estimate: Zonotope, now: Instant, context: Context, open_loop: Zonotope) -> tuple:
            forecast, gain = Forecast.of(estimate, now, context=context), now.model.actuator_gain
            A, K, output = forecast.A, forecast.kalman_gain(), factored(forecast).output.factors
            # The disturbance and the input are the same in both sets, and cancel.
            closed = Factors(A - K @ forecast.C, estimate.generators, K @ output.extra)
            free = Factors.plain(open_loop.generators).mapped(A)
            noise = closed.gram().trace() + free.gram().trace()
            center = A @ (open_loop.center - estimate.center) - K @ forecast.innovation
            identity = jnp.eye(len(A), dtype=A.dtype)
            ratio = Ratio(
                K, output.gram(), identity, center[:, None], forecast.innovation[:, None], noise
            )
            ball = StableBall.of(A, forecast.C, self.margin or 0)
            if self.margin is None:
                ball = ball._replace(center=K, radius=0 * ball.radius)
            faulty = (gain.center != 1) | (gain.spread > 0)
            return ratio, ball, now.model.B.center * (faulty * self.widening * gain.magnitude / 2)

        memory, alive = situation.memory, situation.alive
        parts = each_mode(situation, terms, memory.open_loop)
        # An excluded mode's sets may have overflowed, and a zero weight does not cancel a NaN.
        parts = jax.vmap(select)(alive, parts, jax.tree.map(jnp.zeros_like, parts))
        degrees = jnp.where(alive, memory.degrees, 0)
        weights = jnp.where(degrees.sum() > 0, degrees, alive)
        return TotalDegree(*parts, divide(weights, weights.sum()))  # type: ignore[call-arg]

    def __call__(self, situation: Situation) -> Choice:
        degree, inputs = self.objective(situation), situation.problem.admissible_inputs()

        def sweep(_: int, design: tuple[Gains, Input]) -> tuple[Gains, Input]:
            gains = degree.best_gains(*design)
            return gains, degree.best_input(gains, design[1], inputs)

        gains, u = lax.fori_loop(
            0, self.sweeps, sweep, (degree.balls.center, jnp.asarray(inputs.center))
        )

        def advance(states: Zonotope, now: Instant) -> Zonotope:
            transition = Instant(now.model, u, now.output).transition(states, self.fault_box)
            return transition.image(Factored.of(states)).fitted(
                states.generators.shape[1], Combastel()
            )

        open_loop = jax.vmap(advance)(situation.memory.open_loop, situation.instants)
        return Choice(u, JointMemory(open_loop, divide(*degree.parts(gains, u))), gains)


class AdvisedGain(AbstractGainRule):
    """The gain that the input rule, such as `JointInput`, designed together with its input.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.AdvisedGain()), zj.JointInput())
        >>> study = zj.load_study("joint-example").replace(methods={"mine": method})
    """

    def __call__(self, forecast: Forecast) -> Float[Array, "n outputs"]:
        return forecast.context.advice
