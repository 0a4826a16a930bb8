"""Picks what tuning returns: a result only if it clearly beats the best start."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from zonojax.studies.design.aims import Aim
from zonojax.studies.trials.results import Results


def _choice(
    scores: Float[np.ndarray, " methods"], count: int, error: Callable[[int, int], float]
) -> int:
    scores = np.nan_to_num(scores, nan=-np.inf)
    start, result = int(scores[:count].argmax()), count + int(scores[count:].argmax())
    return result if scores[result] > scores[start] + np.nan_to_num(error(start, result)) else start


def best_by_trials(results: Results, aim: Aim, starts: int) -> int:
    """The index among the methods, which are so many starts and then the results."""

    def error(start: int, result: int) -> float:
        disputed = results.wins[start, result].sum() + results.wins[result, start].sum()
        return float(np.sqrt(disputed) / results.counts["trials"][0].sum())

    return _choice(aim.scores(results), starts, error)


def best_by_losses(losses: Float[np.ndarray, "methods batches"], starts: int) -> int:
    """The same, from their losses on common batches."""

    def error(start: int, result: int) -> float:
        return float(np.std(losses[start] - losses[result]) / np.sqrt(losses.shape[1]))

    return _choice(-losses.mean(axis=1), starts, error)
