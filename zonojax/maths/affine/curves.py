"""The functions of one number that can be enclosed, each with how far it strays from a chord."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from zonojax.maths.affine.forms import curve_error
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, larger, root, smaller

Ends = tuple[Array, Array]


class Curve(NamedTuple):
    """A function φ(t). Only a power uses the second argument p, its exponent.

    Attributes:
        value: φ, by NumPy or `jax.numpy`.
        slope: its derivative.
        gaps: on [l, h], bounds on how far φ falls below its chord and rises above it.
        extremes: its least and greatest value on [l, h], if φ is not monotone.
        defined: whether φ is bounded on [l, h]; what lies below 0 is first cut off if `clipped`.
    """

    value: Callable[..., Array]
    slope: Callable[[Array, Array], Array]
    gaps: Callable[[Array, Array, Array], Ends]
    extremes: Callable[[Array, Array], Ends] | None = None
    defined: Callable[[Array, Array, Array], Array | bool] = lambda low, high, p: True
    clipped: bool = False


def _by_curvature(low: Array, high: Array, least: Array | float, most: Array | float) -> Ends:
    """The gaps if φ'' lies in [least, most]."""
    scale = (high - low) ** 2 / 8
    return scale * larger(most, 0), scale * larger(-least, 0)


def _nearest_zero(low: Array, high: Array) -> Array:
    return larger(larger(low, -high), 0)


def _farthest(low: Array, high: Array) -> Array:
    return larger(-low, high)


def _kink(low: Array, high: Array) -> Array:
    # Here and below, quotients come before products, which could underflow.
    return larger(-low, 0) * divide(larger(high, 0), larger(high, 0) - smaller(low, 0))


def _root_gaps(low: Array, high: Array, _: Array) -> Ends:
    rise = root(high) - root(low)
    return 0 * low, rise * divide(rise, 4 * (root(high) + root(low)))


def _signed_root(xp: ModuleType, t: Array, _: Array) -> Array:
    return xp.where(t == 0, 0, xp.sign(t) * xp.sqrt(abs(xp.where(t == 0, 1, t))))


def _signed_root_gaps(low: Array, high: Array, p: Array) -> Ends:
    """Across 0, with ends -a² and b², the curve is parallel to its chord at ±s²."""
    a, b = root(-low), root(high)
    s = (a * divide(a, a + b) + b * divide(b, a + b)) / 2
    below, above = (larger(end - s, 0) * divide(larger(end - s, 0), 2 * s) for end in (a, b))
    below = jnp.where(high <= 0, _root_gaps(-high, -low, p)[1], below)
    above = jnp.where(low >= 0, _root_gaps(low, high, p)[1], above)
    return below, above


def _reciprocal_gaps(low: Array, high: Array, _: Array) -> Ends:
    gap = (1 / jnp.sqrt(absolute(low)) - 1 / jnp.sqrt(absolute(high))) ** 2
    return jnp.where(low > 0, gap, 0), jnp.where(low > 0, 0, gap)


def _sine_extremes(low: Array, high: Array) -> Ends:
    slop = 8 * epsilon(low) * (1 + _farthest(low, high))

    def passes(peak: float) -> Array:
        turns = (high + slop - peak) / (2 * jnp.pi), (low - slop - peak) / (2 * jnp.pi)
        return jnp.floor(turns[0]) >= jnp.ceil(turns[1])

    ends = jnp.sin(low), jnp.sin(high)
    least = jnp.where(passes(-jnp.pi / 2), -1, smaller(*ends) - slop)
    return least, jnp.where(passes(jnp.pi / 2), 1, larger(*ends) + slop)


def _sine_gaps(low: Array, high: Array, _: Array) -> Ends:
    least, most = _sine_extremes(low, high)
    return _by_curvature(low, high, -most, -least)


def _tanh_gaps(low: Array, high: Array, _: Array) -> Ends:
    flattening = 1 + curve_error(low) - jnp.tanh(_nearest_zero(low, high)) ** 2
    return _by_curvature(low, high, *(-2 * flattening * jnp.tanh(end) for end in (high, low)))


def _atan_gaps(low: Array, high: Array, _: Array) -> Ends:
    flattening = (1 + _nearest_zero(low, high) ** 2) ** -2
    bends = (jnp.clip(-2 * flattening * end, -0.65, 0.65) for end in (high, low))
    return _by_curvature(low, high, *bends)


def _power(xp: ModuleType, t: Array, p: Array) -> Array:
    return xp.where(t > 0, xp.where(t > 0, t, 1) ** p, xp.where((t == 0) & (p > 0), 0, xp.nan))


def _power_gaps(low: Array, high: Array, p: Array) -> Ends:
    most_bent = jnp.where(p < 2, low, high)
    usable = (most_bent > 0) & (high > low)
    log_end, log_width = (jnp.log(jnp.where(usable, v, 1)) for v in (most_bent, high - low))
    terms = (p - 2) * log_end, 2 * log_width
    exponent = terms[0] + terms[1] + curve_error(low) * (absolute(terms[0]) + absolute(terms[1]))
    bend = 1.01 * absolute(p * (p - 1)) / 8 * jnp.exp(exponent)
    # At 0 the curvature may have no bound. No gap passes that of the chord from 0.
    from_zero = absolute(p - 1) / larger(p, 1) * _power(jnp, high, absolute(p))
    gap = jnp.where(usable, bend, jnp.inf)
    gap = jnp.where(p > 0, smaller(gap, from_zero), gap)
    concave = (p > 0) & (p < 1)
    return jnp.where(concave, 0, gap), jnp.where(concave, gap, 0)


CURVES = {
    "sqrt": Curve(
        lambda xp, t, p: xp.where(t == 0, 0, xp.sqrt(xp.where(t == 0, 1, t))),
        lambda t, p: divide(0.5, root(t)),
        _root_gaps,
        clipped=True,
    ),
    "signed_sqrt": Curve(
        _signed_root, lambda t, p: divide(0.5, root(absolute(t))), _signed_root_gaps
    ),
    "reciprocal": Curve(
        lambda xp, t, p: 1 / t,
        lambda t, p: -1 / t**2,
        _reciprocal_gaps,
        defined=lambda low, high, p: (low > 0) | (high < 0),
    ),
    "square": Curve(
        lambda xp, t, p: t * t,
        lambda t, p: 2 * t,
        lambda low, high, p: _by_curvature(low, high, 2, 2),
        lambda low, high: (_nearest_zero(low, high) ** 2, _farthest(low, high) ** 2),
    ),
    "abs": Curve(
        lambda xp, t, p: abs(t),
        lambda t, p: jnp.sign(t),
        lambda low, high, p: (2 * _kink(low, high), 0 * low),
        lambda low, high: (_nearest_zero(low, high), _farthest(low, high)),
    ),
    "exp": Curve(
        lambda xp, t, p: xp.exp(t),
        lambda t, p: jnp.exp(t),
        lambda low, high, p: _by_curvature(low, high, 0, jnp.exp(high)),
    ),
    "log": Curve(
        lambda xp, t, p: xp.log(t),
        lambda t, p: 1 / t,
        lambda low, high, p: (0 * low, ((high - low) / low) ** 2 / 8),
        lambda low, high: (jnp.log(low) - 8 * epsilon(low), jnp.log(high) + 8 * epsilon(low)),
        lambda low, high, p: low > 0,
    ),
    "sin": Curve(lambda xp, t, p: xp.sin(t), lambda t, p: jnp.cos(t), _sine_gaps, _sine_extremes),
    "tanh": Curve(lambda xp, t, p: xp.tanh(t), lambda t, p: 1 - jnp.tanh(t) ** 2, _tanh_gaps),
    "atan": Curve(lambda xp, t, p: xp.arctan(t), lambda t, p: 1 / (1 + t * t), _atan_gaps),
    "power": Curve(
        _power,
        lambda t, p: p * divide(_power(jnp, t, p), t),
        _power_gaps,
        defined=lambda low, high, p: (low > 0) | (p > 0),
        clipped=True,
    ),
}
