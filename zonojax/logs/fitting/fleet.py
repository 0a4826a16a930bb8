"""Bounds on the signals' levels in a fleet: many logs, each with a steady offset of its own.

Offsets do not average out, so a factor on the whole spread leaves a long mean nearly the bound of
one row. With many logs, the offsets can be bounded apart from what varies within a log.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from zonojax.logs.fitting.margins import FalseAlarms, rounded_up, widened
from zonojax.logs.fitting.mean_bounds import LEAST_DEVIATIONS, largest_means, margin_factor
from zonojax.maths.relations.means import correlation_time
from zonojax.maths.relations.relations import Table

Offsets = Float[np.ndarray, "logs signals"]
Bounds = Float[np.ndarray, "lengths signals"]
_FEWEST_LOGS = 10
# A signal that wanders slowly differs between short logs too, but goes further in a long one.
_FEWEST_MEMORIES_IN_A_LOG = 20
# The offsets' variance must be so many times what chance gives a log's mean.
_LEAST_CONTRAST = 10
# That Gaussian offsets put a new machine outside their bounds, at the default margin.
_CHANCE_OUTSIDE = 0.01
_MEMORY_ROWS = 16_000


def _independent_signals(offsets: Offsets) -> float:
    """From 1, if all offsets move together, up to their number: (tr R)² / tr R²."""
    correlations = np.atleast_2d(np.corrcoef(offsets.T))
    return float(len(correlations) ** 2 / np.sum(correlations**2))


def _offset_bounds(offsets: Offsets, margin: float) -> Float[np.ndarray, " signals"]:
    """Student's interval for one more log's offset, or more if the logs' own call for it."""
    from scipy.special import stdtrit

    logs = len(offsets)
    quantile = -stdtrit(logs - 1, _CHANCE_OUTSIDE / 2 / _independent_signals(offsets))
    interval = quantile * offsets.std(axis=0, ddof=1) * np.sqrt(1 + 1 / logs)
    interval += np.abs(offsets.mean(axis=0))
    return (1 + 2 * margin) * np.maximum(interval / 1.5, np.abs(offsets).max(axis=0))


def with_offsets_apart(
    bounds: Bounds, tables: Sequence[Table], lengths: Sequence[int], margin: float, many: float
) -> tuple[Bounds, FalseAlarms]:
    """The levels' `bounds`, lowered for the signals with steady offsets, and the risk that adds.

    `many` is the factor that allows for the number of signals.
    """
    unchanged = bounds, FalseAlarms(0, 0)
    if len(tables) < _FEWEST_LOGS:
        return unchanged
    offsets = np.array([table.mean(axis=0) for table in tables])
    within = [table - offset for table, offset in zip(tables, offsets)]
    rows = sum(map(len, tables))
    variance = sum(np.sum(table**2, axis=0) for table in within) / rows
    lasts = correlation_time(np.concatenate(within)[:_MEMORY_ROWS])
    log_rows = rows / len(tables)
    by_chance = variance * lasts / log_rows
    has_offsets = offsets.var(axis=0) > _LEAST_CONTRAST * by_chance + 1e-12
    # Noise can hide a signal's wandering, so one that shows it casts doubt on all.
    wanders = lasts * _FEWEST_MEMORIES_IN_A_LOG > log_rows
    if wanders.any() or not has_offsets.any():
        return unchanged
    offsets = offsets[:, has_offsets]
    of_offsets = _offset_bounds(offsets, margin)
    # What varies within the logs is bounded like any residual.
    spans = np.array(lengths)[:, None]
    floors = LEAST_DEVIATIONS * np.sqrt(variance * np.minimum(1, lasts / spans))
    factors = many * margin_factor(margin, 2, rows / np.maximum(spans, lasts))
    of_noise = (factors * np.maximum(largest_means(within, lengths), floors))[:, has_offsets]
    # The two parts are independent. The healthy logs themselves must stay well inside.
    least = (1 + 2 * margin) * largest_means(tables, lengths)[:, has_offsets]
    together = rounded_up(np.maximum(np.hypot(of_offsets, of_noise), least))
    is_lower = (together < bounds[:, has_offsets]).any(axis=0)
    if not is_lower.any():
        return unchanged
    lowered = bounds.copy()
    lowered[:, has_offsets] = np.minimum(bounds[:, has_offsets], together)
    largest = np.abs(offsets).max(axis=0)[is_lower]
    _, risk = widened(largest, of_offsets[is_lower] / largest, len(tables), 0, log_rows)
    return lowered, risk
