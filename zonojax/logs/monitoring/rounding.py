"""Room in a fitted model for a log that has fewer digits than those it was fitted to."""

import dataclasses

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.plant import Plant
from zonojax.maths.sets.zonotope import Zonotope


def allowing_for(plant: Plant, rounding: Float[np.ndarray, " signals"]) -> Plant:
    """The plant with its bounds widened by what rounded outputs and inputs add to each error.

    That holds for the chains of states that `fit` writes. Another plant is returned as it is.
    """
    C = plant.C.center
    has_chains = np.array_equal(getattr(plant.E, "center", plant.E), C.T)
    if plant.means is None or not has_chains or not rounding.any():
        return plant
    into_states = np.abs(np.c_[plant.means.gain, plant.B.center]) @ rounding
    added = rounding[: len(C)] + np.add.reduceat(into_states, C.argmax(axis=1))
    # The model's noise already has half a step of any resolution. The means have no noise.
    declared = (
        0 if plant.resolution is None else np.minimum(plant.resolution / 2, rounding[: len(C)])
    )
    return dataclasses.replace(
        plant,
        disturbance=Zonotope.box(
            plant.disturbance.radius + added - declared, plant.disturbance.center
        ),
        means=dataclasses.replace(plant.means, radius=plant.means.radius + added),
    )
