"""Consecutive outputs over their common unknowns, on the host. `Ring.written_out` is for JAX."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Columns = Float[np.ndarray, "_ _"]


def stacked_outputs(
    start: Columns, instants: int, step: Callable[[int, Columns], tuple[Columns, Columns]]
) -> tuple[Columns, Columns]:
    """The outputs of so many instants, one below the other, and the state at the last one.

    Each is a matrix with a column for every unknown. `step(k, state)` gives the output of instant
    k and the next state, over the state's own unknowns and then any new ones.
    """
    state = ahead = start
    outputs = []
    for instant in range(instants):
        state = ahead
        output, ahead = step(instant, state)
        outputs.append(output)
    width = outputs[-1].shape[1]
    *outputs, state = (
        np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in (*outputs, state)
    )
    return np.vstack(outputs), state
