"""Moving means, on which both the relations and a model's `Means` put their bounds."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

_LENGTHS = (1, 2, 4, 8, 16, 32, 64)
FEWEST_STRETCHES = 5
# From this width on, adding row by row beats NumPy's cumulative sum, which goes down each column.
_WIDE_ROW = 200


def running_sums(values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows+1 ..."]:
    """The sums of the first 0, 1, 2, ... rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    if values[:1].size < _WIDE_ROW:
        np.cumsum(values, axis=0, out=sums[1:])
        return sums
    for before, row, after in zip(sums, values, sums[1:]):
        np.add(before, row, out=after)
    return sums


def moving_means(values: Float[np.ndarray, "rows ..."], lengths: Sequence[int]) -> np.ndarray:
    """By length, the means of the stretches that end at each row; 0 where there are too few."""
    sums, means = running_sums(values), np.zeros((len(lengths), *values.shape))
    for found, length in zip(means, lengths):
        found[length - 1 :] = (sums[length:] - sums[:-length]) / length
    return means


def mean_ratios(
    values: Float[np.ndarray, "rows columns"],
    lengths: Sequence[int],
    bounds: np.ndarray | float,
    one_sided: Bool[np.ndarray, " columns"] | bool = False,
) -> Float[np.ndarray, "lengths rows columns"]:
    """Each moving mean's size over its bound. A `one_sided` column has an upper bound only."""
    means = moving_means(values, lengths)
    return np.where(one_sided, means, np.abs(means)) / bounds


def lengths_for(rows: int, longest_log: int) -> tuple[int, ...]:
    """The lengths of which so many rows hold enough stretches to bound their means."""
    return tuple(n for n in _LENGTHS if n * FEWEST_STRETCHES <= rows and n < longest_log)


def correlation_time(values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " columns"]:
    """Each centred column's integrated autocorrelation time: the rows per independent value."""
    spectrum = np.fft.rfft(values, 2 * len(values), axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: len(values)]
    correlations = covariances / (covariances[0] + 1e-300)
    lasting = np.cumprod(correlations > 0.1, axis=0)
    return np.maximum(1, 2 * (correlations * lasting).sum(axis=0) - 1)
