"""One step of an observer, laid out for whoever chooses its gain."""

import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.systems.instant import Inclusion, Instant, reach
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.zonotope import Zonotope

Gain = Float[Array, "n outputs"]


class Context(NamedTuple):
    """Where in a run a part is called.

    Attributes:
        step, mode: k, and the index of the observer's mode.
        needed: false if the result will not be used, so that solvers can skip it.
        advice: what the input rule has worked out for this mode's gain rule.
        kept: false if nothing will read the observer's next set.

    Examples:
        >>> zj.Context(step=3).mode
        0
    """

    step: Int[Array, ""] | int = 0
    mode: Int[Array, ""] | int = 0
    needed: Bool[Array, ""] | bool = True
    advice: PyTree = None
    kept: Bool[Array, ""] | bool = True


# For `jax.vmap` over the modes, which share only the step.
CONTEXT_AXES = Context(None, 0, 0, 0, 0)  # type: ignore[arg-type]


class Joint(NamedTuple):
    """The next state and the present output in factors, over one block.

    The output's center is the innovation. Its extra columns are the state's first ones, and the
    state has zeros in those past the first `shared`.
    """

    state: Factored
    output: Factored
    shared: int
    # The forecast's own arrays that these factors stand for. A user's rule may replace those.
    written_out: tuple = ()


class Forecast(eqx.Module):
    """What a gain rule chooses from: the next state and the present output, before any correction.

        x(k+1) = state.center + state.generators ξ,    innovation = output_generators ξ

    Both have the same unknowns ξ. Subtracting L times the second from the first encloses x(k+1) for
    every gain L. So a gain rule may do anything, even look at y(k+1), and cannot lose the state.

    Attributes:
        state: the prediction without a correction.
        output_generators, innovation: the spread of y(k), and y(k) less its predicted centre.
        transition, measurement: the model's equations at k. `A` and `C` are their matrices.
        now, after: the `Instant`s k and k+1.
        context: the step, the mode's index, and whether the result is needed.
        memory: what the gain rule returned from `init` or `update`.
        joint: the same sets in factors, which the kernels take.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> now = zj.Instant(zj.Model.of(plant), np.ones(1), np.zeros(1))
        >>> zj.Forecast.of(plant.initial_set, now, now).kalman_gain().shape
        (1, 1)
    """

    state: Zonotope
    output_generators: Float[Array, "outputs m"]
    innovation: Float[Array, " outputs"]
    transition: Inclusion
    measurement: Inclusion
    reach: Float[Array, " n"]
    now: Instant
    after: Instant
    context: Context
    memory: PyTree
    joint: Joint | None = None

    @classmethod
    @full_precision
    def of(
        cls,
        estimate: Zonotope,
        now: Instant,
        after: Instant | None = None,
        context: Context = Context(),
        memory: PyTree = None,
        fault_box: bool = False,
    ) -> "Forecast":
        """The forecast from a set that holds x(k). `after` is needed only to look ahead."""
        transition = now.transition(estimate, fault_box)
        shared = now.model.shared.generators.shape[1]
        relations = (transition, now.measurement(estimate))
        return cls.joining(estimate, *relations, shared, now, after or now, context, memory)

    @classmethod
    def joining(
        cls,
        estimate: Zonotope | Factored,
        transition: Inclusion,
        measurement: Inclusion,
        shared: int,
        now: Instant,
        after: Instant,
        context: Context,
        memory: PyTree,
    ) -> "Forecast":
        """The forecast for two equations, whose first `shared` generators are the same unknowns."""
        # Rounding errors are bounded in terms of the generators as given, not of their factors.
        if isinstance(estimate, Zonotope):
            estimate = Factored(estimate.center, Factors.plain(estimate.generators))
        state, output = transition.image(estimate), measurement.image(estimate)
        common = estimate.factors.extra.shape[1] + shared
        X, Y = state.factors.extra, output.factors.extra
        noise_only = jnp.zeros((len(X), Y.shape[1] - common), X.dtype)
        extra = jnp.hstack([X[:, :common], noise_only, X[:, common:]])
        state = Factored(state.center, state.factors._replace(extra=extra))
        output = Factored(now.output - output.center, output.factors)
        spread = jnp.pad(output.factors.written_out(), ((0, 0), (0, X.shape[1] - common)))
        sets = state.written_out(), spread, output.center
        joint = Joint(state, output, common, sets)
        return cls(
            *sets, transition, measurement, reach(estimate), now, after, context, memory, joint
        )

    @property
    def A(self) -> Float[Array, "n n"]:
        """The state matrix at k."""
        return self.transition.matrix

    @property
    def C(self) -> Float[Array, "outputs n"]:
        """The output matrix at k."""
        return self.measurement.matrix

    @full_precision
    def kalman_gain(self) -> Gain:
        """The gain that minimises the F-radius of the next state set."""
        state, output, shared, _ = factored(self)
        A, _, extra = state.factors
        return kernels.kalman(self.context.kept, *output.factors, A, extra[:, :shared])

    @full_precision
    def corrected(self, gain: Gain) -> Zonotope:
        """The next state set under this gain, before rounding is allowed for."""
        return corrected(self, gain).written_out()

    def enclosure(self, gain: Gain) -> Zonotope:
        """`corrected`, widened by a bound on the rounding errors, which grows with the gain."""
        return enclosure(self, gain).written_out()

    def lookahead(self) -> Inclusion:
        """The output equation at k+1."""
        return self.after.measurement(factored(self).state)

    @full_precision
    def residual(self, gain: Gain) -> Zonotope:
        """y(k+1) less the output set that this gain predicts. Missing 0 refutes the mode."""
        return residual(self, gain).written_out()


