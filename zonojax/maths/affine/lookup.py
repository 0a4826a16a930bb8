"""Lookup tables: straight lines between known points, as curves that can be enclosed."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from zonojax.errors import InputError
from zonojax.maths.affine.curves import Curve, Ends
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, larger, largest, smaller


class Lookup(NamedTuple):
    """The values `y` at the points `x`, and the slopes before the first and after the last."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    tails: tuple[float, float]

    def slopes(self) -> Float[np.ndarray, " pieces"]:
        """Those before the first point, between the points, and after the last."""
        return np.r_[self.tails[0], np.diff(self.y) / np.diff(self.x), self.tails[1]]

    def value(self, xp: ModuleType, t: Array, _: Array | None = None) -> Array:
        """The table at t, by NumPy or `jax.numpy`."""
        x, y, slopes = (xp.asarray(v, t.dtype) for v in (self.x, self.y, self.slopes()))
        piece = (t[..., None] >= x).sum(axis=-1)
        start = xp.maximum(piece - 1, 0)
        return y[start] + slopes[piece] * (t - x[start])

    def _slope(self, t: Array, _: Array) -> Array:
        piece = (t[..., None] >= np.asarray(self.x, t.dtype)).sum(axis=-1)
        return jnp.asarray(self.slopes(), t.dtype)[piece]

    def _rounding(self, low: Array, high: Array) -> Array:
        """How far rounding may move the points and values of the pieces that the range touches."""
        eps, x = epsilon(low), np.r_[-np.inf, self.x, np.inf].astype(low.dtype)
        reach = larger(-low, high)[:, None]
        near = 4 * eps * reach
        touched = (x[:-1] <= high[:, None] + near) & (x[1:] >= low[:, None] - near)
        starts = np.abs([np.r_[v[0], v] for v in (self.x, self.y)]).astype(low.dtype)
        sizes = starts[1] + np.abs(self.slopes()).astype(low.dtype) * (starts[0] + reach)
        return 16 * eps * largest(jnp.where(touched, sizes, 0))

    def _gaps(self, low: Array, high: Array, _: Array) -> Ends:
        x, y = np.array([self.x, self.y], low.dtype)
        first, last = (self.value(jnp, end)[:, None] for end in (low, high))
        share = divide(x - low[:, None], (high - low)[:, None])
        above = jnp.where((share > 0) & (share < 1), y - first - share * (last - first), 0)
        room = self._rounding(low, high)
        return larger(largest(-above), 0) + room, larger(largest(above), 0) + room

    def _extremes(self, low: Array, high: Array) -> Ends:
        x, y = np.array([self.x, self.y], low.dtype)
        first, last = self.value(jnp, low), self.value(jnp, high)
        inner = jnp.where((x >= low[:, None]) & (x <= high[:, None]), y, first[:, None])
        room = self._rounding(low, high)
        least = smaller(smaller(first, last), -largest(-inner))
        return least - room, larger(larger(first, last), largest(inner)) + room

    def curve(self) -> Curve:
        """The table as a curve."""
        return Curve(self.value, self._slope, self._gaps, self._extremes)


# An operation's name, or the table that it looks up.
Kind = str | Lookup


def checked_points(x: ArrayLike) -> Float[np.ndarray, " points"]:
    """The points of a table, if they are fit for one."""
    x = np.asarray(x, float)
    if x.ndim != 1 or len(x) < 2 or not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise InputError(
            "a table needs two or more points, each above the one before. For a jump, use where."
        )
    return x


def probed(
    x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"], at: Callable[[float], float]
) -> tuple[Lookup, list[float]]:
    """The table of a function that is straight beyond its points, and its jump at either end."""
    span, tails, jumps = x[-1] - x[0], [], []
    for end, neighbour, side in (0, 1, -1), (-1, -2, 1):
        reach = side * (span + abs(x[end]))
        near, far = at(x[end] + reach), at(x[end] + 2 * reach)
        if not np.isfinite(near + far + y.sum()):
            raise InputError("a table's values must be finite, beyond its ends too.")
        level = near == far
        tails.append(0.0 if level else float((y[end] - y[neighbour]) / (x[end] - x[neighbour])))
        jumps.append(float(near - y[end]) if level else 0.0)
    return Lookup(tuple(x.tolist()), tuple(y.tolist()), (tails[0], tails[1])), jumps
