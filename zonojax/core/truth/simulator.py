"""One trial's true plant, step by step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from zonojax.core.systems.simulation import Draws, Realisation, draw, draw_shapes, realise
from zonojax.core.truth.true_signals import Past
from zonojax.core.truth.truth import Truth
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.random import fold_in
from zonojax.maths.sets.zonotope import Zonotope


class PlantState(NamedTuple):
    """The true state at one step, with that step's draws and the fault's first step."""

    x: Float[Array, " n"]
    draws: Draws
    onset: Int[Array, ""]
    past: Past | None = None


class Simulator(eqx.Module):
    """The truth with its injected mode of index `injection`, and this random key."""

    truth: Truth
    initial_set: Zonotope
    injection: Int[Array, ""]
    key: PRNGKeyArray

    def first_draws(self) -> tuple[Draws, Float[Array, " q"], Int[Array, ""]]:
        """The draws of step 0, the initial state's coefficients, and the onset."""
        shapes = draw_shapes(take(self.truth.models, 0))
        shapes |= {"initial_state": self.initial_set.generators.shape[1:], "onset": ()}
        draws = draw(self.key, shapes, jnp.asarray(self.truth.at_vertices))
        coefficients = draws.pop("initial_state")
        share = (draws.pop("onset").astype(jnp.float32) + 1) / 2
        first, last = self.truth.onset
        delay = share * (last - first + 1).astype(jnp.float32)
        onset = jnp.minimum(first + delay.astype(first.dtype), last)
        return draws, coefficients, onset.astype(jnp.int32)

    def tolerances(self) -> Float[Array, " p"]:
        """The θ of this trial, within ±1, in the order of `tolerances_of`. More may follow them."""
        return self.first_draws()[0].get("tolerances", jnp.zeros(0))

    def later_draws(self, step: Int[Array, ""]) -> Draws:
        """The draws of a step after 0."""
        shapes = draw_shapes(take(self.truth.models, 0))
        return draw(fold_in(self.key, step), shapes, jnp.asarray(self.truth.at_vertices))

    def init(self) -> PlantState:
        """The plant at step 0."""
        plain, coefficients, onset = self.first_draws()
        x = self.truth.initial_state
        if x is None:
            x = self.initial_set.center + matvec(self.initial_set.generators, coefficients)
            x = x[: self.truth.models.sizes[0]]  # A problem's set has the delay lines too.
        draws = self.truth.drawn(plain, None, self.key, jnp.int32(0), self.injection)
        state = PlantState(jnp.asarray(x), draws, onset)
        if (signals := self.truth.signals) is None:
            return state
        plant = self.realised(state, jnp.int32(0))
        at_vertices = jnp.asarray(self.truth.at_vertices)
        return state._replace(past=signals.first_past(plant, state.x, self.key, at_vertices))

    def realised(self, state: PlantState, step: Int[Array, ""]) -> Realisation:
        """The plant's equations at this step."""
        model = self.truth.course.model(self.truth.models, self.injection, step - state.onset)
        return realise(model, self.truth.scaled(state.draws), step)

    def read(
        self, plant: Realisation, state: PlantState, step: Int[Array, ""], input: Array
    ) -> tuple[Float[Array, " outputs"], Bool[Array, " outputs"] | bool, Float[Array, " outputs"]]:
        """The readings while this input is sent, which of them are there, and the true output."""
        signals = self.truth.signals
        if signals is None or state.past is None:
            return plant.output(state.x, input), True, plant.true_output(state.x, input)
        arriving = signals.arriving(state.past, input)
        output = signals.reading(plant, state.past, state.x, arriving)
        return output, signals.measured(self.key, step), plant.true_output(state.x, arriving)

    def step(
        self, state: PlantState, step: Int[Array, ""], input: Float[Array, " inputs"]
    ) -> PlantState:
        """The plant at `step` + 1."""
        truth = self.truth
        past = state.past
        if truth.signals is not None and past is not None:
            sent = input
            input = truth.signals.arriving(past, sent)
            true_output = self.realised(state, step).true_output(state.x, input)
            past = truth.signals.moved(past, sent, true_output)
        times = step, state.onset
        acting = truth.scaled(state.draws)
        x = truth.course.next_state(
            truth.models, self.injection, self.key, times, acting, state.x, input
        )
        plain = self.later_draws(step + 1)
        draws = truth.drawn(plain, state.draws, self.key, step + 1, self.injection)
        return state._replace(x=x, draws=draws, past=past)
