"""A plant in one mode, as the arrays that observers and simulations work on."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from zonojax.errors import inside
from zonojax.kernels.arithmetic import namespace, stack
from zonojax.sets.interval import Interval
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.plant import Mode, Plant, Scheduling

INTERVALS = ("actuator_gain", "sensor_gain", "A", "B", "C", "D")


class Model(eqx.Module):
    """A plant in one mode, as a pytree. `Model.of(plant, mode)` makes one.

        x⁺ = A x + B diag(actuator_gain) u + disturbance + shared[:n]
        y = diag(sensor_gain) (C x + D u + bias) + noise + shared[n:]

    The three zonotopes already include the matrices through which they enter.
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

    @classmethod
    def of(cls, plant: Plant, mode: Mode = Mode("healthy")) -> "Model":
        """The plant in this mode, which is by default the healthy one."""
        rest = plant.operating_input
        with inside(f"mode {mode.name!r}"):
            return cls(
                **mode.intervals(plant),
                D=plant.D,
                bias=plant.operating_output - (0 if plant.D is None else plant.D.center @ rest),
                disturbance=plant.E @ plant.disturbance + -(plant.B.center @ rest),
                noise=plant.F @ plant.noise,
                shared=_shared(plant, _fault_effect(plant, mode)),
                scheduling=plant.scheduling,
            )

    @classmethod
    def covering(cls, plant: Plant, first: Mode, second: Mode) -> "Model":
        """A model that holds both modes, and so any change from one to the other at any time."""
        one, other = cls.of(plant, first), cls.of(plant, second)
        hulls: dict[str, Any] = {
            name: getattr(one, name).hull(getattr(other, name))
            for name in INTERVALS
            if getattr(first, name, None) is not None or getattr(second, name, None) is not None
        }
        a, b = _fault_effect(plant, first), _fault_effect(plant, second)
        if first.fault is not None or second.fault is not None:
            between = (b.center - a.center)[:, None] / 2
            a = Zonotope(
                (a.center + b.center) / 2, np.hstack([a.generators, b.generators, between])
            )
        return dataclasses.replace(one, shared=_shared(plant, a), **hulls)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        states, inputs = self.B.center.shape[-2:]
        return states, inputs, self.C.center.shape[-2]

    def at(self, parameters: Float[Array, " p"] | None, exact: bool = False) -> "Model":
        """The model at measured scheduling parameters, widened by their error unless `exact`."""
        scheduling = self.scheduling
        if scheduling is None or parameters is None:
            return self
        changes: dict[str, Any] = {}
        for name in "ABCD":
            terms, base = getattr(scheduling, name), getattr(self, name)
            if terms is None:
                continue
            center = base.center + (parameters[:, None, None] * terms).sum(axis=0)
            # The sum above may cancel, so its rounding error is not relative to its result.
            size = abs(base.center) + (abs(parameters)[:, None, None] * abs(terms)).sum(axis=0)
            rounding = (len(terms) + 2) * np.finfo(center.dtype).eps * size
            radius = (
                base.spread + (scheduling.error[:, None, None] * abs(terms)).sum(axis=0) + rounding
            )
            changes[name] = Interval(center, base.radius if exact else radius)
        return dataclasses.replace(self, scheduling=None, **changes)


def _fault_effect(plant: Plant, mode: Mode) -> Zonotope:
    states, _, outputs = plant.sizes
    if mode.fault is None:
        return Zonotope(np.zeros(states + outputs), [])
    with inside("fault"):
        return mode.fault.effect(states, outputs)


def _shared(plant: Plant, fault: Zonotope) -> Zonotope:
    states, _, outputs = plant.sizes
    return (
        fault if plant.shared_noise is None else plant.shared_noise.effect(states, outputs) + fault
    )


def stack_models(models: Sequence[Model]) -> Model:
    """Stack models along a leading axis, padding with zeros what only some of them have."""
    uncertain = [
        name
        for name in INTERVALS
        if any(getattr(getattr(m, name), "radius", None) is not None for m in models)
    ]
    columns = max(model.shared.generators.shape[1] for model in models)

    def padded(model: Model) -> Model:
        changes: dict[str, Any] = {
            name: Interval(getattr(model, name).center, getattr(model, name).spread)
            for name in uncertain
            if getattr(model, name).radius is None
        }
        return dataclasses.replace(model, shared=with_columns(model.shared, columns), **changes)

    return stack([padded(model) for model in models])


def with_columns(zonotope: Zonotope, count: int) -> Zonotope:
    """The same set, padded with zero generators to `count`: compiled code needs fixed shapes."""
    extra = count - zonotope.generators.shape[1]
    if extra == 0:
        return zonotope
    return Zonotope(
        zonotope.center, namespace(zonotope).pad(zonotope.generators, ((0, 0), (0, extra)))
    )
