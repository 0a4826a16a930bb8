"""Keeps the latest samples of a log, so that a stretch can be looked at again."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from zonojax.logs.log import Samples
from zonojax.numerics.pytrees import take

KEPT_ROWS = 4096


class Rows:
    """The latest samples of a log, by their numbers in the whole."""

    def __init__(self) -> None:
        self.end, self._samples = 0, Samples(*np.zeros((2, 0, 0)))

    def append(self, samples: Samples) -> None:
        """Add samples, and forget the oldest."""
        count = len(samples.outputs)
        if self.end:
            samples = jax.tree.map(
                lambda old, new: np.concatenate([old[-KEPT_ROWS:], new]), self._samples, samples
            )
        self.end, self._samples = self.end + count, jax.tree.map(np.array, samples)

    def between(self, start: int, stop: int, blanked: Iterable[int] = ()) -> Samples:
        """The samples from `start` up to `stop`, without the `blanked` ones' measurements."""
        first = self.end - len(self._samples.outputs)
        assert start >= first, "these samples are no longer kept"
        found = take(self._samples, slice(start - first, stop - first))
        return found.without(row - start for row in blanked)

    def apply(self, input: Any) -> None:
        """Note the input that follows the last sample."""
        self._samples.inputs[-1] = input
