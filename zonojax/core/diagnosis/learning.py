"""The window's steps, and the observer that learns the tolerances for it.

That observer is a zonotopic Kalman filter of the state and the tolerances together. It excludes
nothing. It only keeps a narrow box, over which the window's equations are linear to second order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.diagnosis.residual_tests import Evidence
from zonojax.core.diagnosis.stacking import with_unknowns
from zonojax.core.observers.corrector import correction
from zonojax.core.systems.instant import Inclusion, Instant, reach
from zonojax.core.systems.lifting import Lifted
from zonojax.core.systems.model import with_columns
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.boxes import as_zonotope, box_around, boxed_unless, cut
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope

# The filter starts again from the box where it is so much wider than that, or than a tolerance.
_TOO_WIDE = 5
_GENERATORS_A_STATE = 18


class Learned(NamedTuple):
    """A set and a box that both hold (x, θ), given the outputs so far."""

    joint: Zonotope
    bounds: Interval

    @property
    def box(self) -> Zonotope:
        """The bounds as a set."""
        return as_zonotope(self.bounds)


class Link(NamedTuple):
    """One step as a window takes it in: each instant with a set for its states, and equations."""

    now: Instant
    before: Zonotope
    sensed_now: Inclusion
    moving: Inclusion
    after: Instant
    later: Zonotope
    sensed_after: Inclusion


def _beside(one: Interval, other: Interval) -> Interval:
    return Interval(jnp.r_[one.center, other.center], jnp.r_[one.spread, other.spread])


def _reduced(joint: Factored, bounds: Interval, count: int, kept: Needed = True) -> Zonotope:
    """Generators are ranked by their shares of the box, which no unit changes."""
    scale: Float[Array, " n"] = lax.stop_gradient(divide(1, bounds.spread + joint.radius))
    reduction = Combastel(jnp.diag(divide(scale, scale.max()) ** 2))
    return joint.fitted(count, reduction, kept)


def _within_reach(joint: Zonotope, bounds: Interval, radius: Array, n: int) -> Zonotope:
    """The set, with the box in place of each row whose `radius` has outgrown it or broken down."""
    is_useful = radius + 0 * joint.center <= _TOO_WIDE * jnp.asarray(bounds.spread).at[n:].set(1)
    return boxed_unless(is_useful, joint, bounds)


@full_precision
def first_learned(initial_set: Zonotope, first: Instant) -> Learned | None:
    """What is known before any output, or None for a model without tolerances."""
    if first.model.tolerances is None:
        return None
    joint = Factored.of(with_unknowns(initial_set, first.model.tolerances.count))
    size = len(joint.center)
    bounds = box_around(joint)
    reduced = _reduced(joint, bounds, _GENERATORS_A_STATE * size)
    return Learned(with_columns(reduced, (_GENERATORS_A_STATE + 1) * size), bounds)


def equations_at(
    at: Instant, states: Zonotope, learned: Learned | None
) -> tuple[Inclusion, Inclusion]:
    """An instant's map to the output, and its step. With tolerances, the `states` include those."""
    if learned is None:
        return at.measurement(states), at.transition(states)
    lifted = Lifted(at, states, learned.bounds)
    return lifted.measurement(), lifted.transition()


@full_precision
def link_of(evidence: Evidence, learned: Learned | None) -> tuple[Link, Learned | None]:
    """The step that the evidence shows, and what is known after it."""
    now, before = evidence.now, evidence.estimate
    after, later = evidence.after, evidence.update.state.estimate
    if learned is None:
        equations = equations_at(now, before, None)
        return Link(now, before, *equations, after, later, after.measurement(later)), None
    n = len(before.center)
    sensed_now, moving = equations_at(now, learned.joint, learned)
    rounding = moving.rounding(reach(learned.joint))
    predicted = moving.image(Factored.of(learned.joint)).widened(rounding)
    bounds = _beside(box_around(later), take(learned.bounds, slice(n, None)))
    if (passage := now.passage) is not None and passage.tolerances is not None:
        bounds = cut(bounds, _beside(passage.end, passage.tolerances))
    bounds = cut(bounds, box_around(predicted))
    # Where the outputs tell little, the filter's set outgrows the box that it began from.
    carried = moving.image(Factored.of(learned.box)).widened(moving.rounding(reach(learned.box)))
    bounds = cut(bounds, box_around(carried))

    sensing = Lifted(after, predicted.written_out(), bounds).measurement()
    joint = correction(predicted, sensing, after)[0]
    # The Kalman gain averages the noise, which widens the worst case of what is measured.
    measured = correction(predicted, sensing, after, trusts_outputs=True)[0]
    bounds = cut(cut(bounds, box_around(joint)), box_around(measured))

    count = _GENERATORS_A_STATE * len(bounds.center)
    reduced = _reduced(joint, bounds, count, evidence.context.kept)
    moved = Learned(_within_reach(reduced, bounds, joint.radius, n), bounds)
    return Link(now, learned.box, sensed_now, moving, after, moved.box, sensing), moved
