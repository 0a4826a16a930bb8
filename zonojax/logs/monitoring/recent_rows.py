"""Keeps the latest rows of a log, so that a stretch can be looked at again."""

from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

KEPT_ROWS = 4096
_ROOM = 1024
Columns = TypeVar("Columns")


class RecentRows(Generic[Columns]):
    """The rows from `first` up to `end`, by their numbers in the whole log, as a named tuple."""

    # They have room past the `end`.
    _buffers: Columns

    def __init__(self) -> None:
        self.first = 0
        self.end = 0

    def append(self, rows: Columns) -> None:
        """Add rows, whose arrays it may keep. When the buffers are full, forget the oldest."""
        columns = jax.tree.leaves(rows)
        used = self.end - self.first
        stop = used + len(columns[0])
        if not self.end:
            self._buffers = rows
        elif stop <= len((buffers := jax.tree.leaves(self._buffers))[0]):
            for buffer, new in zip(buffers, columns, strict=True):
                buffer[used:stop] = new
        else:
            self.first = max(self.first, self.end - KEPT_ROWS)
            dropped = used - (self.end - self.first)
            self._buffers = jax.tree.map(
                lambda old, new: np.concatenate(
                    [old[dropped:used], new, np.zeros((_ROOM, *new.shape[1:]), new.dtype)]
                ),
                self._buffers,
                rows,
            )
        self.end += len(columns[0])

    def between(self, start: int, stop: int) -> Columns:
        """Views of the rows from `start` up to `stop`, as far as they have come."""
        assert start >= self.first, "these rows are no longer kept"
        rows = slice(start - self.first, min(stop, self.end) - self.first)
        return _sliced(self._buffers, rows)


def _sliced(tree: PyTree, rows: slice) -> PyTree:
    """`jax.tree.map` would take twice as long, for each of a live plant's rows."""
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [_sliced(part, rows) for part in tree])
    return None if tree is None else tree[rows]
