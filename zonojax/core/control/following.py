"""The path on which a closed loop with no noise follows its reference, and its signals' ranges."""

import numpy as np
from jaxtyping import Float, Int

from zonojax.core.control.closed_loop import ClosedLoop
from zonojax.core.control.responses import Responses

# Past this many steps of a reference, neighbouring ones share a bound.
MOST_ROWS = 2**16
ENDLESS = 2**62

Sides = Float[np.ndarray, "*times 2 signals"]


def _sides(values: Float[np.ndarray, "*times signals"]) -> Sides:
    """A signal's two sides are its negative and itself, so that both of its ends are maxima."""
    return np.stack([-values, values], axis=-2)


def _equilibrium(loop: ClosedLoop, step: int) -> Float[np.ndarray, " z"]:
    """Where this step's drive would settle. A second solve restores the digits in any units."""
    settling = np.eye(len(loop.flow)) - loop.flow
    state = np.linalg.solve(settling, loop.drive[step])
    return state + np.linalg.solve(settling, loop.drive[step] - settling @ state)


class Path:
    """The loop from the equilibrium of the reference's first value, for all time.

    Past the reference's end, the responses bound it.

    Attributes:
        centres: the state at each step of the reference, but for the last step its equilibrium.
        stride: the number of neighbouring steps that share a bound.
        settled: the sides of the first `signals` at that equilibrium.
        largest_state, largest_signals: bounds on their absolute values.
    """

    def __init__(self, loop: ClosedLoop, responses: Responses, signals: int) -> None:
        last = len(loop.drive) - 1
        self.centres = states = np.empty(loop.drive.shape)
        states[0] = _equilibrium(loop, 0)
        for step in range(last):
            states[step + 1] = loop.flow @ states[step] + loop.drive[step]
        self.stride = -(-len(states) // MOST_ROWS)
        firsts = np.arange(0, last, self.stride)
        while_moving = _sides(states[:last] @ loop.maps.T + loop.offsets[:last])
        while_moving = np.maximum.reduceat(while_moving, firsts)

        final = _equilibrium(loop, last)
        gap = states[last] - final
        states[last] = final
        settled = _sides(loop.maps @ final + loop.offsets[last])
        middle = (responses.high @ gap + responses.low @ gap) / 2
        radius = (responses.high @ np.abs(gap) - responses.low @ np.abs(gap)) / 2
        sides = np.concatenate([while_moving, settled + _sides(middle) + radius[:, None]])
        self.settled = settled[:, :signals]
        self.largest_state = np.abs(states).max(axis=0) + responses.largest_flow @ np.abs(gap)
        self.largest_signals = np.maximum(sides.max(axis=(0, 1)), settled.max(axis=0))

        # These times cut the path into pieces. Entry [j, i] of the sparse table is the largest
        # sides in the 2**j pieces from the i-th on.
        self._firsts = np.concatenate([firsts, last + responses.firsts])
        self._table = np.repeat(sides[None, ..., :signals], len(sides).bit_length(), axis=0)
        for level in range(1, len(self._table)):
            below = self._table[level - 1]
            half = 1 << (level - 1)
            self._table[level, :-half] = np.maximum(below[:-half], below[half:])

    def between(self, first: Int[np.ndarray, "*times"], last: Int[np.ndarray, "*times"]) -> Sides:
        """The largest sides of the first signals, from step `first` to `last` with both."""
        begin = np.searchsorted(self._firsts, first, side="right") - 1
        end = np.searchsorted(self._firsts, last, side="right")
        level = np.log2(end - begin).astype(int)
        return np.maximum(self._table[level, begin], self._table[level, end - (1 << level)])
