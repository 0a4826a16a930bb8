"""A nonlinear model's two equations, as linear ones that hold over a set of states."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.affine.forms import Enclosure, enclosure_along
from zonojax.kernels.arithmetic import absolute, epsilon, gram_inverse, larger
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.equations import Maps


class Line(NamedTuple):
    """The result lies in `matrix @ x + center`, plus the `columns` and a `box`."""

    matrix: Float[Array, "rows n"]
    center: Float[Array, " rows"]
    columns: Float[Array, "rows m"]
    box: Float[Array, " rows"]
    # The size of the centre's terms.
    size: Float[Array, " rows"]


def corrected(states: Zonotope, sensing: Any, output: Float[Array, " outputs"]) -> Zonotope:
    """The states that can have given this output, enclosed by a Kalman correction."""
    C, spread = sensing.matrix, sensing.spread
    own = jnp.pad(states.generators, ((0, 0), (0, spread.generators.shape[1])))
    seen = jnp.hstack([C @ states.generators, spread.generators])
    gain = own @ seen.T @ gram_inverse(seen @ seen.T)
    reach = absolute(states.center) + states.radius
    rounding = jnp.abs(gain) @ (
        sensing.rounding(reach) + sensing.terms * epsilon(C) * jnp.abs(output)
    )
    rounding = lax.stop_gradient(rounding + sensing.terms * epsilon(C) * reach)
    center = states.center + gain @ (output - C @ states.center - spread.center)
    return Zonotope(center, jnp.hstack([own - gain @ seen, jnp.diag(rounding)]))


def _enclosure(maps: Maps, tape: Any, states: Zonotope, u: Array, leeway: Array) -> Enclosure:
    others = jnp.hstack([jnp.stack([u, leeway]), maps.parameters])
    # The rounding of a gain's product with the input, and of a parameter's ends.
    others = others.at[1].add(4 * epsilon(u) * lax.stop_gradient(jnp.abs(others).sum(axis=0)))
    return enclosure_along(tape, states, others.astype(states.center.dtype), maps.domain)


def _line(maps: Maps, found: Enclosure, over: Zonotope, states: Zonotope, extra: Any = 0) -> Line:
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
        boxed = outgrown & (half < spread)
        ranges = Line(0 * line.matrix, middle, 0 * columns, half, jnp.abs(middle) + half)
        line = Line(*(jnp.where(boxed, new.T, old.T).T for new, old in zip(ranges, line)))
    diverged = jnp.where((states.radius > maps.limit).any(), jnp.nan, 0)
    return line._replace(box=line.box + extra + diverged)


def output_line(maps: Maps, states: Zonotope, u: Float[Array, " inputs"]) -> Line:
    """The outputs, before the sensors' gains and the noise."""
    return _line(maps, _enclosure(maps, maps.sensing, states, u, 0 * u), states, states)


def state_line(
    maps: Maps, states: Zonotope, over: Zonotope, u: Array, leeway: Array, added: Array
) -> Line:
    """The next state, for a state in both sets, before the signals that add up to `added`."""
    found, extra = _enclosure(maps, maps.moving, over, u, leeway), jnp.zeros_like(added)
    if maps.error is not None:
        # Estimates: the integration error, and what the flow makes of all that varies in a step.
        mixing = larger(maps.mixing, absolute(found.matrix - jnp.eye(len(added), dtype=u.dtype)))
        varying = added + absolute(found.by_inputs).sum(axis=1) / 2
        extra = absolute(maps.at(maps.error, over.center, u)) + mixing @ varying
    return _line(maps, found, over, states, extra)
