"""The box that a bank carries beside each observer's set, for equations in continuous time.

A zonotope follows an oscillation, and a box a flow whose slope has no bound. At each step the
observer's set and the output cut the box, and the box's passage narrows the observer's equations.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.diagnosis.pieces import Boxes, refilled
from zonojax.core.observers.interface import output_residual
from zonojax.core.systems.faces import Passage
from zonojax.core.systems.instant import Instant, reach
from zonojax.core.systems.lifting import narrowed_to
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.adaptive_loops import by_forward_mode
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import T
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import divide, greatest, largest, least
from zonojax.maths.sets.boxes import as_zonotope, box_around, box_between, cut, outer_radius
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def _with_gradient_for(model: Model, function: Callable[..., T]) -> Callable[..., T]:
    """Boxes have a gradient only in a plant's own numbers. Forward mode copes with their NaN."""
    if model.maps is not None and model.maps.exact_gradients:
        return by_forward_mode(function)
    return lambda *arguments: function(*lax.stop_gradient(arguments))


@full_precision
def first_boxes(estimate: Zonotope, first: Instant) -> Boxes | None:
    """The boxes at step 0, or None for a model that has none."""
    maps, tolerances = first.model.maps, first.model.tolerances
    if maps is None or maps.sample_time is None:
        return None
    hull = box_around(estimate if maps.exact_gradients else lax.stop_gradient(estimate))
    # The initial set was rounded to this precision.
    hull = Interval(hull.center, hull.spread + epsilon(hull.center) * hull.magnitude)
    return Boxes.of(hull, 0 if tolerances is None else tolerances.count)


def _in_piece(at: Instant, tolerances: Interval) -> Instant:
    if at.model.tolerances is None:
        return at
    # The margin covers the rounding of the parameters' new centres.
    wider = Interval(tolerances.center, tolerances.spread + 8 * epsilon(tolerances.center))
    return dataclasses.replace(at, model=narrowed_to(at.model, wider))


def _cut_by_output(box: Interval, at: Instant) -> Interval:
    """Each output bounds each state in it, when all its other terms are at their worst."""
    states = as_zonotope(box)
    sensing = at.measurement(states)
    residual = output_residual(states, at)
    C = sensing.matrix
    whole = outer_radius(residual) + sensing.rounding(reach(states))
    whole = whole * (1 + sensing.terms * epsilon(C)) + 4 * epsilon(C) * jnp.abs(residual.center)
    others = whole[:, None] - jnp.abs(C) * box.spread
    is_read = jnp.abs(C) > smallest(C) ** 0.5
    slopes = jnp.where(is_read, C, 1)
    middle, radius = residual.center[:, None] / slopes, others / jnp.abs(slopes)
    is_read &= jnp.isfinite(middle + radius)
    low = greatest(jnp.where(is_read, middle - radius, -box.spread))
    high = least(jnp.where(is_read, middle + radius, box.spread))
    room = 4 * epsilon(C) * box.magnitude
    return cut(box, box_between(box.center + low - room, box.center + high + room))


def _around_all(boxes: Boxes, each: Passage) -> Passage:
    tubes = jnp.where(boxes.left[:, None, None], each.tube, each.tube[boxes.left.argmax()])
    tube = jnp.stack([least(tubes[:, 0]), greatest(tubes[:, 1])])
    return Passage(tube, boxes.around(each.end), None, boxes.around(boxes.tolerances))


@full_precision
def passages(boxes: Boxes, now: Instant) -> tuple[Passage, Instant]:
    """Each piece's passage through the step, and the instant with one passage that holds them."""

    def of_piece(box: Interval, tolerances: Interval, left: Array, now: Instant) -> Passage:
        at = _in_piece(now, tolerances)
        # A free place gets a box of NaN, which takes no work.
        start = jax.tree.map(lambda part: jnp.where(left, part, jnp.nan), _cut_by_output(box, at))
        return at.passage_from(start)

    each = jax.vmap(_with_gradient_for(now.model, of_piece), (0, 0, 0, None))(*boxes[:3], now)
    whole = _with_gradient_for(now.model, _around_all)(boxes, each)
    return each, dataclasses.replace(now, passage=whole)


def _margin(box: Interval, hull: Interval, at: Instant) -> Float[Array, ""]:
    """Above 1 if the box misses the observer's `hull`, or cannot give some output."""
    residual = output_residual(as_zonotope(cut(box, hull)), at)
    distances = jnp.abs(jnp.r_[residual.center, box.center - hull.center])
    radii = jnp.r_[outer_radius(residual), box.spread + hull.spread]
    ratios = distances / (radii * (1 + 8 * epsilon(radii)) + smallest(radii) ** 0.5)
    return largest(jnp.where(jnp.isnan(ratios), 0, ratios))


def _weights(each: Passage, boxes: Boxes, model: Model) -> Float[Array, "pieces p"]:
    """How much each tolerance has widened each piece's box."""
    if model.tolerances is None or each.shares is None:
        return boxes.tolerances.spread
    slopes = jnp.abs(model.tolerances.slopes["parameters"])
    radii = boxes.tolerances.spread[:, :, None] * slopes
    whole = radii.sum(axis=1) + model.rest("parameters", model.tolerances)
    return (radii * divide(each.shares, whole)[:, None]).sum(axis=2)


@full_precision
def next_boxes(
    boxes: Boxes, each: Passage, now: Instant, after: Instant, estimate: Zonotope
) -> Boxes:
    """The ends of the passages, tested by the output `after` and cut by the observer's next set."""

    def of_piece(end: Interval, tolerances: Interval, hull: Interval, after: Instant) -> tuple:
        return cut(end, hull), _margin(end, hull, _in_piece(after, tolerances))

    of_pieces = jax.vmap(_with_gradient_for(now.model, of_piece), (0, 0, None, None))
    states, margins = of_pieces(each.end, boxes.tolerances, box_around(estimate), after)
    margins = settled(jnp.where(boxes.left, margins, jnp.inf))
    # A mode that is excluded keeps its best piece, so that its numbers still mean something.
    left = margins <= jnp.maximum(margins.min(), 1)
    moved = Boxes(states, boxes.tolerances, left & boxes.left, margins.min())
    return refilled(moved, _weights(*lax.stop_gradient((each, boxes, now.model))))
