"""Room in a fitted model for a log that has fewer digits than those it was fitted to."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from zonojax.maths.sets.zonotope import Zonotope


def allowing_for(plant: Any, rounding: Float[np.ndarray, " signals"]) -> Any:
    """The plant with bounds wider by what rounded outputs and inputs add to each error.

    That holds for the chains of states that `fit` writes. Another plant is returned as it is.
    """
    outputs, C = plant.sizes[2], plant.C.center
    is_fitted = plant.means is not None and np.array_equal(getattr(plant.E, "center", plant.E), C.T)
    if not rounding.any() or not is_fitted:
        return plant
    into_states = np.abs(np.c_[plant.means.gain, plant.B.center]) @ rounding
    added = rounding[:outputs] + np.add.reduceat(into_states, C.argmax(axis=1))
    return dataclasses.replace(
        plant,
        disturbance=Zonotope.box(plant.disturbance.radius + added, plant.disturbance.center),
        means=dataclasses.replace(plant.means, radius=plant.means.radius + added),
    )
