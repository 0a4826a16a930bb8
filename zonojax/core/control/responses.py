"""How a closed loop's signals respond to its state and to its unknowns, for all later time.

The steps are followed a few at a time until the loop has faded, and only a summary of each **span**
of them is kept. The first spans are single steps, and each later level's are twice as long. So
the time grows with the loop's slowness, and the memory only with its logarithm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zonojax.core.control.closed_loop import ClosedLoop
from zonojax.maths.numerics.linear_algebra import spectral_radius, sum_of_powers
from zonojax.size_limits import LIMITS

_FEWEST_STEPS = 64
# A loop is followed until this share of a state is left: if that is quick, if it is not, and if
# the size limit allows no more. What is left is bounded too, but more coarsely.
_FADED, _MOSTLY_FADED, _BARELY_FADED = 1e-4, 0.02, 0.9
_QUICK_NUMBERS = 10**8
_NUMBERS_AT_ONCE = 2**20
_FEWEST_SPANS, _MOST_SPANS = 32, 1024


class Responses(NamedTuple):
    """Bounds for each span. A last, endless span holds all steps past the horizon.

    Attributes:
        firsts: each span's first step.
        spans_a_level: the number of spans that are single steps. Each later level has half as many.
        low, high: the ends of the maps from z to the signals h steps later.
        noise: the most that all noise so far adds to the signals.
        boxes: the sum of the signals' absolute responses to a box.
        total: the sum of the absolute maps over all steps.
        moved, largest_flow: the sum of all |flow^h entries|, and the largest |flow^h|.
        by_noise, largest_push: within the horizon, the most that the noise and an input move z.
    """

    firsts: Int[np.ndarray, " spans"]
    spans_a_level: int
    low: Float[np.ndarray, "spans signals z"]
    high: Float[np.ndarray, "spans signals z"]
    noise: Float[np.ndarray, "spans signals"]
    boxes: Float[np.ndarray, "spans signals boxes"]
    total: Float[np.ndarray, "signals z"]
    moved: Float[np.ndarray, "z v"]
    largest_flow: Float[np.ndarray, "z z"]
    by_noise: Float[np.ndarray, " z"]
    largest_push: Float[np.ndarray, "z inputs"]


def _horizon(flow: Float[np.ndarray, "z z"], breadth: int) -> tuple[int, np.ndarray] | None:
    """The steps to follow, and a matrix F: all later |flow^h| sum to at most theirs times F."""
    steps = _FEWEST_STEPS
    last = np.linalg.matrix_power(flow, steps)
    while np.isfinite(last).all():
        left = spectral_radius(np.abs(last))
        is_longest = 2 * steps * breadth > LIMITS["numbers in a proof of the limits"]
        wanted = _FADED if 2 * steps * breadth <= _QUICK_NUMBERS else _MOSTLY_FADED
        if left <= (_BARELY_FADED if is_longest else wanted):
            return steps, sum_of_powers(np.abs(last)) @ np.abs(last)
        if is_longest:
            break
        steps *= 2
        last = last @ last
    return None


def _power_of_two(most: float, lowest: int, highest: int) -> int:
    return 1 << int(np.log2(np.clip(most, lowest, highest)))


def _firsts(steps: int, spans_a_level: int) -> Int[np.ndarray, " spans"]:
    levels = [np.arange(spans_a_level)]
    end = spans_a_level
    while end < steps:
        levels.append(np.arange(end, 2 * end, 2 * end // spans_a_level))
        end *= 2
    return np.concatenate([*levels, [steps]])


def _batches(
    flow: Float[np.ndarray, "z z"], steps: int, first_count: int, most: int
) -> Iterator[tuple[int, Float[np.ndarray, "count z z"]]]:
    """The flow's powers in batches, each with its first step. No batch straddles two levels."""
    early = np.eye(len(flow))[None]
    while len(early) < most:
        early = np.concatenate([early, early @ (early[-1] @ flow)])
    step = 0
    power = np.eye(len(flow))
    while step < steps:
        count = min(most, max(step, first_count))
        powers = _times(early[:count], power)
        yield step, powers
        step += count
        power = powers[-1] @ flow
        power[np.abs(power) < 1e-150] = 0


def _times(matrices: Float[np.ndarray, "count a b"], right: np.ndarray) -> np.ndarray:
    """Each matrix times `right`, as one product."""
    count, rows, columns = matrices.shape
    return (matrices.reshape(count * rows, columns) @ right).reshape(count, rows, right.shape[1])


def responses_of(loop: ClosedLoop, breadth: int) -> Responses | None:
    """None if the loop fades too slowly to be followed, when each step takes `breadth` numbers."""
    if (horizon := _horizon(loop.flow, breadth)) is None:
        return None
    steps, later = horizon
    at_once = _NUMBERS_AT_ONCE / breadth
    spans_a_level = _power_of_two(2 * at_once, _FEWEST_SPANS, min(_MOST_SPANS, steps))
    firsts = _firsts(steps, spans_a_level)
    lengths = np.diff(firsts)
    low = np.full((len(firsts), *loop.maps.shape), np.inf)
    high = -low
    noise = np.zeros((len(firsts), len(loop.maps)))
    boxes = np.zeros((*noise.shape, len(loop.growth)))
    moved = np.zeros(loop.entries.shape)
    largest_flow = np.zeros(loop.flow.shape)
    largest_push = np.zeros(loop.inputs.shape)

    # An unknown shows at once through `direct`, and through the state a step later.
    waiting = np.abs(loop.direct)
    most = _power_of_two(at_once, 1, steps)
    for step, powers in _batches(loop.flow, steps, spans_a_level, most):
        span = np.searchsorted(firsts, step, side="right") - 1
        count = max(1, len(powers) // lengths[span])
        spans = slice(span, span + count)
        maps = loop.maps @ powers
        by_span = maps.reshape(count, -1, *loop.maps.shape)
        low[spans] = np.minimum(low[spans], by_span.min(axis=1))
        high[spans] = np.maximum(high[spans], by_span.max(axis=1))

        a_step_later = np.abs(_times(maps, loop.entries))
        shown = np.concatenate([waiting[None], a_step_later[:-1]])
        waiting = a_step_later[-1]
        sums = shown.reshape(count, len(powers) // count, *waiting.shape).sum(axis=1)
        noise[spans] += sums[..., : loop.noises].sum(axis=2)
        boxes[spans] += sums[..., loop.noises :]

        moved += np.abs(_times(powers, loop.entries)).sum(axis=0)
        largest_flow = np.maximum(largest_flow, np.abs(powers).max(axis=0))
        largest_push = np.maximum(largest_push, np.abs(_times(powers, loop.inputs)).max(axis=0))

    sizes = np.maximum(-low[:-1], high[:-1])
    high[-1] = sizes.max(axis=0) @ later
    low[-1] = -high[-1]
    beyond = waiting + np.abs(loop.maps) @ later @ moved
    noise[-1] = beyond[:, : loop.noises].sum(axis=1)
    boxes[-1] = beyond[:, loop.noises :]
    within = np.tensordot(lengths, sizes, 1)
    return Responses(
        firsts=firsts,
        spans_a_level=spans_a_level,
        low=low,
        high=high,
        noise=noise.cumsum(axis=0),
        boxes=boxes,
        total=within + within @ later,
        moved=moved + later @ moved,
        largest_flow=np.maximum(largest_flow, largest_flow @ later),
        by_noise=moved[:, : loop.noises].sum(axis=1),
        largest_push=largest_push,
    )
