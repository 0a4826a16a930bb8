"""A mode's boxes: one on the state for each piece of its tolerances' range.

A box takes a parameter at its worst in each equation and at each moment. That a tolerance is one
constant is won back by cutting its range into pieces. A piece that cannot explain an output is
dropped, and half of another takes its place. So the work stays the same, and goes where it counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.pytrees import select, take
from zonojax.maths.sets.boxes import box_between
from zonojax.maths.sets.interval import Interval

_MOST_PIECES = 16
# Each piece costs two enclosures for each state, so a larger plant gets fewer.
_PIECES_TIMES_STATES = 64
# Halving is exact down to this radius, also in float32.
_NARROWEST = 2.0**-12


class Boxes(NamedTuple):
    """If the mode is right, the state and the tolerances lie together in a piece that is `left`."""

    states: Interval
    # Each counts from -1 to 1. With none, there is one piece.
    tolerances: Interval
    left: Bool[Array, " pieces"]
    # The least of the pieces' margins at the last output. Above 1, it has excluded the mode.
    margin: Float[Array, ""]

    @classmethod
    def of(cls, box: Interval, tolerances: int) -> "Boxes":
        """One piece, with room for the others."""
        affordable = max(_PIECES_TIMES_STATES // len(box.center), 1)
        count = min(affordable, _MOST_PIECES) if tolerances else 1
        whole = jnp.ones((count, tolerances), box.center.dtype)
        states = jax.tree.map(lambda part: jnp.tile(part, (count, 1)), box)
        margin = jnp.zeros((), whole.dtype)
        return cls(states, Interval(0 * whole, whole), jnp.arange(count) == 0, margin)

    def around(self, boxes: Interval) -> Interval:
        """The hull of these boxes, one for each piece, over the pieces that are left."""
        if self.left.shape[-1] == 1:
            return jax.tree.map(lambda part: part[..., 0, :], boxes)
        left = self.left[..., None]
        # A batched maximum can drop a NaN, which a sum keeps.
        unknown = jnp.where(left, 0 * boxes.magnitude, 0).sum(axis=-2)
        low = jnp.where(left, boxes.center - boxes.spread, jnp.inf).min(axis=-2)
        high = jnp.where(left, boxes.center + boxes.spread, -jnp.inf).max(axis=-2)
        return box_between(low + unknown, high + unknown)

    @property
    def hull(self) -> Interval:
        """One box that holds the state."""
        return self.around(self.states)


def refilled(boxes: Boxes, weights: Float[Array, "pieces p"]) -> Boxes:
    """Halve pieces until no place is free, each across the tolerance that widens its box most."""
    count, unknowns = weights.shape

    def halve(_: int, carry: tuple[Boxes, Array]) -> tuple[Boxes, Array]:
        boxes, weights = carry
        may_halve = boxes.left[:, None] & (boxes.tolerances.spread > _NARROWEST) & (weights > 0)
        widest = jnp.where(may_halve, weights, 0).argmax()
        parent, free = widest // unknowns, boxes.left.argmin()
        sides = (jnp.arange(count) == free).astype(weights.dtype) - (jnp.arange(count) == parent)
        is_halved = (sides[:, None] != 0) & (jnp.arange(unknowns) == widest % unknowns)
        sources = jnp.where(sides > 0, parent, jnp.arange(count))
        states, tolerances, left, copied = take((*boxes[:3], weights), sources)
        radius = jnp.where(is_halved, tolerances.spread / 2, tolerances.spread)
        center = tolerances.center + jnp.where(is_halved, sides[:, None] * radius, 0)
        halved = Boxes(states, Interval(center, radius), left, boxes.margin)
        new = halved, jnp.where(is_halved, copied / 2, copied)
        return select(may_halve.any() & ~boxes.left.all(), new, carry)

    return boxes if count == 1 else lax.fori_loop(1, count, halve, (boxes, weights))[0]
