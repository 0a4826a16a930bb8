"""The enclosures of a nonlinear model with delays. Its maps know only the plant's own states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zonojax.core.systems import enclosures
from zonojax.core.systems.delays import Lines, lines_of
from zonojax.core.systems.enclosures import AnySet, Line
from zonojax.core.systems.faces import Passage
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.precision import in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.boxes import box_around
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def _lines(model: Model, like: Array) -> Lines | None:
    if model.channels is None or not model.channels.lag:
        return None
    return in_precision(lines_of(model.channels), like.dtype.name)


def _own(states: AnySet, lines: Lines) -> Zonotope:
    states, count = Factored.of(states).written_out(), lines.own.shape[1]
    return Zonotope(states.center[:count], states.generators[:count])


def _in_rows(rows: np.ndarray, line: Line, lines: Lines) -> Line:
    """An enclosure over the plant's own states, over all states and moved to these rows."""
    line = line._replace(matrix=line.matrix @ lines.own.T)
    return Line(*(rows.astype(lines.own.dtype) @ part for part in line))


def output_line(model: Model, states: AnySet, u: Array) -> Line:
    """The outputs, of which the delayed ones are the ends of their lines."""
    assert model.maps is not None
    if (lines := _lines(model, states.center)) is None:
        return enclosures.output_line(model.maps, states, u)
    present = enclosures.output_line(model.maps, _own(states, lines), u)
    line = _in_rows(lines.outputs.direct, present, lines)
    return line._replace(matrix=line.matrix + lines.outputs.end)


def _arriving(lines: Lines, u: Array, leeway: Array, states: Interval) -> tuple[Array, Array]:
    """The input that reaches the plant, and its radius: a delayed one is its line's end."""
    direct, end = lines.inputs.direct, lines.inputs.end
    return direct @ u + end @ states.center, direct @ leeway + end @ states.spread


def passage_from(
    model: Model,
    start: Interval,
    u: Array,
    leeway: Array,
    signals: Zonotope,
    delays: tuple[Array, Array] | None,
) -> Passage:
    """As in `enclosures`. It says nothing of the lines."""
    assert model.maps is not None
    if (lines := _lines(model, start.center)) is None:
        return enclosures.passage_from(model.maps, start, u, leeway, signals, delays)
    count = lines.own.shape[1]
    own, arriving = take(start, slice(count)), _arriving(lines, u, leeway, start)
    passage = enclosures.passage_from(model.maps, own, *arriving, _own(signals, lines), delays)
    unknown = jnp.full(len(start.center) - count, jnp.nan, start.center.dtype)
    return passage._replace(end=jax.tree.map(lambda own: jnp.r_[own, unknown], passage.end))


def state_line(
    model: Model,
    states: Zonotope,
    over: Factored,
    u: Array,
    leeway: Array,
    signals: Zonotope,
    delays: tuple[Array, Array] | None,
    passage: Passage | None,
) -> Line:
    """As in `enclosures`. A delayed input lies anywhere in the range of its line's end."""
    maps = model.maps
    assert maps is not None
    if (lines := _lines(model, states.center)) is None:
        return enclosures.state_line(maps, states, over, u, leeway, signals, delays, passage)
    inputs = lines.inputs
    arriving = _arriving(lines, u, leeway, box_around(over))
    own, narrowed, added = (_own(part, lines) for part in (states, over, signals))
    moved = enclosures.state_line(maps, own, narrowed, *arriving, added, delays, passage)
    line = _in_rows(lines.own, moved, lines)
    shift = lines.wiring["A"].astype(u.dtype)
    sent = Line(shift, inputs.head @ u, 0, inputs.head @ leeway, inputs.head @ absolute(u))  # type: ignore[arg-type]
    parts = [line, sent]
    if lines.outputs.head.any():
        sensed = _in_rows(lines.outputs.head, enclosures.output_line(maps, narrowed, u), lines)
        box = sensed.box + absolute(sensed.columns).sum(axis=1)
        parts.append(sensed._replace(columns=jnp.zeros_like(line.columns), box=box))
    return Line._make(map(sum, zip(*parts)))
