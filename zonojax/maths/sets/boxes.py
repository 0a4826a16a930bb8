"""A box that is carried beside a zonotope, and the ways in which each cuts the other."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def outer_radius(states: Factored) -> Float[Array, " n"]:
    """The set's radius, with the rounding of its sum."""
    radius = states.radius
    return radius * (1 + states.factors.columns * epsilon(radius))


def box_around(states: Zonotope | Factored) -> Interval:
    """The set's interval hull."""
    return Interval(states.center, outer_radius(Factored.of(states)))


def as_zonotope(box: Interval) -> Zonotope:
    """The box as a set."""
    return Zonotope(box.center, jnp.diag(box.spread))


def box_between(low: Float[Array, "*n"], high: Float[Array, "*n"]) -> Interval:
    """The box with these ends, in either order."""
    rounding = lax.stop_gradient(2 * epsilon(low) * (jnp.abs(low) + jnp.abs(high)) + smallest(low))
    return Interval((low + high) / 2, absolute(high - low) / 2 + rounding)


def cut(box: Interval, other: Interval) -> Interval:
    """Their intersection. A NaN bounds nothing, and if it is empty the mode is wrong anyway."""

    def ends(own: Interval) -> tuple[Array, Array]:
        return own.center - own.spread, own.center + own.spread

    (low, high), (other_low, other_high) = ends(box), ends(other)
    low = jnp.where((other_low > low) | jnp.isnan(low), other_low, low)
    high = jnp.where((other_high < high) | jnp.isnan(high), other_high, high)
    both = box_between(low, high)
    # An entry that nothing cuts stays as it is, or rounding would widen it at every step.
    is_same = both.spread >= box.spread + 0 * box.center
    center = jnp.where(is_same, box.center, both.center)
    return Interval(center, jnp.where(is_same, box.spread, both.spread))


def boxed_unless(kept: Bool[Array, " n"], states: Zonotope, box: Interval) -> Zonotope:
    """A set that holds what both do: the rows of `states` that are `kept`, and else the box's."""
    center = jnp.where(kept, states.center, box.center)
    generators = jnp.where(kept[:, None], states.generators, 0)
    return Zonotope(center, jnp.hstack([generators, jnp.diag(jnp.where(kept, 0, box.spread))]))
