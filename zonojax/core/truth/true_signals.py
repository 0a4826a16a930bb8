"""The true signals of a simulated plant. Its delays are queues, and no states of its model."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from zonojax.core.systems.plant import Plant
from zonojax.core.systems.signals import Channels
from zonojax.core.systems.simulation import Realisation, draw
from zonojax.core.truth.fault_course import NEVER
from zonojax.maths.numerics.random import fold_in
from zonojax.maths.sets.zonotope import Zonotope

# No other draws use the keys of these numbers.
_EARLIER_INPUTS = NEVER + 101
_LOSSES = NEVER + 102


class Past(NamedTuple):
    """The inputs that were sent and the true outputs, with the latest in the first row."""

    inputs: Float[Array, "_ inputs"]
    outputs: Float[Array, "_ outputs"]


def _late(present: Array, past: Array, delays: tuple[int, ...]) -> Array:
    return jnp.vstack([present, past])[np.array(delays, int), np.arange(len(delays))]


def _rounded(output: Array, resolution: Array) -> Array:
    """The nearest multiples, with the gradient of the outputs themselves."""
    step = jnp.where(resolution > 0, resolution, 1)
    nearest = jnp.round(output / step) * step
    nearest = jnp.where((resolution > 0) & jnp.isfinite(nearest), nearest, output)
    return lax.stop_gradient(nearest) + (output - lax.stop_gradient(output))


class TrueSignals(eqx.Module):
    """The attributes of a `Plant` that are about its signals."""

    channels: Channels = eqx.field(static=True)
    earlier_inputs: Zonotope | None
    resolution: Float[Array, " outputs"] | None
    read_every: Int[np.ndarray, " outputs"] | None
    lost: Float[Array, " outputs"] | None

    @classmethod
    def of(cls, plant: Plant) -> "TrueSignals | None":
        """The plant's, or None if it has nothing to say of them."""
        if (channels := Channels.of(plant)) is None:
            return None
        read_every = None if plant.read_every is None else np.array(plant.read_every)
        return cls(channels, plant.earlier_inputs, plant.resolution, read_every, plant.lost)

    def first_past(
        self, plant: Realisation, x: Array, key: PRNGKeyArray, at_vertices: Bool[Array, ""]
    ) -> Past:
        """Before step 0 the inputs were anywhere in their set, and the state was x(0)."""
        input_delay, output_delay = self.channels.input_delay, self.channels.output_delay
        inputs = jnp.zeros((1 + max(input_delay, default=0), len(input_delay)), x.dtype)
        if (bounds := self.earlier_inputs) is not None:
            shape = len(inputs), bounds.generators.shape[1]
            drawn = draw(fold_in(key, _EARLIER_INPUTS), {"inputs": shape}, at_vertices)["inputs"]
            inputs = bounds.center + (drawn[:, None] * bounds.generators).sum(axis=2)
        outputs = jnp.tile(plant.true_output(x, inputs[-1]), (max(output_delay), 1))
        return Past(inputs[:-1], outputs)

    def arriving(self, past: Past, input: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        """The input that reaches the plant when this one is sent."""
        return _late(input, past.inputs, self.channels.input_delay)

    def moved(self, past: Past, input: Array, true_output: Array) -> Past:
        """The past one step later."""
        inputs = jnp.vstack([input, past.inputs])[:-1]
        return Past(inputs, jnp.vstack([true_output, past.outputs])[:-1])

    def reading(
        self, plant: Realisation, past: Past, x: Array, u: Array
    ) -> Float[Array, " outputs"]:
        """What the sensors read while u arrives. Their gains and noise come after the delay."""
        output = plant.output(x, u)
        if any(delays := self.channels.output_delay):
            gain = plant.gains[1]
            noise = plant.noise - gain * plant.physical[2]
            delayed = gain * _late(output, past.outputs, delays) + noise
            output = jnp.where(np.array(delays) > 0, delayed, output)
        return output if self.resolution is None else _rounded(output, self.resolution)

    def measured(self, key: PRNGKeyArray, step: Int[Array, ""]) -> Bool[Array, " outputs"] | bool:
        """Which readings are due at this step, and are not lost. True if none is ever missing."""
        measured = True if self.read_every is None else step % self.read_every == 0
        if self.lost is None:
            return measured
        own = fold_in(fold_in(key, _LOSSES), step)
        chance = (draw(own, {"lost": self.lost.shape}, jnp.array(False))["lost"] + 1) / 2
        return measured & (chance > self.lost)
