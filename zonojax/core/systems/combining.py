"""Modes that have the faults of several others at once."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.dynamics import in_continuous_time
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant, Signal
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import stack
from zonojax.maths.sets.interval import Interval, hull_of


def _product(one: Interval, other: Interval) -> Interval:
    if one.radius is None and other.radius is None:
        return Interval(one.center * other.center)
    ends = [
        (one.center + a * one.spread) * (other.center + b * other.spread)
        for a in (-1, 1)
        for b in (-1, 1)
    ]
    return hull_of(stack(ends))


def usual_matrix(plant: Plant, name: str) -> np.ndarray:
    """The plant's A, B, C, D or E, in continuous time if it was sampled."""
    if name == "D" and plant.D is None:
        return np.zeros((plant.sizes[2], plant.sizes[1]))
    flowing = plant.sampling is not None and name in "ABE"
    matrix = getattr(plant.sampling if flowing else plant, name)
    return getattr(matrix, "center", matrix)


def _with_both_changes(usual: np.ndarray, one: Interval, other: Interval) -> Interval:
    exact = one.radius is None and other.radius is None
    return Interval(one.center + other.center - usual, None if exact else one.spread + other.spread)


def _both_signals(plant: Plant, signals: list[Signal]) -> Signal:
    (states, _, outputs), axes = plant.sizes, np.eye(plant.sizes[0] + plant.sizes[2])
    effects = [signal.effect(states, outputs) for signal in signals]
    both = sum(effects[1:], start=effects[0])
    E, F = (any(getattr(signal, name) is not None for signal in signals) for name in "EF")
    return Signal(both, axes[:states] if E else None, axes[states:] if F else None)


def _joint_disturbance(plant: Plant, parts: list[Mode]) -> dict[str, Any]:
    """Changes of E add up. Sets do not, so the last part, which is the whole, may have to say."""
    sets = [part.disturbance for part in parts if part.disturbance is not None]
    if len(sets) > 1 and parts[-1].disturbance is None:
        raise InputError("two of its parts have their own disturbance. Give it one of its own.")
    matrices: list = [part.E for part in parts if part.E is not None]
    if len(matrices) > 1:
        usual = usual_matrix(plant, "E")
        matrices = [usual + sum(shaped(E, "each part's E", *usual.shape) - usual for E in matrices)]
    return {"E": matrices[0] if matrices else None, "disturbance": sets[-1] if sets else None}


def _joint_reading(parts: list[Mode]) -> str | None:
    readings = {
        part.acts_on for part in parts if part.own_matrices or part.parameters or part.acts_on
    }
    if len(readings) > 1:
        raise InputError(
            "its parts differ in acts_on. Give the same to all with matrices or parameters."
        )
    return readings.pop() if readings else None


def _combined(plant: Plant, mode: Mode, earlier: dict[str, Mode]) -> Mode:
    names = [mode.combines] if isinstance(mode.combines, str) else list(mode.combines)
    for name in names:
        if name not in earlier:
            raise unknown("earlier mode", name, earlier)
        if names.count(name) > 1:
            raise InputError(f"names {name!r} twice. Name each part once.")
    parts = [*(earlier[name] for name in names), mode]
    changes: dict[str, Any] = {"combines": (), "parameters": {}}
    if plant.sampling is not None:
        flowing = [in_continuous_time(plant, part) for part in parts]
        if any(part is None for part in flowing):
            raise InputError("its parts must be in continuous time, as the plant is.")
        parts, changes["continuous"] = [part for part in flowing if part], True
    changes |= _joint_disturbance(plant, parts)
    changes["acts_on"] = _joint_reading(parts)
    for name in ("actuator_gain", "sensor_gain", *"ABCD"):
        for own in (
            part.intervals(plant)[name] for part in parts if getattr(part, name) is not None
        ):
            if name in changes and name in "ABCD":
                own = _with_both_changes(usual_matrix(plant, name), changes[name], own)
            elif name in changes:
                own = _product(changes[name], own)
            changes[name] = own
    if signals := [part.fault for part in parts if part.fault is not None]:
        changes["fault"] = signals[0] if len(signals) == 1 else _both_signals(plant, signals)
    for part in parts:
        for name in part.parameters.keys() & changes["parameters"].keys():
            raise InputError(f"two of its parts change the parameter {name!r}. Give it one range.")
        changes["parameters"] |= part.parameters
    return dataclasses.replace(mode, **changes)


def with_combinations(plant: Plant, modes: Sequence[Mode]) -> list[Mode]:
    """The modes, with each combination written out. Gains multiply, and all else adds up."""
    earlier: dict[str, Mode] = {}
    written = []
    for mode in modes:
        with inside(f"mode {mode.name!r}: combines"):
            written.append(_combined(plant, mode, earlier) if mode.combines else mode)
        earlier[mode.name] = written[-1]
    return written
