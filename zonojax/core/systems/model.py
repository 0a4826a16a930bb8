"""A plant in one mode, as the arrays that observers and simulations work on."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.dynamics import Dynamics, covering_dynamics, dynamics_of
from zonojax.core.systems.equations import Maps
from zonojax.core.systems.plant import Mode, Plant, Scheduling
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import namespace, stack
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

INTERVALS = ("actuator_gain", "sensor_gain", "A", "B", "C", "D")


class Model(eqx.Module):
    """A plant in one mode, as a pytree. `Model.of(plant, mode)` makes one.

        x⁺ = A x + B diag(actuator_gain) u + disturbance + shared[:n]
        y = diag(sensor_gain) (C x + D u + bias) + noise + shared[n:]

    The three zonotopes already include the matrices through which they enter. The
    disturbance and the bias also take off what the centres of B and D make of `operating_input`.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Model.of(plant, zj.Mode("weak", actuator_gain=[0.5])).actuator_gain.center.tolist()
        [0.5]
    """

    A: Interval
    B: Interval
    C: Interval
    D: Interval | None
    bias: Float[Array, " outputs"]
    actuator_gain: Interval
    sensor_gain: Interval
    disturbance: Zonotope
    noise: Zonotope
    shared: Zonotope
    scheduling: Scheduling | None
    # Any doubt about B or D multiplies the input less this one.
    operating_input: Float[Array, " inputs"] | None = None
    # For a fault that starts within the step, a box of this times |u| is added to the next state.
    input_spread: Float[Array, "n inputs"] | None = None
    # For steps of uneven length: the next state's change with it, by x, g u - u₀ and 1.
    slope: Interval | None = None
    # For a nonlinear plant: what takes the place of A x + B u and of C x + D u.
    maps: Maps | None = None
    # 1 if the actuators' gains and the fault keep one value, and else 0; None if no mode's do.
    steady: Float[Array, ""] | None = None
    # The first so many generators of `shared` are the plant's noise, and the others the fault.
    shared_noises: int = eqx.field(default=0, static=True)

    @classmethod
    def of(cls, plant: Plant, mode: Mode = Mode("healthy")) -> "Model":
        """The plant in this mode, which is by default the healthy one."""
        return model_of(plant, mode)

    @classmethod
    def covering(cls, plant: Plant, first: Mode, second: Mode) -> "Model":
        """A model that holds both modes, and a change from the first to the second at any time.

        If the second has a profile, it holds every course between the two.
        """
        return cover_of(plant, first, second)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        states, inputs = self.B.center.shape[-2:]
        return states, inputs, self.C.center.shape[-2]

    def require_linear(self, what: str) -> None:
        """Refuse a nonlinear plant, for something that works on its matrices."""
        if self.maps is not None:
            raise InputError(f"{what} needs a linear plant, and this one has equations.")

    def at(
        self, parameters: Float[Array, " p"] | None, exact: bool = False, unread: Any = 0
    ) -> "Model":
        """The model at measured scheduling parameters, widened by their error unless `exact`.

        With `unread` 1 it holds for the whole range around them.
        """
        scheduling = self.scheduling
        if scheduling is None or parameters is None:
            return self
        error = scheduling.error + unread * (scheduling.upper - scheduling.lower) / 2
        changes: dict[str, Any] = {}
        for name in "ABCD":
            terms, base = getattr(scheduling, name), getattr(self, name)
            if terms is None:
                continue
            shift = (parameters[:, None, None] * terms).sum(axis=0)
            # The sum above may cancel, so its rounding error is not relative to its result.
            size = abs(base.center) + (abs(parameters)[:, None, None] * abs(terms)).sum(axis=0)
            rounding = (len(terms) + 2) * np.finfo(shift.dtype).eps * size
            radius = base.spread + (error[:, None, None] * abs(terms)).sum(axis=0) + rounding
            changes[name] = Interval(base.center + shift, base.radius if exact else radius)
            if self.operating_input is not None and name in "BD":
                at_rest = (shift * self.operating_input).sum(axis=1)
                part = "disturbance" if name == "B" else "bias"
                changes[part] = getattr(self, part) + -at_rest
        return dataclasses.replace(self, scheduling=None, **changes)


def _assemble(plant: Plant, dynamics: Dynamics, C: Interval, sensor_gain: Interval) -> Model:
    states, inputs, outputs = plant.sizes
    # Equations take the absolute input.
    rest: Any = plant.operating_input if plant.equations is None else np.zeros(inputs)
    shared = dynamics.fault
    if plant.shared_noise is not None:
        shared = plant.shared_noise.effect(states, outputs) + shared
    return Model(
        dynamics.A,
        dynamics.B,
        C,
        plant.D,
        plant.operating_output - (0 if plant.D is None else plant.D.center @ rest),
        dynamics.gain,
        sensor_gain,
        dynamics.disturbance + -(dynamics.B.center @ rest),
        plant.F @ plant.noise,
        shared,
        plant.scheduling,
        rest,
        dynamics.input_spread,
        dynamics.slope,
        shared_noises=shared.generators.shape[1] - dynamics.fault.generators.shape[1],
    )


def _with_maps(model: Model, plant: Plant, parameters: dict[str, Interval]) -> Model:
    if plant.equations is None:
        return model
    model = dataclasses.replace(model, maps=plant.equations.maps(parameters))
    if (step := plant.equations.sample_time) is None:
        return model
    # Signals add to the rates. The output sees a fault at one instant and the state all along, so
    # it is two unknowns.
    rows, n = np.eye(len(model.shared.center)), plant.sizes[0]
    shared = step * rows[:, :n] @ (rows[:n] @ model.shared) + rows[:, n:] @ (
        rows[n:] @ model.shared
    )
    return dataclasses.replace(
        model, disturbance=step * np.eye(n) @ model.disturbance, shared=shared
    )


def model_of(plant: Plant, mode: Mode, unevenness: float = 0) -> Model:
    """`Model.of`, for steps whose length may be off by this share of the sample time."""
    with inside(f"mode {mode.name!r}"):
        if mode.combines:
            raise InputError(
                "it combines other modes. Make its model with Problem.of(plant, modes)."
            )
        own = mode.intervals(plant)
        model = _assemble(plant, dynamics_of(plant, mode, unevenness), own["C"], own["sensor_gain"])
        return _with_maps(model, plant, mode.parameter_bounds(plant))


def cover_of(plant: Plant, first: Mode, second: Mode, unevenness: float = 0) -> Model:
    """`Model.covering`, for such steps."""
    with inside(f"mode {second.name!r}"):
        one, other = first.intervals(plant), second.intervals(plant)

        def either(name: str) -> Interval:
            same = getattr(first, name) is getattr(second, name)
            return one[name] if same else one[name].hull(other[name])

        sensing = either("C"), either("sensor_gain")
        model = _assemble(plant, covering_dynamics(plant, first, second, unevenness), *sensing)
        before, after = first.parameter_bounds(plant), second.parameter_bounds(plant)
        return _with_maps(model, plant, {name: before[name].hull(after[name]) for name in before})


def stack_models(models: Sequence[Model]) -> Model:
    """Stack models along a leading axis, padding with zeros what only some of them have."""
    uncertain = [
        name
        for name in INTERVALS
        if any(getattr(getattr(m, name), "radius", None) is not None for m in models)
    ]
    columns = {
        name: max(getattr(model, name).generators.shape[1] for model in models)
        for name in ("shared", "disturbance")
    }
    lags = any(model.input_spread is not None for model in models)

    def padded(model: Model) -> Model:
        changes: dict[str, Any] = {
            name: Interval(getattr(model, name).center, getattr(model, name).spread)
            for name in uncertain
            if getattr(model, name).radius is None
        }
        changes |= {name: with_columns(getattr(model, name), n) for name, n in columns.items()}
        if lags and model.input_spread is None:
            changes["input_spread"] = np.zeros(model.B.center.shape)
        return dataclasses.replace(model, **changes)

    return stack([padded(model) for model in models])


def with_columns(zonotope: Zonotope, count: int) -> Zonotope:
    """The same set, padded with zero generators to `count`: compiled code needs fixed shapes."""
    extra = count - zonotope.generators.shape[1]
    if extra == 0:
        return zonotope
    return Zonotope(
        zonotope.center, namespace(zonotope).pad(zonotope.generators, ((0, 0), (0, extra)))
    )
