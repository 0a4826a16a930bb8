"""Lines for curves: the chord over the argument's range, and a band around it."""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from zonojax.maths.affine.curves import Curve
from zonojax.maths.affine.forms import Forms, Linearisation, Row, curve_error
from zonojax.maths.affine.lookup import Kind
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import larger, smaller


class _Shape(NamedTuple):
    """A curve over a range: its values at the ends, a derivative, its gaps and its extremes."""

    first: Row
    last: Row
    derivative: Row
    below: Row
    above: Row
    least: Row
    most: Row


def _shape(curve: Curve, low: Row, high: Row, point: Row, p: Row) -> _Shape:
    first, last = curve.value(jnp, low, p), curve.value(jnp, high, p)
    extremes = curve.extremes(low, high) if curve.extremes else (first, last)
    return _Shape(first, last, curve.slope(point, p), *curve.gaps(low, high, p), *extremes)


def on_curves(
    curves: dict[Kind, Curve], places: dict[Kind, Bool[Array, " slots"]], x: Forms, lenient: bool
) -> Linearisation:
    """Each named curve in its slots. They share all but their shapes, which compiles faster.

    Any slope is sound, so a range too short for a chord takes the derivative. If `lenient`, the
    line of a root also holds below 0, where the root is taken as 0.
    """
    low, high, p, eps = x.low[0], x.high[0], x.center[min(1, len(x.center) - 1)], epsilon(x.low)
    clipped = in_any([here for name, here in places.items() if curves[name].clipped])
    start = jnp.where(clipped & lenient, smaller(low, 0), 0)
    low, high = (jnp.where(clipped, larger(end, 0), end) for end in (low, high))
    defined = in_any([here & curves[name].defined(low, high, p) for name, here in places.items()])
    low, high, p = (jnp.where(defined, part, 1) for part in (low, high, p))
    start = jnp.where(defined & (start < 0), start, low)
    reach = larger(-start, high)
    wide = high - start > eps**0.5 * reach + smallest(low) ** 0.4
    arguments = jnp.stack([low, high, jnp.where(wide, 1, (low + high) / 2), p])
    shapes = jnp.zeros((len(_Shape._fields), len(low)), low.dtype)
    for name, here in places.items():
        own = _shape(curves[name], *jnp.where(here, arguments, 1))
        shapes = jnp.where(here, jnp.stack(own), shapes)
    first, last, derivative, below, above, *extremes = shapes
    least, most = smaller(*extremes), larger(*extremes)
    chord = (last - first) / jnp.where(wide, high - start, 1)
    slope = settled(jnp.where(wide, chord, derivative))
    size = lax.stop_gradient(jnp.abs(first) + jnp.abs(last))
    if "power" in places:  # The exponent's own error counts as often as the logarithm is large.
        logarithm = sum(jnp.abs(jnp.log(jnp.where(end > 0, end, 1))) for end in (low, high))
        growth = jnp.where(places["power"], logarithm * (jnp.abs(p) + x.error[1] / eps), 0)
        size = lax.stop_gradient(size * (1 + growth))
        room = jnp.where(places["power"], curve_error(size) * size, 0)
        least, most = least - room, most + room
    below, above = (jnp.where(gap <= most - least, gap, most - least) for gap in (below, above))
    ends, flat_end = (first - slope * low, last - slope * high), first - slope * start
    bottom = smaller(smaller(*ends) - below, flat_end)
    top = larger(larger(*ends) + above, flat_end)
    weights = slope * (np.arange(len(x.center)) == 0)[:, None]
    size += below + above + jnp.abs(slope) * reach
    lost = x.lost[0] | ~defined
    return Linearisation(weights, (bottom + top) / 2, (top - bottom) / 2, least, most, size, lost)


def in_any(masks: list[Bool[Array, " slots"]]) -> Any:
    """The slots that are in any of the masks."""
    return functools.reduce(operator.or_, masks, False)
