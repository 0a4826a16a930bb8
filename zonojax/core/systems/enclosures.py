"""A nonlinear model's two equations, as linear ones that hold over a set of states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.core.systems.equations import DIVERGED, Maps
from zonojax.core.systems.faces import Passage, box_through_a_sample
from zonojax.core.systems.integration import reach_after_a_sample
from zonojax.maths.affine.enclosure import Enclosure, enclosure_along
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.rounding import epsilon, settled
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

AnySet = Zonotope | Factored
# A row of a zonotope says how it moves with the others, which is worth this much width.
_MUCH_WIDER = 2
# If its own error is within this share of the box, it is an equation that a window can use. It
# then stays until it is far wider.
_SMALL_ERROR = 0.5
_FAR_WIDER = 30


class Line(NamedTuple):
    """The result lies in `matrix @ x + center`, plus the `columns` and a `box`."""

    matrix: Float[Array, "rows n"]
    center: Float[Array, " rows"]
    columns: Float[Array, "rows m"]
    box: Float[Array, " rows"]
    # The size of the centre's terms.
    size: Float[Array, " rows"]


def corrected(states: Zonotope, sensing: Any, output: Float[Array, " outputs"]) -> Factored:
    """The states that can have given this output, enclosed by a Kalman correction."""
    C, spread = sensing.matrix, sensing.spread
    identity = jnp.eye(len(states.center), dtype=C.dtype)
    gain = kernels.kalman(True, C, states.generators, spread.generators, identity, identity[:, :0])
    reach = absolute(states.center) + states.radius
    rounding = jnp.abs(gain) @ (
        sensing.rounding(reach) + sensing.terms * epsilon(C) * jnp.abs(output)
    )
    rounding = lax.stop_gradient(rounding + sensing.terms * epsilon(C) * reach)
    center = states.center + gain @ (output - C @ states.center - spread.center)
    factors = Factors(identity - gain @ C, states.generators, -gain @ spread.generators)
    return Factored(center, factors).widened(rounding)


def with_rounding(bounds: Float[Array, "2 count"]) -> Float[Array, "2 count"]:
    """Centres and radii, with the rounding of a gain's product and of a parameter's ends."""
    bounds = jnp.asarray(bounds)
    return bounds.at[1].add(4 * epsilon(bounds) * lax.stop_gradient(jnp.abs(bounds).sum(axis=0)))


def _others(maps: Maps, u: Array, leeway: Array) -> Float[Array, "2 others"]:
    """The centres and radii of the inputs and the parameters."""
    return with_rounding(jnp.hstack([jnp.stack([u, leeway]), maps.parameters]).astype(u.dtype))


def _with_rows_of(box: Interval, boxed: Bool[Array, " rows"], line: Line) -> Line:
    rows: tuple = (0, box.center, 0, box.spread, box.magnitude)
    return Line(*(jnp.where(boxed, new, old.T).T for new, old in zip(rows, line)))


def _line(maps: Maps, found: Enclosure, over: AnySet, states: AnySet) -> Line:
    """The enclosure `over` a set, for use on the `states`, which may be wider."""
    center = found.center - found.matrix @ over.center
    size = jnp.abs(found.center) + jnp.abs(found.matrix) @ jnp.abs(over.center)
    columns = jnp.hstack([found.by_inputs, found.own])
    line = Line(found.matrix, center, columns, found.error, size)
    if maps.domain is not None:
        # A set that outgrows the domain starts again from the function's range on that.
        half, middle = (found.high - found.low) / 2, (found.high + found.low) / 2
        outgrown = (2 * states.radius > maps.domain[1] - maps.domain[0]).any()
        spread = jnp.abs(found.matrix) @ states.radius + jnp.abs(columns).sum(axis=1) + found.error
        boxed = settled(outgrown & (half < spread))
        line = _with_rows_of(Interval(middle, half), boxed, line)
    diverged = (states.radius > DIVERGED * maps.size).any()
    return line._replace(box=jnp.where(diverged, jnp.nan, line.box))


def output_line(maps: Maps, states: AnySet, u: Float[Array, " inputs"]) -> Line:
    """The outputs, before the sensors' gains and the noise."""
    n, dtype = len(states.center), states.center.dtype
    # An input that is not read is left out, so that XLA can see which calls are the same.
    u = u.astype(dtype) if maps.sensing.reads(slice(n, n + len(u))) else jnp.zeros(len(u), dtype)
    found = enclosure_along(maps.sensing, states, _others(maps, u, 0 * u), maps.domain)
    return _line(maps, found, states, states)


def _over_a_sample(
    maps: Maps, others: Array, signals: Zonotope, delays: tuple[Array, Array] | None
) -> tuple[Maps, Zonotope, Array | None]:
    """The maps for this step's length, what adds to their rates, and that length's doubt."""
    assert maps.sample_time is not None
    # The model holds what the signals add over a whole sample.
    drive = jax.tree.map(lambda part: part / maps.sample_time, signals)
    pace_radius = None
    if delays is not None:
        span = maps.sample_time + delays[0]
        maps, pace_radius = dataclasses.replace(maps, sample_time=span), delays[1] / span
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, others.dtype), (maps, drive, pace_radius))


def passage_from(
    maps: Maps,
    start: Interval,
    u: Array,
    leeway: Array,
    signals: Zonotope,
    delays: tuple[Array, Array] | None = None,
) -> Passage:
    """The passage of a box through a sample in continuous time, with arguments as below."""
    others = _others(maps, u.astype(start.center.dtype), leeway)
    maps, drive, pace_radius = _over_a_sample(maps, others, signals, delays)
    return box_through_a_sample(maps, start, others, drive, pace_radius)


def _no_wider_than(end: Interval, line: Line, error: Float[Array, " n"], over: Zonotope) -> Line:
    """The box takes the place of each row that has broken down, or is much wider than it."""
    radius = jnp.abs(line.matrix @ over.generators).sum(axis=1)
    radius += jnp.abs(line.columns).sum(axis=1) + line.box + 0 * line.center
    widest = jnp.where(error <= _SMALL_ERROR * end.spread, _FAR_WIDER, _MUCH_WIDER) * end.spread
    boxed = settled(~(radius <= widest) & jnp.isfinite(end.magnitude))
    return _with_rows_of(end, boxed, line)


def state_line(
    maps: Maps,
    states: Zonotope,
    over: AnySet,
    u: Array,
    leeway: Array,
    signals: Zonotope,
    delays: tuple[Array, Array] | None = None,
    passage: Passage | None = None,
) -> Line:
    """The next state, for a state in both sets. Only in continuous time has it the `signals`.

    `delays` are how much longer than the sample time the step is, and a radius around that.
    """
    others = _others(maps, u.astype(over.center.dtype), leeway)
    if maps.sample_time is None:
        return _line(maps, enclosure_along(maps.moving, over, others, maps.domain), over, states)
    maps, drive, pace_radius = _over_a_sample(maps, others, signals, delays)
    over = Factored.of(over).written_out()
    within = maps if passage is None else dataclasses.replace(maps, domain=passage.tube)
    reached, box = reach_after_a_sample(within, over, others, drive, pace_radius)
    ends = (box, box) if maps.domain is None else maps.domain
    line = _line(maps, Enclosure(*reached[:4], box, *ends), over, states)
    if passage is None:
        return line
    error = jnp.abs(reached.remainder).sum(axis=1) + box
    return _no_wider_than(take(passage.end, slice(len(over.center))), line, error, over)