def factored(forecast: Forecast) -> Joint:
    """Its two sets in the factors that formed them, or else with both as the block."""
    joint, sets = forecast.joint, (forecast.state, forecast.output_generators, forecast.innovation)
    if joint is not None and all(map(operator.is_, joint.written_out, sets)):
        return joint
    both = Factors.plain(jnp.vstack([forecast.state.generators, forecast.output_generators]))
    rows, n = jnp.eye(len(both.block), dtype=both.block.dtype), len(forecast.state.center)
    state = Factored(forecast.state.center, both.mapped(rows[:n]))
    return Joint(state, Factored(forecast.innovation, both.mapped(rows[n:])), 0)


@full_precision
def corrected(forecast: Forecast, gain: Gain) -> Factored:
    """`Forecast.corrected`, in factors."""
    state, output = factored(forecast)[:2]
    correction = gain @ output
    (A, block, X), (LC, _, LY) = state.factors, correction.factors
    extra = X - jnp.pad(LY, ((0, 0), (0, X.shape[1] - LY.shape[1])))
    return Factored(state.center + correction.center, Factors(A - LC, block, extra))  # type: ignore[operator]


@full_precision
def enclosure(forecast: Forecast, gain: Gain) -> Factored:
    """`Forecast.enclosure`, in factors."""
    rounding = forecast.transition.rounding(forecast.reach)
    rounding += jnp.abs(gain) @ forecast.measurement.rounding(forecast.reach)
    return corrected(forecast, gain).widened(rounding)


@full_precision
def residual(forecast: Forecast, gain: Gain) -> Factored:
    """`Forecast.residual`, in factors."""
    predicted = forecast.lookahead().image(corrected(forecast, gain))
    return Factored(forecast.after.output - predicted.center, predicted.factors)


def scheduled(values: Any, rank: int, context: Context) -> Array:
    """The entry for this mode and step of an array with up to two leading axes: modes, then steps.

    An axis of length 1 serves all modes, and the last step serves all later ones.
    """
    values = jnp.asarray(values)
    for index in (context.mode, context.step)[: values.ndim - rank]:
        values = values[0] if len(values) == 1 else values[jnp.minimum(index, len(values) - 1)]
    return values
