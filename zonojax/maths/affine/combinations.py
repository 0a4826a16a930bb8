"""The operations on several uncertain numbers, each with its line."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.affine.forms import Forms, Linearisation, Row
from zonojax.maths.affine.lookup import Kind
from zonojax.maths.numerics.pytrees import select, take
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide, larger, smaller

Width = Callable[[Forms], Row]


def _product(x: Forms, width_of: Width) -> Linearisation:
    """With s and t the deviations scaled to [-1, 1], 4 s t = (s + t)² - (s - t)²."""
    low, high, eps = x.low[:2], x.high[:2], epsilon(x.low)
    middle, reach = (low + high) / 2, larger(-low, high)
    radius = (high - low) / 2 + 2 * eps * reach
    usable = (radius > smallest(low) ** 0.4).all(axis=0)
    scale = 1 / jnp.where(usable, radius, 1)
    signed = scale * np.array([[1, 1], [1, -1]], low.dtype)[..., None]
    both = x._replace(
        slopes=(signed[..., None] * x.slopes[:2]).sum(axis=1),
        error=(scale * x.error[:2]).sum(axis=0),
        size=(scale * (x.size[:2] + reach)).sum(axis=0),
    )
    most = absolute((signed * (x.center[:2] - middle)).sum(axis=1)) + width_of(both)
    up, down = radius[0] * radius[1] * jnp.where(usable, smaller(most / 2, 1), 1) ** 2
    corners = [a * b for a in (low[0], high[0]) for b in (low[1], high[1])]
    return Linearisation(
        jnp.pad(middle[::-1], ((0, len(x.center) - 2), (0, 0))),
        (up - down) / 2 - middle[0] * middle[1],
        (up + down) / 2,
        functools.reduce(smaller, corners),
        functools.reduce(larger, corners),
        2 * reach[0] * reach[1],
        x.lost[0] | x.lost[1],
    )


def _weights(x: Forms, *weights: Row) -> Float[Array, "operands slots"]:
    return jnp.pad(jnp.stack(weights), ((0, len(x.center) - len(weights)), (0, 0)))


def _difference(one: Forms, other: Forms, width_of: Width) -> tuple[Row, Row]:
    """The centre of one form less another, and how far it reaches from that."""
    apart = one._replace(
        slopes=one.slopes - other.slopes, error=one.error + other.error, size=one.size + other.size
    )
    return one.center - other.center, width_of(apart)


def _choice(x: Forms, width_of: Width) -> Linearisation:
    """The branch that the test settles, or else the middle of both."""
    test, no, yes = (take(x, place) for place in range(3))
    takes_no, takes_yes = (test.low <= 0) | test.lost, (test.high > 0) | test.lost
    both = takes_no & takes_yes
    # Where a branch is undefined its form still has a value, which need not lie in its range. So
    # only the forms can say how far apart the two are.
    center, reach = _difference(yes, no, width_of)
    gap = absolute(center) + reach
    share = jnp.where(both, 0.5, takes_yes).astype(gap.dtype)
    first = select(takes_no, (no.low, no.high), (yes.low, yes.high))
    second = select(takes_yes, (yes.low, yes.high), (no.low, no.high))
    return Linearisation(
        jnp.stack([0 * share, 1 - share, share]),
        0 * share,
        jnp.where(both, gap / 2, 0),
        smaller(first[0], second[0]),
        larger(first[1], second[1]),
        jnp.where(both, gap, 0),
        (takes_no & no.lost) | (takes_yes & yes.lost),
    )


def _maximum(x: Forms, width_of: Width) -> Linearisation:
    """The first operand, plus the chord of what the second exceeds it by."""
    one, other = take(x, 0), take(x, 1)
    center, reach = _difference(other, one, width_of)
    behind = larger(smaller(reach - center, one.high - other.low), 0)
    ahead = larger(smaller(reach + center, other.high - one.low), 0)
    share = settled(divide(ahead, ahead + behind))
    # The rounding of the share counts with the lesser of its two terms.
    gap = larger(share * behind, (1 - share) * ahead)
    return Linearisation(
        _weights(x, 1 - share, share),
        gap / 2,
        gap / 2,
        larger(one.low, other.low),
        larger(one.high, other.high),
        gap,
        one.lost | other.lost,
    )


def _angle(x: Forms, _: Width) -> Linearisation:
    """arctan2 by its tangent plane. Its curvature is 1 / r², and it jumps on the negative axis."""
    low, high = x.low[:2], x.high[:2]
    on_the_cut = (low[0] <= 0) & (high[0] >= 0) & (low[1] <= 0)
    low, high = (jnp.where(on_the_cut, 1, end) for end in (low, high))
    # In these units no square overflows.
    unit = lax.stop_gradient(larger(*larger(-low, high)))
    corners = [jnp.arctan2(a, b) for a in (low[0], high[0]) for b in (low[1], high[1])]
    low, high = low / unit, high / unit
    middle, radius = (low + high) / 2, (high - low) / 2 + 2 * epsilon(low)
    nearest = (larger(larger(low, -high), 0) ** 2).sum(axis=0)
    smooth = settled(~on_the_cut & (nearest > epsilon(low)))
    squared = jnp.where(smooth, (middle**2).sum(axis=0), 1)
    bend = (radius**2).sum(axis=0) / (2 * jnp.where(smooth, nearest, 1))
    return Linearisation(
        _weights(x, middle[1] / squared / unit, -middle[0] / squared / unit),
        jnp.arctan2(*jnp.where(smooth, middle, 1)),
        jnp.where(smooth, bend, 2 * np.pi),
        jnp.where(on_the_cut, -np.pi, functools.reduce(smaller, corners)),
        jnp.where(on_the_cut, np.pi, functools.reduce(larger, corners)),
        np.pi + bend,
        x.lost[0] | x.lost[1],
    )


class Combination(NamedTuple):
    """An operation's value, by NumPy or `jax.numpy`, and its line over some forms."""

    value: Callable[..., Array]
    line: Callable[[Forms, Width], Linearisation]


COMBINATIONS: dict[Kind, Combination] = {
    "product": Combination(lambda xp, x, y, *_: x * y, _product),
    "max": Combination(lambda xp, x, y, *_: xp.where(x >= y, x, y) + 0 * x, _maximum),
    "atan2": Combination(lambda xp, y, x, *_: xp.arctan2(y, x), _angle),
    "choose": Combination(
        lambda xp, test, no, yes: xp.where(test > 0, yes, no) + 0 * test, _choice
    ),
}
