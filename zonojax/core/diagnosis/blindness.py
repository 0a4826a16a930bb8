"""When a mode's bounds on an output are too wide to show a fault, in a log and in a study."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array

from zonojax.core.systems.plant import Plant

# Bounds are too wide at this many times their narrowest, if they also dwarf the output.
TOO_WIDE = 30
# For bounds that may never have been narrow: the same for the noise's width.
TOO_WIDE_FOR_NOISE = 300
Widths = TypeVar("Widths", np.ndarray, Array)


def have_grown(widths: Widths | float, narrowest: Widths, signal: Widths) -> Widths:
    """Whether bounds are far wider than they have been, and not because the signal has grown."""
    return (widths > TOO_WIDE * narrowest) & (widths > signal)


def mend_for(plant: Plant) -> str:
    """What to change, so that the plant's bounds stay narrow."""
    if plant.equations is None:
        return "Narrow the model's intervals, or raise max_generators."
    if plant.equations.domain is None:
        return "Give the plant a domain: bounds that its states are known to keep to."
    return "Narrow the plant's domain or its intervals, or sample more often."
