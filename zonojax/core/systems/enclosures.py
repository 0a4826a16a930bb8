"""A nonlinear model's two equations, as linear ones that hold over a set of states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.systems.equations import DIVERGED, Maps
from zonojax.core.systems.integration import reach_after_a_sample
from zonojax.maths.affine.enclosure import Enclosure, enclosure_along
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.numerics.rounding import epsilon, settled
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.zonotope import Zonotope

AnySet = Zonotope | Factored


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
        ranges = Line(0 * line.matrix, middle, 0 * columns, half, jnp.abs(middle) + half)
        line = Line(*(jnp.where(boxed, new.T, old.T).T for new, old in zip(ranges, line)))
    diverged = (states.radius > DIVERGED * maps.size).any()
    return line._replace(box=jnp.where(diverged, jnp.nan, line.box))


def output_line(maps: Maps, states: AnySet, u: Float[Array, " inputs"]) -> Line:
    """The outputs, before the sensors' gains and the noise."""
    n, dtype = len(states.center), states.center.dtype
    # An input that is not read is left out, so that XLA can see which calls are the same.
    u = u.astype(dtype) if maps.sensing.reads(slice(n, n + len(u))) else jnp.zeros(len(u), dtype)
    found = enclosure_along(maps.sensing, states, _others(maps, u, 0 * u), maps.domain)
    return _line(maps, found, states, states)


def state_line(
    maps: Maps,
    states: Zonotope,
    over: AnySet,
    u: Array,
    leeway: Array,
    signals: Zonotope,
    delays: tuple[Array, Array] | None = None,
) -> Line:
    """The next state, for a state in both sets. Only in continuous time has it the `signals`.

    `delays` are how much longer than the sample time the step is, and a radius around that.
    """
    others = _others(maps, u.astype(over.center.dtype), leeway)
    if maps.sample_time is None:
        return _line(maps, enclosure_along(maps.moving, over, others, maps.domain), over, states)
    # The model holds what the signals add over a whole sample.
    drive = jax.tree.map(lambda part: jnp.asarray(part / maps.sample_time, others.dtype), signals)
    pace_radius = None
    if delays is not None:
        span = maps.sample_time + delays[0]
        maps, pace_radius = dataclasses.replace(maps, sample_time=span), delays[1] / span
    maps, pace_radius = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, others.dtype), (maps, pace_radius)
    )
    over = Factored.of(over).written_out()
    reached, box = reach_after_a_sample(maps, over, others, drive, pace_radius)
    ends = (box, box) if maps.domain is None else maps.domain
    found = Enclosure(*reached[:4], box, *ends)
    return _line(maps, found, over, states)
