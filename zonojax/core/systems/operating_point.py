"""What a mode's own matrices add at the operating point, if they act on absolute values.

With x₀ the operating state, A' (x₀ + x) - A x₀ = A' x + (A' - A) x₀. So the mode is one that acts
on the deviation x, with a constant added. The same goes for B, C and D.
"""

import functools
from collections.abc import Sequence

import numpy as np

from zonojax.core.systems.mode import Intervals, Mode
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import is_traced
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def may_be_nonzero(*arrays: np.ndarray | None) -> bool:
    return is_traced(arrays) or any(map(np.any, arrays))


def point_of(plant: Plant, name: str) -> np.ndarray:
    """What the matrix of this name multiplies at the operating point."""
    if name in "BD":
        return plant.operating_input
    if plant.operating_state is not None:
        return plant.operating_state
    if may_be_nonzero(plant.operating_input, plant.operating_output):
        raise InputError(
            f"its {name} acts on the absolute state. Give the plant's operating_state."
        )
    return np.zeros(plant.sizes[0])


def changed_matrices(plant: Plant, mode: Mode) -> list[str]:
    """Which of A, B, C and D the mode replaces, or moves by a named parameter."""
    moved = [own.slopes for name, own in plant.parameters.items() if name in mode.parameters]
    return [name for name in "ABCD" if name in mode.own_matrices or any(name in m for m in moved)]


def _change(plant: Plant, mode: Mode, name: str, usual: np.ndarray) -> Interval:
    """The mode's matrix less the plant's. The plant's own ranges are no part of that."""
    own = mode.intervals(plant)[name] if name in mode.own_matrices else Interval(usual)
    bounds = {
        key: ends if key in mode.parameters else Interval(ends.center)
        for key, ends in mode.parameter_bounds(plant).items()
    }
    return plant.with_parameters(name, Interval(own.center - usual, own.radius), bounds)


def absolute_shift(plant: Plant, mode: Mode, usual: dict[str, np.ndarray]) -> Interval | None:
    """What the mode adds to one equation, whose matrices are `usual`; None if it adds nothing.

    A simulated mode's has no radius, as that part follows its draws. What else a study alters in
    the simulated plant acts on the deviation.
    """
    if mode.acts_on != "absolute":
        return None
    given = getattr(mode, "unaltered", None) or mode
    terms = []
    for name in [name for name in changed_matrices(plant, given) if name in usual]:
        change, point = _change(plant, given, name, usual[name]), point_of(plant, name)
        has_range = change.radius is not None and given is mode
        radius = change.spread @ abs(point) if has_range else None
        terms.append(Interval(change.center @ point, radius))
    return functools.reduce(Interval.plus, terms) if terms else None


def as_set(shift: Interval) -> Zonotope:
    """An exact shift takes no generators."""
    if shift.radius is None:
        return Zonotope(shift.center, [])
    return Zonotope.box(shift.radius, shift.center)


def with_output_shift(plant: Plant, own: Intervals, *modes: Mode) -> Intervals:
    """The intervals, with an "output_shift" that holds those of all these modes, if any has one."""
    _, inputs, outputs = plant.sizes
    D = np.zeros((outputs, inputs)) if plant.D is None else plant.D.center
    shifts = [absolute_shift(plant, mode, {"C": plant.C.center, "D": D}) for mode in modes]
    if all(shift is None for shift in shifts):
        return own
    each = (shift or Interval(np.zeros(outputs)) for shift in shifts)
    return own | {"output_shift": functools.reduce(Interval.hull, each)}


def require_known_output_shifts(plant: Plant, modes: Sequence[Mode], late: bool) -> None:
    """A model counts an uncertain shift as the sensors' error, which no limit's proof looks at."""
    has_covers = late or any(mode.profile for mode in modes)
    for mode in modes:
        shift = absolute_shift(plant, mode, {"C": plant.C.center})
        if shift is not None and (has_covers or shift.radius is not None):
            raise InputError(
                f"limits: no output can be limited, as the absolute C of mode {mode.name!r} has a "
                "range, or may start late. Limit the states, or use a sensor_gain."
            )
