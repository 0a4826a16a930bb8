"""The part of a mode's shift of the operating point that follows the draws of its own ranges.

A bank's model holds that part in a box. In the simulated plant, a larger leak shifts it further.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model
from zonojax.core.systems.operating_point import point_of
from zonojax.core.systems.parameters import redrawn_parameters, tolerances_of
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.tolerances import Terms
from zonojax.maths.numerics.pytrees import namespace, stack


def _slopes(plant: Plant, mode: Mode, names: str, models: Model) -> Terms:
    """By the name of the draws, what they add to the equation that has these matrices."""
    if mode.acts_on != "absolute":
        return {}
    slopes = {}
    matrices = mode.intervals(plant)
    for name in () if mode.steady else getattr(mode, "unaltered", mode).own_matrices:
        if name in names and matrices[name].radius is not None:
            slopes[name] = matrices[name].spread * point_of(plant, name)
    groups = {"tolerances": tolerances_of(plant, mode), "redrawn": redrawn_parameters(plant, mode)}
    for group, unknowns in groups.items():
        for index, own in enumerate(unknowns):
            is_own = own.name.startswith(f"{mode.name}.") or own.name in mode.parameters
            for name in own.effects.keys() & set(names) if is_own else ():
                column = (own.effects[name] @ point_of(plant, name))[:, None]
                place = np.eye(getattr(models, group).count)[index]
                slopes[group] = slopes.get(group, 0) + column * place
    return slopes


def _stacked(slopes: Sequence[Terms]) -> Terms:
    zeros = {
        name: namespace(terms).zeros_like(terms) for own in slopes for name, terms in own.items()
    }
    return stack([zeros | own for own in slopes])


def with_drawn_shifts(plant: Plant, modes: Sequence[Mode], models: Model) -> Model:
    """The stacked models of these simulated modes, with their `drawn_shifts` if they have any."""
    on_state, on_output = (
        _stacked([_slopes(plant, mode, names, models) for mode in modes]) for names in ("AB", "CD")
    )
    if not (on_state or on_output):
        return models
    return dataclasses.replace(models, drawn_shifts=(on_state, on_output))
