"""The true plant: random draws, and one step of a model under them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from zonojax.core.systems.equations import Maps
from zonojax.core.systems.model import INTERVALS, Model
from zonojax.core.systems.stepping import follow_linear
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.random import random_bits
from zonojax.maths.sets.interval import Interval

Draws = dict[str, Float[Array, "..."]]


def draw_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The name and shape of each group of coefficients that one step draws."""
    shapes = {
        name: getattr(model, name).generators.shape[-1:]
        for name in ("disturbance", "noise", "shared")
    }
    for name in INTERVALS:
        interval = getattr(model, name)
        if interval is not None and interval.radius is not None:
            shapes[name] = interval.radius.shape
    if model.scheduling is not None:
        shapes["parameters"] = shapes["parameter_error"] = model.scheduling.lower.shape
    if model.maps is not None:
        shapes["named_parameters"] = model.maps.parameters.shape[-1:]
    for name in ("tolerances", "redrawn"):
        if (unknowns := getattr(model, name)) is not None:
            shapes[name] = (unknowns.count,)
    return shapes


def draw(
    key: PRNGKeyArray, shapes: dict[str, tuple[int, ...]], at_vertices: Bool[Array, ""]
) -> Draws:
    """Coefficients in [-1, 1]: uniform, or ±1. They are the same numbers in float32 and float64.

    The group named `onset` is always uniform.
    """
    sizes = [jax.ShapeDtypeStruct(shape, float).size for shape in shapes.values()]
    bits = random_bits(key, sum(sizes))
    # Odd multiples of 2⁻²³ are exact in both types, and never 0.
    uniform = ((bits >> 8) | 1).astype(float) * 2.0**-23 - 1
    draws, start = {}, 0
    for (name, shape), size in zip(shapes.items(), sizes):
        values = uniform[start : start + size].reshape(shape)
        draws[name] = jnp.where(at_vertices & (name != "onset"), jnp.sign(values), values)
        start += size
    return draws


class Realisation(NamedTuple):
    """The plant at one step, with every uncertain quantity at its drawn value."""

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"] | None
    disturbance: Float[Array, " n"]
    noise: Float[Array, " outputs"]
    measured_parameters: Float[Array, " p"] | None
    # For a nonlinear plant: its maps at the drawn parameters, and the two gains.
    maps: Maps | None = None
    gains: tuple = ()
    # C, D and the bias, as they are before the sensors' gains.
    physical: tuple = ()
    # If A, B and the disturbance give dx/dt: the time to the next state.
    span: Float[Array, ""] | None = None

    @full_precision
    def next_state(self, x: Float[Array, " n"], u: Float[Array, " inputs"]) -> Float[Array, " n"]:
        if self.maps is not None:
            return jnp.asarray(self.maps.moved(x, self.gains[0] * u, self.disturbance, False))
        if self.span is not None:
            return follow_linear(self.A, x, self.B @ u + self.disturbance, self.span)
        return self.A @ x + self.B @ u + self.disturbance

    @full_precision
    def output(self, x: Float[Array, " n"], u: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        if self.maps is not None:
            return self.gains[1] * self.maps.at(self.maps.sensing, x, u, False) + self.noise
        return self.C @ x + (0 if self.D is None else self.D @ u) + self.noise

    @full_precision
    def true_output(
        self, x: Float[Array, " n"], u: Float[Array, " inputs"]
    ) -> Float[Array, " outputs"]:
        """The output with no noise, and with no sensor's gain."""
        if self.maps is not None:
            return jnp.asarray(self.maps.at(self.maps.sensing, x, u, False))
        C, D, bias = self.physical
        return matvec(C, x) + (0 if D is None else matvec(D, u)) + bias


def _with_drawn_shifts(model: Model, draws: Draws) -> Model:
    changes = {}
    for part, slopes in zip(("disturbance", "bias"), model.drawn_shifts or ()):
        if terms := [(own * draws[name]).sum(axis=1) for name, own in slopes.items()]:
            changes[part] = getattr(model, part) + sum(terms)
    return dataclasses.replace(model, **changes) if changes else model


@full_precision
def realise(model: Model, draws: Draws, step: Int[Array, ""]) -> Realisation:
    """The model with these draws."""
    for name in ("tolerances", "redrawn"):
        if (unknowns := getattr(model, name)) is not None:
            model = model.fixed(unknowns, draws[name])
    model = _with_drawn_shifts(model, draws)
    scheduling, measured = model.scheduling, None
    if scheduling is not None:
        lower, upper = scheduling.lower, scheduling.upper
        if scheduling.values is None:
            parameters = jnp.clip(
                (lower + upper + (upper - lower) * draws["parameters"]) / 2, lower, upper
            )
        else:
            parameters = scheduling.values[step % len(scheduling.values)]
        measured = jnp.clip(parameters + scheduling.error * draws["parameter_error"], lower, upper)
        model = model.at(parameters, exact=True)

    def entries(name: str) -> Array:
        interval: Interval = getattr(model, name)
        if interval.radius is None:
            return interval.center
        return interval.center + interval.radius * draws[name]

    def point(name: str) -> Array:
        return getattr(model, name).center + getattr(model, name).generators @ draws[name]

    n, shared, sensors = model.sizes[0], point("shared"), entries("sensor_gain")[:, None]

    def at_u0(name: str) -> Array | int:
        """What the draw of this matrix adds to its centre's product with the operating input."""
        interval = getattr(model, name)
        if interval is None or interval.radius is None or model.operating_input is None:
            return 0
        return (interval.radius * draws[name]) @ model.operating_input

    maps = model.maps
    if maps is not None:
        drawn = maps.parameters.at[0].add(maps.parameters[1] * draws["named_parameters"])
        maps = dataclasses.replace(maps, parameters=drawn)
    return Realisation(
        entries("A"),
        entries("B") * entries("actuator_gain"),
        sensors * entries("C"),
        None if model.D is None else sensors * entries("D"),
        point("disturbance") + shared[:n] - at_u0("B"),
        sensors[:, 0] * (model.bias - at_u0("D")) + point("noise") + shared[n:],
        measured,
        maps,
        (entries("actuator_gain"), sensors[:, 0]),
        (entries("C"), None if model.D is None else entries("D"), model.bias - at_u0("D")),
        model.span,
    )
