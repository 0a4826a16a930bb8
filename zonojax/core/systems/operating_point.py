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


def _point(plant: Plant, name: str) -> np.ndarray:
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


def absolute_shift(plant: Plant, mode: Mode, usual: dict[str, np.ndarray]) -> Interval | None:
    """What the mode adds to one equation, whose matrices are `usual`; None if it adds nothing."""
    # What a study alters in the simulated plant acts on the deviation.
    mode = getattr(mode, "unaltered", None) or mode
    names = [name for name in usual if getattr(mode, name) is not None]
    if mode.acts_on != "absolute" or not names:
        return None
    own = mode.intervals(plant)
    center = sum((own[name].center - usual[name]) @ _point(plant, name) for name in names)
    uncertain = [name for name in names if own[name].radius is not None]
    radii = [own[name].spread @ abs(_point(plant, name)) for name in uncertain]
    return Interval(center, sum(radii) if radii else None)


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


def require_known_output_shifts(modes: Sequence[Mode], late: bool) -> None:
    """A model counts an uncertain shift as the sensors' error, which no limit's proof looks at."""
    has_covers = late or any(mode.profile for mode in modes)
    for mode in modes:
        is_uncertain = has_covers or getattr(mode.C, "radius", None) is not None
        if mode.acts_on == "absolute" and mode.C is not None and is_uncertain:
            raise InputError(
                f"limits: no output can be limited, as the absolute C of mode {mode.name!r} has a "
                "range, or may start late. Limit the states, or use a sensor_gain."
            )
