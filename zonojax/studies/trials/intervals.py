"""Confidence intervals of rates."""

import numpy as np

Z95 = 1.959964
Count = float | np.ndarray


def wilson_interval(successes: Count, trials: Count) -> tuple[np.ndarray, np.ndarray]:
    """The 95% Wilson interval of a rate."""
    middle = (successes + Z95**2 / 2) / (trials + Z95**2)
    half = Z95 * np.sqrt(successes * (1 - successes / trials) + Z95**2 / 4) / (trials + Z95**2)
    return np.maximum(middle - half, 0), np.minimum(middle + half, 1)


def pooled_interval(
    count: Count, squares: Count, trials: Count, modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of a rate over several injected modes, which share each draw's noise.

    `squares` sums each draw's squared count. The trials are worth fewer independent ones, by the
    ratio of a draw's variance to the binomial one. Two more draws, in which all and none count,
    make that ratio cautious where counts are few.
    """
    draws = trials / modes + 2
    mean = (count + modes) / draws
    variance = (squares + modes**2) / draws - mean**2
    ratio = np.clip(variance / (mean * (1 - mean / modes)), 1, modes)
    return wilson_interval(count / ratio, trials / ratio)
