"""One step of an observer, laid out for whoever chooses its gain."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.sets.arithmetic import full_precision, gram_inverse, transformed
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.relations import Instant, Relation, reach


class Context(NamedTuple):
    """Where in a run a part is called."""

    step: Int[Array, ""] | int = 0
    # The index of the observer's mode in the bank.
    mode: Int[Array, ""] | int = 0
    # False if the result will not be used, so that solvers can skip it.
    needed: Bool[Array, ""] | bool = True
    # What the input rule has worked out for this mode's gain rule.
    advice: PyTree = None


class Forecast(eqx.Module):
    """The next state and the present output, as functions of the same unknowns ξ.

        x(k+1) = state.center + state.generators ξ,    innovation = output_generators ξ

    Subtracting L times the second from the first encloses x(k+1) for every gain L. So a gain
    rule may do anything, even look at y(k+1), and cannot lose the state.

    Attributes:
        state: the prediction without a correction.
        output_generators, innovation: the spread of y(k), and y(k) less its predicted centre.
        transition, measurement: the model's equations at k. `A` and `C` are their matrices.
        now, after: the `Instant`s k and k+1.
        context: the step, the mode's index, and whether the result is needed.
        memory: what the gain rule returned from `init` or `update`.
    """

    state: Zonotope
    output_generators: Float[Array, "outputs m"]
    innovation: Float[Array, " outputs"]
    transition: Relation
    measurement: Relation
    reach: Float[Array, " n"]
    now: Instant
    after: Instant
    context: Context
    memory: PyTree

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
        estimate: Zonotope,
        transition: Relation,
        measurement: Relation,
        shared: int,
        now: Instant,
        after: Instant,
        context: Context,
        memory: PyTree,
    ) -> "Forecast":
        """The forecast for two equations, whose first `shared` generators are the same unknowns."""
        state, output = transition.image(estimate), measurement.image(estimate)
        common = estimate.generators.shape[1] + shared
        X, Y = state.generators, output.generators
        noise_only = jnp.zeros((len(X), Y.shape[1] - common), X.dtype)
        return cls(
            Zonotope(state.center, jnp.hstack([X[:, :common], noise_only, X[:, common:]])),
            jnp.pad(Y, ((0, 0), (0, X.shape[1] - common))),
            now.output - output.center,
            transition,
            measurement,
            reach(estimate),
            now,
            after,
            context,
            memory,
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
    def kalman_gain(self) -> Float[Array, "n outputs"]:
        """The gain that minimises the F-radius of the next state set."""
        Y = self.output_generators
        return self.state.generators @ Y.T @ gram_inverse(Y @ Y.T)

    @full_precision
    def corrected(self, gain: Float[Array, "n outputs"]) -> Zonotope:
        """The next state set under this gain, before rounding is allowed for."""
        return Zonotope(
            self.state.center + gain @ self.innovation,
            self.state.generators - transformed(gain, self.output_generators),
        )

    @full_precision
    def enclosure(self, gain: Float[Array, "n outputs"]) -> Zonotope:
        """`corrected`, widened by a bound on the rounding errors, which grows with the gain."""
        rounding = self.transition.rounding(self.reach)
        rounding += jnp.abs(gain) @ self.measurement.rounding(self.reach)
        return self.corrected(gain) + Zonotope.box(rounding)

    def lookahead(self) -> Relation:
        """The output equation at k+1."""
        return self.after.measurement(self.state)

    def residual(self, gain: Float[Array, "n outputs"]) -> Zonotope:
        """y(k+1) less the output set that this gain predicts. Missing 0 refutes the mode."""
        predicted = self.lookahead().image(self.corrected(gain))
        return Zonotope(self.after.output - predicted.center, predicted.generators)
