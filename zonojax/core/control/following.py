"""The path on which a closed loop with no noise follows its reference, and its signals' ranges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zonojax.core.control.closed_loop import ClosedLoop
from zonojax.core.control.responses import Responses

# Past this many steps of a reference, neighbouring ones share a bound.
MOST_ROWS = 2**16
ENDLESS = 2**62

Sides = Float[np.ndarray, "*times 2 signals"]


class Path(NamedTuple):
    """The states and signals of a loop that starts at rest at the reference's first value.

    A signal's two sides are its negative and itself, so that both of its ends are maxima.

    Attributes:
        centres: the state at each step of the reference, but for the last step its final rest.
        stride: the number of neighbouring steps that share a bound.
        firsts, sides: times that cut the path into pieces, and the largest sides in each.
        settled: the sides at the final rest.
    """

    centres: Float[np.ndarray, "steps z"]
    stride: int
    firsts: Int[np.ndarray, " pieces"]
    sides: Sides
    settled: Sides


def _sides(values: Float[np.ndarray, "*times signals"]) -> Sides:
    return np.stack([-values, values], axis=-2)


def _rest(loop: ClosedLoop, step: int) -> Float[np.ndarray, " z"]:
    """Where this step's drive would settle. A second solve restores the digits in any units."""
    settling = np.eye(len(loop.flow)) - loop.flow
    rest = np.linalg.solve(settling, loop.drive[step])
    return rest + np.linalg.solve(settling, loop.drive[step] - settling @ rest)


def path_of(loop: ClosedLoop, responses: Responses) -> Path:
    """The path for all time. Past the reference's end, the responses bound it."""
    last = len(loop.drive) - 1
    states = np.empty(loop.drive.shape)
    states[0] = _rest(loop, 0)
    for step in range(last):
        states[step + 1] = loop.flow @ states[step] + loop.drive[step]
    stride = -(-len(states) // MOST_ROWS)
    firsts = np.arange(0, last, stride)
    while_moving = _sides(states[:last] @ loop.maps.T + loop.offsets[:last])
    while_moving = np.maximum.reduceat(while_moving, firsts)

    rest = _rest(loop, last)
    gap = states[last] - rest
    settled = _sides(loop.maps @ rest + loop.offsets[last])
    middle = (responses.high @ gap + responses.low @ gap) / 2
    doubt = (responses.high @ np.abs(gap) - responses.low @ np.abs(gap)) / 2
    while_settling = settled + _sides(middle) + doubt[:, None]
    states[last] = rest
    firsts = np.concatenate([firsts, last + responses.firsts])
    return Path(states, stride, firsts, np.concatenate([while_moving, while_settling]), settled)


class Extremes:
    """The largest sides of a path's first signals between any two times, by a sparse table."""

    def __init__(self, path: Path, signals: int) -> None:
        self._firsts = path.firsts
        count = len(path.firsts)
        # Entry [j, i] is the maximum over the 2**j pieces from the i-th on.
        self._table = np.repeat(path.sides[None, ..., :signals], count.bit_length(), axis=0)
        for level in range(1, len(self._table)):
            below = self._table[level - 1]
            half = 1 << (level - 1)
            self._table[level, :-half] = np.maximum(below[:-half], below[half:])

    def between(self, first: Int[np.ndarray, "*times"], last: Int[np.ndarray, "*times"]) -> Sides:
        """Over the steps from `first` to `last`, with both of them."""
        begin = np.searchsorted(self._firsts, first, side="right") - 1
        end = np.searchsorted(self._firsts, last, side="right")
        level = np.log2(end - begin).astype(int)
        return np.maximum(self._table[level, begin], self._table[level, end - (1 << level)])
