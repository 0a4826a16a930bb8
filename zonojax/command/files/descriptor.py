"""A plant in the form M dx/dt = A x + B u + E w, solved for dx/dt. M is its `descriptor`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant, Signal
from zonojax.errors import InputError, inside
from zonojax.maths.sets.interval import Interval
from zonojax.studies.parsing.section import Section

Inverse = Float[np.ndarray, "n n"]
# Past this, rounding leaves the solved matrices fewer than about eight digits.
_WORST_CONDITION = 1e8


def descriptor_inverse(table: Section, states: int) -> Inverse | None:
    """M⁻¹, or None if the [plant] table has M = I. A number stands for that multiple of I."""
    if "descriptor" not in table:
        return None
    matrix = table.array("descriptor")
    matrix = matrix.item() * np.eye(states) if matrix.size == 1 else matrix
    matrix = shaped(matrix, "descriptor", states, states)
    if np.array_equal(matrix, np.eye(states)):
        return None
    # The units of the equations and of the states have no bearing on the condition.
    rows = np.abs(matrix).max(axis=1, keepdims=True, initial=1e-300)
    columns = np.abs(matrix / rows).max(axis=0, keepdims=True, initial=1e-300)
    balanced = matrix / rows / columns
    if not np.linalg.cond(balanced) < _WORST_CONDITION:
        raise InputError(
            "descriptor is singular, or nearly so: some of the equations are algebraic. "
            "Eliminate their states first."
        )
    return np.linalg.inv(balanced) / columns.T / rows.T


def solved(inverse: Inverse | None, matrix: Any, name: str) -> Any:
    """M⁻¹ times a matrix of the state's equation. Of an interval, one that holds all products."""
    if inverse is None or matrix is None:
        return matrix
    center = shaped(getattr(matrix, "center", matrix), name, len(inverse), None)
    if getattr(matrix, "radius", None) is None:
        return inverse @ center
    return Interval(inverse @ center, np.abs(inverse) @ matrix.radius.reshape(center.shape))


def _solved_signal(inverse: Inverse, signal: Signal | None) -> Signal | None:
    if signal is None:
        return None
    return dataclasses.replace(signal, E=solved(inverse, signal.E, "E"))


def _solved_mode(inverse: Inverse, mode: Mode) -> Mode:
    with inside(f"mode {mode.name!r}"):
        matrices = {name: solved(inverse, getattr(mode, name), name) for name in "ABE"}
        actual = {
            name: solved(inverse, value, f"actual.{name}") if name in matrices else value
            for name, value in mode.actual.items()
        }
        fault = _solved_signal(inverse, mode.fault)
        return dataclasses.replace(mode, **matrices, actual=actual, fault=fault)


def solved_system(inverse: Inverse, plant: Plant, modes: list[Mode]) -> tuple[Plant, list[Mode]]:
    """The plant and its modes, with every term of the state's equation multiplied by M⁻¹."""
    if plant.scheduling is not None or plant.means is not None:
        raise InputError(
            "plant: descriptor does not go with scheduling or means. Solve for dx/dt yourself."
        )
    if plant.steady and (np.any(plant.A.spread) or np.any(plant.B.spread)):
        raise InputError(
            "plant: descriptor would mix the tolerances on entries of A and B. Give them as "
            "[plant.parameters], which it keeps apart."
        )
    parameters = {
        name: dataclasses.replace(own, A=solved(inverse, own.A, "A"), B=solved(inverse, own.B, "B"))
        for name, own in plant.parameters.items()
    }
    plant = dataclasses.replace(
        plant,
        parameters=parameters,
        A=solved(inverse, plant.A, "A"),
        B=solved(inverse, plant.B, "B") if plant.sizes[1] else None,
        E=solved(inverse, plant.E, "E"),
        shared_noise=_solved_signal(inverse, plant.shared_noise),
    )
    return plant, [_solved_mode(inverse, mode) for mode in modes]
