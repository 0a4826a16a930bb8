"""What a model's intervals add to a closed loop's signals.

The boxes that hold their effect grow with the signals, and the signals with the boxes. Each size
here is a row with a constant and then a factor for each entry of |δ|, as in (4) of tubes.py.
"""

import numpy as np
import scipy
from jaxtyping import Float

from zonojax.core.control.responses import Responses
from zonojax.maths.numerics.linear_algebra import spectral_radius, sum_of_powers

_REFINEMENTS = 12

Sizes = Float[np.ndarray, "spans signals 1+z"]
BoxSizes = Float[np.ndarray, "spans boxes 1+z"]
Growth = Float[np.ndarray, "boxes signals"]


def _spectrum(values: np.ndarray) -> np.ndarray:
    return scipy.fft.rfft(values, 2 * len(values), axis=0)


def _convolved(spectrum: np.ndarray, boxes: BoxSizes, are_steps: bool) -> np.ndarray:
    """The most that these boxes add within each span, through responses of this spectrum."""
    if not are_steps:  # A lag of j whole spans and a part reaches into the span before, too.
        boxes = np.maximum(boxes, np.concatenate([boxes[:1], boxes[:-1]]))
    return np.abs(scipy.fft.irfft(spectrum @ _spectrum(boxes), axis=0)[: len(boxes)])


def _within_a_level(
    responses: Float[np.ndarray, "spans signals boxes"],
    sizes: Sizes,
    growth: Growth,
    peak: Float[np.ndarray, "boxes 1+z"],
    are_steps: bool,
) -> tuple[Sizes, BoxSizes]:
    """What the boxes add in spans of equal length from step 0 on, and the boxes' own sizes."""
    fft_error = 1e-12 * responses.sum(axis=0) @ peak
    from_outside = growth @ (sizes + fft_error)
    round_trip = _spectrum(growth @ responses)
    # The peak bounds the boxes at every step, and each round turns one bound into a tighter one.
    boxes = np.tile(peak, (len(sizes), 1, 1))
    for _ in range(_REFINEMENTS):
        boxes = from_outside + _convolved(round_trip, boxes, are_steps)
    return _convolved(_spectrum(responses), boxes, are_steps) + fft_error, boxes


def box_gain(responses: Responses, growth: Growth) -> Growth | None:
    """(I - K)⁻¹ Γ: the boxes' peak, by that of the signals' other parts. None if unbounded."""
    round_trip = growth @ responses.boxes.sum(axis=0)
    if growth.any() and spectral_radius(round_trip) > 0.999:
        return None
    return sum_of_powers(round_trip) @ growth


def added_by_intervals(
    responses: Responses, growth: Growth, closing: Growth, sizes: Sizes
) -> Sizes:
    """What the boxes add to signals whose other parts are within `sizes`, given the `box_gain`."""
    if not growth.any():
        return np.zeros_like(sizes)
    gains = responses.boxes.sum(axis=0)
    peak = closing @ sizes.max(axis=0)

    # Each level starts again from step 0, with the spans of the one before joined in pairs.
    end = responses.spans_a_level
    half = end // 2
    level_responses = responses.boxes[:end]
    level_sizes = sizes[:end]
    added = np.empty_like(sizes)
    added[:end], boxes = _within_a_level(level_responses, level_sizes, growth, peak, True)
    for first in range(end, len(sizes) - 1, half):
        new = slice(first, first + half)
        joined_responses = level_responses[::2] + level_responses[1::2]
        joined_sizes = np.maximum(level_sizes[::2], level_sizes[1::2])
        level_responses = np.concatenate([joined_responses, responses.boxes[new]])
        level_sizes = np.concatenate([joined_sizes, sizes[new]])
        in_level, boxes = _within_a_level(level_responses, level_sizes, growth, peak, False)
        added[new] = in_level[half:]

    # Past the horizon, the boxes of its first half, of its second, and of later steps all count.
    from_early = (level_responses[half:].sum(axis=0) + responses.boxes[-1]) @ peak
    from_late = gains @ boxes[half:].max(axis=0)
    from_later = gains @ closing @ (sizes[-1] + from_early + from_late)
    added[-1] = np.minimum(from_early + from_late + from_later, gains @ peak)
    return added
