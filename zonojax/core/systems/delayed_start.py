"""What the delay lines hold at step 0."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from zonojax.core.systems.delays import Lines, lines_of
from zonojax.core.systems.enclosures import output_line
from zonojax.core.systems.equations import Maps
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import call_in_own_precision, full_precision
from zonojax.maths.numerics.pytrees import is_traced, stack, take
from zonojax.maths.sets.interval import Interval, hull_of
from zonojax.maths.sets.zonotope import Zonotope


@jax.jit
@full_precision
def _range_of_outputs(maps: Maps, states: Zonotope, u: Array) -> tuple[Array, Array]:
    line = output_line(maps, states, u)
    image = line.matrix @ states + line.center
    return image.center, image.radius + abs(line.columns).sum(axis=1) + line.box


def _sent(model: Model, earlier: Zonotope) -> tuple[Array, Any]:
    """The centre and the radius of g u - u₀."""
    assert model.operating_input is not None
    gain = model.actuator_gain
    center = gain.center * earlier.center - model.operating_input
    return center, model.leeway(abs(earlier.center), earlier.radius)


def _sensed(
    model: Model, lines: Lines, start: Zonotope, earlier: Zonotope | None
) -> tuple[Array, Array]:
    """The centre and the radius of what enters the outputs' lines from a state in `start`."""
    if model.maps is not None:
        own = lines.own.T @ start
        u = np.zeros(model.sizes[1])
        center, radius = call_in_own_precision(_range_of_outputs, model.maps, own, u)
        if not is_traced(center, radius) and not np.isfinite(center + radius).all():
            raise InputError("output_delay needs outputs that are bounded on all of initial_set.")
        return center, radius
    model = model.over_all_parameters()
    assert model.operating_input is not None
    added = np.eye(len(lines.own), len(model.shared.center)) @ model.shared + model.disturbance
    image = model.A.center @ start + added + model.B.center @ model.operating_input
    center = image.center
    radius = image.radius + model.A.spread @ (abs(start.center) + start.radius)
    if earlier is not None:
        drive, leeway = _sent(model, earlier)
        center = center + model.B.center @ drive
        radius = radius + model.B.magnitude @ leeway + model.B.spread @ abs(drive)
    return center @ lines.outputs.head, radius @ lines.outputs.head


def _filled(whole: np.ndarray, bounds: Interval) -> Zonotope:
    """Each state of these lines anywhere within its channel's bounds."""
    axes = np.eye(len(whole))[:, whole.any(axis=1)]
    return Zonotope(whole @ bounds.center, axes * (whole @ bounds.spread)[:, None])


@full_precision
def initial_set_of(plant: Plant, own: Model, covers: Model | None = None) -> Zonotope:
    """The initial set with the lines, whichever of these stacked models has held before step 0."""
    channels = own.channels
    if channels is None or not channels.lag:
        return plant.initial_set
    models = [take(each, i) for each in (own, covers) if each for i in range(len(each.bias))]
    lines = lines_of(channels)
    earlier = plant.earlier_inputs
    start = lines.own @ plant.initial_set
    if earlier is not None:
        sent = hull_of(*stack([_sent(model, earlier) for model in models]))
        start += _filled(lines.inputs.whole, sent)
        start += _filled(lines.sizes.whole, Interval(earlier.center, earlier.radius))
    if any(channels.output_delay):
        sensed = hull_of(*stack([_sensed(model, lines, start, earlier) for model in models]))
        start += _filled(lines.outputs.whole, sensed)
    return start
