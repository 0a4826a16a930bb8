"""Which numbers of a plant and a mode are unknown constants."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.arguments import radius_of
from zonojax.core.systems.dynamics import in_continuous_time
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.tolerances import Terms, Tolerances
from zonojax.maths.numerics.pytrees import is_traced, namespace
from zonojax.maths.sets.interval import Interval
from zonojax.size_limits import check_limit

Number = Float[Array | np.ndarray, ""] | float


class Tolerance(NamedTuple):
    """An unknown number, center + radius θ. It adds θ times each effect to the matrix of that name.

    For a sampled plant, the effects on A and B are in continuous time. One of the plant's has no
    effects in a mode that replaces it.
    """

    name: str
    center: Number
    radius: Number
    effects: Terms


def _has_range(radius: Number) -> bool:
    return is_traced(radius) or bool(radius > 0)


def _entries(name: str, interval: Interval | None) -> list[Tolerance]:
    """One for each entry with a range, named by its row and column from 1, as in A_2_1."""
    if interval is None or interval.radius is None:
        return []
    found: list[Tolerance] = []
    for row, column in itertools.product(*map(range, interval.center.shape)):
        radius = interval.radius[row, column]
        if _has_range(radius):
            check_limit("constant unknowns", len(found) + 1, "Name a few physical parameters.")
            place = np.zeros(interval.center.shape)
            place[row, column] = 1
            label = f"{name}_{row + 1}_{column + 1}"
            found.append(
                Tolerance(label, interval.center[row, column], radius, {name: radius * place})
            )
    return found


def _named(plant: Plant, name: str, bounds: Interval) -> Tolerance:
    center = bounds.center[0]
    radius = bounds.spread[0]
    if plant.equations is None:
        slopes: dict = plant.parameters[name].slopes
    else:
        slopes = {"parameters": np.array([name == one for one in plant.equations.varying], float)}
    return Tolerance(name, center, radius, {key: radius * slope for key, slope in slopes.items()})


def _of_plant(plant: Plant, modes: Sequence[Mode]) -> list[Tolerance]:
    """The plant's tolerances, with the effects that they have in all of these modes."""
    if not plant.steady:
        return []
    found = []
    for name in "ABCD" if plant.equations is None else "":
        is_replaced = any(name in mode.own_matrices for mode in modes)
        entries = _entries(name, plant.as_given(name))
        found += [own._replace(effects={}) if is_replaced else own for own in entries]
    for name, bounds in plant.parameter_bounds().items():
        if _has_range(radius_of(bounds)[0]):
            own = _named(plant, name, bounds)
            is_replaced = any(name in mode.parameters for mode in modes)
            found.append(own._replace(effects={}) if is_replaced else own)
    return found


def _of_mode(plant: Plant, mode: Mode) -> list[Tolerance]:
    if not mode.steady:
        return []
    matrices = mode.intervals(plant)
    found = []
    for name in mode.own_matrices:
        found += _entries(name, matrices[name])
    for name, bounds in mode.parameter_bounds(plant).items():
        if name in mode.parameters and _has_range(radius_of(bounds)[0]):
            found.append(_named(plant, name, bounds))
    return [own._replace(name=f"{mode.name}.{own.name}") for own in found]


def tolerances_of(plant: Plant, mode: Mode, then: Mode | None = None) -> list[Tolerance]:
    """The unknown constants of the plant, which have the same places in every mode, and the mode's.

    If another mode `then` may take over, only what both take from the plant stays constant.
    """
    mode = in_continuous_time(plant, mode) or mode
    if then is not None:
        return _of_plant(plant, [mode, in_continuous_time(plant, then) or then])
    found = _of_plant(plant, [mode]) + _of_mode(plant, mode)
    check_limit("constant unknowns", len(found), "Name a few physical parameters.")
    return found


def warn_of_lost_tolerances(plant: Plant, modes: Sequence[Mode]) -> None:
    """A fault seldom makes a plant's other entries known, but a mode's exact matrix says so."""
    if not plant.steady:
        return
    for mode in modes:
        given = (mode.origin and in_continuous_time(plant, mode)) or mode
        for name in given.own_matrices:
            is_exact = getattr(getattr(given, name), "radius", None) is None
            if is_exact and _entries(name, plant.as_given(name)):
                warnings.warn(
                    f"mode {mode.name!r} has an exact {name} in place of the plant's, and so none "
                    f"of the tolerances on {name}. To keep them, make them named parameters. To "
                    "drop them, give the mode's matrix a radius of 0.",
                    stacklevel=3,
                )


def redrawn_parameters(plant: Plant, mode: Mode) -> list[Tolerance]:
    """A linear plant's named parameters, with effects only for those that change at each step."""
    found = []
    for name, bounds in mode.parameter_bounds(plant).items() if plant.parameters else ():
        own = _named(plant, name, bounds)
        is_steady = mode.steady if name in mode.parameters else plant.steady
        found.append(own._replace(effects={}) if is_steady or bounds.radius is None else own)
    return found


def as_terms(tolerances: Sequence[Tolerance]) -> Tolerances | None:
    """Their effects, stacked; or None if there are none."""
    examples = {name: effect for own in tolerances for name, effect in own.effects.items()}
    slopes = {}
    for name, example in examples.items():
        effects = [own.effects.get(name, np.zeros(example.shape)) for own in tolerances]
        slopes[name] = namespace(effects).stack(effects)
    return Tolerances(slopes, {}) if slopes else None
