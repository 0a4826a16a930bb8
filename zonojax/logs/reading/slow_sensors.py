"""Finds the readings of a slow sensor in a log that repeats each until the next."""

import numpy as np
from jaxtyping import Bool, Float

from zonojax.errors import InputError

Outputs = Float[np.ndarray, "rows outputs"]


def _repeats(outputs: Outputs, read_every: tuple[int, ...]) -> Bool[np.ndarray, "_ outputs"]:
    return (outputs[1:] == outputs[:-1]) & (np.array(read_every) > 1)


def fresh_readings(outputs: Outputs, read_every: tuple[int, ...] | None) -> Outputs:
    """The outputs, with NaN wherever a slow sensor's value may be an old one.

    A changed value is new. If all changes keep one beat, so is every value on that beat.
    """
    if read_every is None:
        return outputs
    outputs = outputs.copy()
    rows = np.arange(len(outputs))
    for index in np.flatnonzero(_repeats(outputs, read_every).any(axis=0)):
        is_new = np.r_[False, np.abs(np.diff(outputs[:, index])) > 0]
        beats = rows % read_every[index]
        if len(seen := np.unique(beats[is_new])) == 1:
            is_new = beats == seen[0]
        outputs[~is_new, index] = np.nan
    return outputs


def check_not_held(outputs: Outputs, read_every: tuple[int, ...]) -> None:
    """Refuse rows that repeat a slow sensor's value, as one by one they cannot be sorted out."""
    if (held := _repeats(outputs, read_every).any(axis=0)).any():
        index = int(held.argmax())
        raise InputError(
            f"output {index + 1} has read_every = {read_every[index]}, but repeats its last value. "
            "Give NaN or None between its readings."
        )
