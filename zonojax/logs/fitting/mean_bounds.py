"""Fits bounds on the moving means of residuals: a predictor's errors, or those of relations."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Matrix
from zonojax.errors import InputError
from zonojax.logs.fitting.margins import FalseAlarms, widened
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.relations.means import (
    FEWEST_STRETCHES,
    correlation_time,
    lengths_for,
    mean_ratios,
    moving_means,
)

_SETTLING_ROWS = 2000
_LONG_GAP = 4
# The largest of few means may be small by luck, so a bound starts from so many deviations.
LEAST_DEVIATIONS = 4
Errors = Float[np.ndarray, "rows outputs"]
# A log's number and a sample's.
Place = tuple[int, int]


def largest_means(
    tables: Iterable[Errors], lengths: Sequence[int], one_sided: np.ndarray | bool = False
) -> Float[np.ndarray, "lengths columns"]:
    """The size of each column's largest moving mean in any of the tables."""
    peaks = [[mean_ratios(t, [n], 1, one_sided)[0].max(axis=0) for n in lengths] for t in tables]
    return np.max(peaks, axis=0)


def margin_factor(margin: float, multiple: float, independent: np.ndarray) -> np.ndarray:
    """What widens the largest mean: a `multiple` of the margin, and more if few were seen."""
    return 1 + margin * (multiple + 8 / np.sqrt(independent))


def settled_errors(model: Model, samples: Samples, start: Box, gain: Matrix) -> Errors:
    """The predictor's errors: 0 where it has no measurement, or has not yet found the state."""
    prediction = Prediction(model, samples, start, gain)
    errors = prediction.errors
    early = Samples(samples.outputs[:_SETTLING_ROWS], samples.inputs[:_SETTLING_ROWS])
    beginning = Prediction(model, early, start, gain)
    doubt = np.abs(beginning.response(beginning.doubts())[0]).sum(axis=-1)
    typical = np.percentile(np.abs(errors), 75, axis=0) + 1e-9 * prediction.output_size
    errors[: np.flatnonzero((doubt > typical / 10).any(axis=1)).max(initial=-1) + 1] = 0

    def after_gaps(length: int) -> Bool[np.ndarray, " rows"]:
        gaps = moving_means(~prediction.measured * 1.0, [length])[0].max(axis=1) > 0.99
        return np.convolve(gaps, np.ones(len(gain) + 1))[: len(errors)] > 0

    # After a gap the error is that of several steps, for which the test makes room by itself.
    errors[after_gaps(_LONG_GAP)] = 0
    calm = np.abs(errors[~after_gaps(1)])
    return errors if 4 * len(calm) < len(errors) else np.clip(errors, -calm.max(0), calm.max(0))


def worst_row(errors: Sequence[Errors]) -> Place:
    """The row that is likeliest to be an outlier. Its error echoes in the next few."""
    sizes = np.abs(np.concatenate(errors)).mean(axis=0) + 1e-300
    scores = [(np.abs(one) / sizes).max(axis=1) for one in errors]
    log = int(np.argmax([score.max() for score in scores]))
    peak = int(scores[log].argmax())
    first = max(0, peak - 2)
    return log, first + int(np.argmax(scores[log][first:] >= scores[log][peak] / 3))


class MeanBounds(NamedTuple):
    """Bounds by length and output, the place where each one's largest mean ends, and the risk."""

    lengths: tuple[int, ...]
    radius: Float[np.ndarray, "lengths outputs"]
    setters: list[Place]
    false_alarms: FalseAlarms


def bound_means(
    versions: Sequence[Sequence[Errors]], margin: float, aside: int, driven: bool
) -> MeanBounds:
    """Bounds for each version of the logs' errors, such as those of fitted and of held-out rows.

    The margin is wider where the logs hold few independent means: long ones, or lasting errors.
    It is wider too for a plant that is `driven`, as new inputs bring out new errors of the model.
    """
    logs = versions[0]
    rows = sum(len(one) - int(np.argmax(one.any(axis=1))) for one in logs if one.any())
    if rows < FEWEST_STRETCHES:
        raise InputError("the predictor has no errors to learn from. Give longer logs.")
    whole = np.concatenate(logs)
    lengths = lengths_for(rows, max(map(len, logs)))
    spans = np.array(lengths)[:, None]
    peaks = np.array([largest_means(same, lengths) for same in zip(*versions)])
    largest = peaks.max(axis=0)
    if not driven:
        largest = np.maximum(largest, LEAST_DEVIATIONS * whole.std(axis=0) / np.sqrt(spans))
    spacing = np.maximum(spans, [correlation_time(means) for means in moving_means(whole, lengths)])
    counts = np.maximum(rows / spacing, 1)
    factors = margin_factor(margin, 1 + driven, counts)
    radius, risk = widened(largest, factors, counts, aside, spacing)
    setters = []
    for (index, output), log in np.ndenumerate(peaks.argmax(axis=0)):
        means = [moving_means(one[log][:, output], [lengths[index]])[0] for one in versions]
        setters.append((int(log), int(np.abs(means).max(axis=0).argmax())))
    return MeanBounds(lengths, radius, setters, risk)
