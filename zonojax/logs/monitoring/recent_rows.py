"""Keeps the latest samples of a log, so that a stretch can be looked at again."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from zonojax.logs.reading.log import Samples

KEPT_ROWS = 4096
_ROOM = 1024


class Rows:
    """The latest samples of a log, by their numbers in the whole."""

    def __init__(self) -> None:
        # The buffers begin with the sample `_first`, and have room past the `end`.
        self.end, self._first, self._buffers = 0, 0, list[np.ndarray]()

    def append(self, samples: Samples) -> None:
        """Add samples. When the buffers are full, forget the oldest."""
        columns, self._structure = jax.tree.flatten(samples)
        count, used = len(samples.outputs), self.end - self._first
        if not self._buffers or used + count > len(self._buffers[0]):
            kept = min(used, KEPT_ROWS)
            self._buffers = [
                np.concatenate([old[used - kept : used], new, np.empty((_ROOM, *new.shape[1:]))])
                for old, new in zip(self._buffers or columns, columns, strict=True)
            ]
            self._first, used = self.end - kept, kept
        for buffer, new in zip(self._buffers, columns, strict=True):
            buffer[used : used + count] = new
        self.end += count

    def between(self, start: int, stop: int, blanked: Iterable[int] = ()) -> Samples:
        """The samples from `start` up to `stop`, without the `blanked` ones' measurements."""
        assert start >= self._first, "these samples are no longer kept"
        rows = slice(start - self._first, min(stop, self.end) - self._first)
        found = jax.tree.unflatten(self._structure, [buffer[rows] for buffer in self._buffers])
        return found.without(row - start for row in blanked)

    def apply(self, input: Any) -> None:
        """Note the input that follows the last sample."""
        self.between(self.end - 1, self.end).inputs[0] = input
