"""Injected faults whose signal or gains follow given rows, one for each step from the onset.

Such a mode is simulated at the centre of its bounds. The step is linear in the signal and the
gains, so each row only adds an offset to that model.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zonojax.core.systems.arguments import as_zonotope, holds, is_within, shaped
from zonojax.core.systems.dynamics import flowing_of
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import is_traced, namespace, stack, take
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit

WAVED = ("fault", "actuator_gain", "sensor_gain")
# By the name of what follows them.
Rows = dict[str, Float[np.ndarray, "rows _"]]


def _within(bounds: Interval | Zonotope, rows: Float[Array, "rows width"]) -> list[bool]:
    if isinstance(bounds, Zonotope):
        if np.any(np.count_nonzero(bounds.generators, axis=0) > 1):
            return [holds(bounds, row) for row in rows]
        bounds = Interval(bounds.center, bounds.radius)
    return [True] if is_within(rows, bounds) else [is_within(row, bounds) for row in rows]


def _check(mode: Mode, name: str, bounds: Interval | Zonotope, rows: Array) -> None:
    if is_traced(bounds, rows):
        return
    if not all(within := _within(bounds, rows)):
        raise InputError(
            f"actual.{name} lies outside the mode's bounds, {within.index(False)} steps after the "
            "onset. Widen them."
        )
    if mode.steady and np.any(rows != rows[0]):
        raise InputError(
            f"actual.{name} changes, and a steady fault keeps one size. Remove steady."
        )


def without_waveforms(plant: Plant, mode: Mode) -> tuple[Mode, Rows]:
    """The mode with the centre of its bounds for each waveform, and the rows less that centre."""
    actual = dict(mode.actual)
    offsets = {}
    for name in WAVED:
        if name not in actual or (name == "fault" and mode.fault is None):
            continue
        bounds: Interval | Zonotope
        if mode.fault is not None and name == "fault":
            bounds = as_zonotope(mode.fault.bounds, "fault: bounds", None)
        else:
            bounds = mode.intervals(plant)[name]
        values = as_real(actual[name], f"actual.{name}")
        width = len(bounds.center)
        if values.size == width or (values.ndim < 2 and width > 1):
            continue
        rows = shaped(values, f"actual.{name}", None, width)
        _check(mode, name, bounds, rows)
        actual[name] = bounds.center
        offsets[name] = rows - bounds.center
    return (dataclasses.replace(mode, actual=actual) if offsets else mode), offsets


def _unit_effects(plant: Plant, mode: Mode) -> Float[np.ndarray, "entries n+outputs+n"]:
    """What each entry of the signal adds to the next state and the output, and to dx/dt."""
    assert mode.fault is not None
    states = plant.sizes[0]
    effects = []
    for value in np.eye(len(mode.fault.bounds.center) + 1)[:, 1:]:
        fault = dataclasses.replace(mode.fault, bounds=Zonotope(value, []))
        own = dataclasses.replace(mode, fault=fault)
        flowing = flowing_of(plant, own)
        rate = np.zeros(states) if flowing is None else flowing.fault.center[:states]
        parts = [Model.of(plant, own).shared.center, rate]
        effects.append(namespace(parts).concatenate(parts))
    return stack(effects[1:]) - effects[0]


class Offsets(NamedTuple):
    """What waveforms add to the centres of a model's arrays, and to a continuous plant's dx/dt."""

    actuator_gain: Float[Array, "*table inputs"]
    sensor_gain: Float[Array, "*table outputs"]
    shared: Float[Array, "*table n+outputs"]
    rate: Float[Array, "*table n"]

    @classmethod
    def of(
        cls,
        plant: Plant,
        modes: Sequence[Mode],
        waveforms: Sequence[Rows],
        steps: int,
        by_rates: bool,
    ) -> "Offsets | None":
        """The table by simulated mode and by step, in which a waveform's last row is held.

        The modes' models give dx/dt if they are simulated `by_rates`.
        """
        if not any(waveforms):
            return None
        states, inputs, outputs = plant.sizes
        numbers = len(modes) * (steps + 1) * (inputs + 2 * (states + outputs))
        check_limit("numbers in a study's tables", numbers, "Use fewer steps.")

        def table(mode: Mode, given: Rows) -> Offsets:
            rows = {k: v[np.minimum(np.arange(steps + 1), len(v) - 1)] for k, v in given.items()}
            added = np.zeros((steps + 1, 2 * states + outputs))
            if "fault" in rows:
                added = rows["fault"] @ _unit_effects(plant, mode)
            if by_rates:
                added = namespace(added).hstack([added[:, -states:], added[:, states:]])
            actuators = rows.get("actuator_gain", np.zeros((steps + 1, inputs)))
            sensors = rows.get("sensor_gain", np.zeros((steps + 1, outputs)))
            return cls._make([actuators, sensors, added[:, :-states], added[:, -states:]])

        return stack(list(map(table, modes, waveforms)))

    def at(self, injection: Array, since_onset: Int[Array, ""]) -> "Offsets":
        """The row of a table. A fault that begins within a sample has its first."""
        return take(self, (injection, jnp.clip(since_onset, 0, self.rate.shape[1] - 1)))

    def added_to(self, model: Model, share: Array) -> Model:
        """The model with this share of a row."""

        def centers(own: Model) -> list[Array]:
            return [own.actuator_gain.center, own.sensor_gain.center, own.shared.center]

        moved = [old + share.astype(old.dtype) * new for old, new in zip(centers(model), self)]
        return eqx.tree_at(centers, model, moved)
