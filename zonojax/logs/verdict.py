"""What the samples so far say about a plant."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class _Verdict(NamedTuple):
    rows: int
    alarm_row: int | None
    consistent: tuple[str, ...]
    unsure: tuple[str, ...]
    margin: float
    input: Float[np.ndarray, " inputs"]


class Verdict(_Verdict):
    """What the samples so far say.

    Attributes:
        rows: the number of samples.
        alarm_row: the first sample, from 0, that the first mode cannot explain, or None.
        consistent: with no alarm, the modes that explain every sample. After one, those that can
            by taking over from the first mode at some row. It may be empty.
        unsure: the consistent modes that are kept only because their numbers broke down.
        margin: the first mode's largest gauge up to the alarm, from below. Above 1 it is refuted.
        input: the input applied from the last sample on.
        unseen: with no alarm, the other modes that may have taken over without showing yet. It is
            no part of the tuple.
    """

    unseen: tuple[str, ...] = ()
