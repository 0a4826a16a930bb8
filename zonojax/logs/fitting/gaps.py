"""Which missing values of a healthy log the relations leave out, and which they take as filled in.

A value on the line between its neighbours does not follow the other signals, so its row would
widen the bounds by the signal's whole spread. If a row lacks every value, the line keeps them
together.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from zonojax.maths.relations.relations import LAGS, Table

_LEAST_SHARE_KEPT = 0.5


def left_out(table: Table) -> tuple[Bool[np.ndarray, " rows"], list[int]]:
    """The rows to leave out, and the signals whose gaps would cost too many."""
    is_missing = np.isnan(table)
    gaps = is_missing & ~is_missing.all(axis=1, keepdims=True)
    counts = gaps.sum(axis=0)
    rows = np.zeros(len(table), bool)
    filled_in = []
    for signal in sorted(np.flatnonzero(counts).tolist(), key=counts.__getitem__):
        more = rows | gaps[:, signal]
        # A row enters the tests of the LAGS rows after it too.
        is_tested = np.convolve(more, np.ones(LAGS + 1))[: len(more)] == 0
        if is_tested.mean() >= _LEAST_SHARE_KEPT:
            rows = more
        else:
            filled_in.append(signal)
    return rows, filled_in


def warnings_of_gaps(filled_in: Sequence[list[int]], names: Sequence[str]) -> list[str]:
    """What to say of the signals that `left_out` has found to need filling in, log by log."""
    signals = sorted(set().union(*filled_in))
    if not signals:
        return []
    listed = ", ".join(names[signal] for signal in signals[:5]) + ", …" * (len(signals) > 5)
    return [
        f"Too many rows lack a value to leave them all out, so those of {listed} are filled in "
        "from their neighbours. That can widen the bounds much. Use a fuller log if you have one."
    ]
