"""The models by which modes are simulated. They are exact where a bank's only hold the plant."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from zonojax.core.systems.dynamics import Dynamics, Flowing, flowing_of
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model, assemble
from zonojax.core.systems.operating_point import with_output_shift
from zonojax.core.systems.parameters import as_terms, redrawn_parameters, tolerances_of
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, inside


def _of_rates(plant: Plant, mode: Mode, flowing: Flowing | None) -> Model:
    """The model of dx/dt, since the sampled matrices are no linear function of the draws."""
    if flowing is None:
        raise InputError(
            f"mode {mode.name!r} is in discrete time, and another has ranges in continuous time. "
            "Give all in continuous time."
        )
    sampling = flowing.sampling
    own = with_output_shift(plant, mode.intervals(plant), mode)
    A, B = map(sampling.rates, "AB")
    rates = Dynamics(A, B, own["actuator_gain"], flowing.disturbance, flowing.fault)
    model = assemble(plant, rates, own, mode.parameter_bounds(plant), tolerances_of(plant, mode))
    return dataclasses.replace(model, span=np.array(sampling.sample_time))  # type: ignore[arg-type]


def true_models(plant: Plant, modes: Sequence[Mode]) -> list[Model]:
    """A model for each of the modes, which are simulated together."""
    models = [Model.of(plant, mode) for mode in modes]
    if any(own.A.radius is not None for own in models) and plant.sampling is not None:
        flows = [flowing_of(plant, mode) for mode in modes]
        if any(own is not None and own.sampling.radii is not None for own in flows):
            models = [_of_rates(plant, mode, own) for mode, own in zip(modes, flows)]
    if not plant.parameters:
        return models
    redrawn = (as_terms(redrawn_parameters(plant, mode)) for mode in modes)
    return [dataclasses.replace(model, redrawn=own) for model, own in zip(models, redrawn)]


def require_constant_tolerances(plant: Plant, mode: Mode) -> None:
    """For a mode that starts late or has a profile: its `actual` values must not move them."""
    fixed = {name for name in mode.actual if name in "ABCD"}
    named = set(mode.actual.get("parameters", ()))
    with inside(f"mode {mode.name!r}"):
        for own in tolerances_of(plant, mode, mode):
            is_entry = own.name not in plant.parameter_bounds()
            if own.effects and (fixed & own.effects.keys() if is_entry else own.name in named):
                raise InputError(
                    f"actual would change the plant's tolerance {own.name} at the onset. "
                    "Give the mode a range of its own for that, or set it in [simulation]."
                )
