"""The filter that lets through what is safe.

An input is safe if, with the controller alone from the next step on, every mode that is left keeps
the limits and the input set for ever. If no probe can be shown to be safe, the controller acts
alone, and the last such proof still covers it.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.control.loop import ControlStep, effect_of_a_move
from zonojax.core.control.tubes import STRETCHES, Tubes
from zonojax.core.gains.forecast import Context, enclosure
from zonojax.core.systems.instant import Instant
from zonojax.maths.kernels import generators as kernels
from zonojax.maths.kernels.shares import safe_shares
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope

_GENERATORS_A_STATE = 4


def safe_inputs(
    control: ControlStep,
    step: Int[Array, ""],
    estimates: Zonotope,
    instants: Instant,
    kept: Bool[Array, " modes"],
    tubes: Tubes,
    left: Bool[Array, " modes"],
    trusted: Bool[Array, ""],
    inputs: Float[Array, "count inputs"],
) -> Float[Array, "count inputs"]:
    """Each of these admissible inputs, drawn towards the controller's until it is safe."""
    moves = inputs - control.alone
    of_mode = functools.partial(_shares, control, step, moves)
    shares = jax.vmap(of_mode)(estimates, instants, kept, tubes, left)
    share = jnp.where(left[:, None], shares, 1).min(axis=0)[:, None] * trusted
    shortened = jnp.where(share > 0, control.alone + share * moves, control.alone)
    return jnp.where(share >= 1, inputs, shortened)


def _shares(
    control: ControlStep,
    step: Int[Array, ""],
    moves: Float[Array, "count inputs"],
    estimate: Zonotope,
    now: Instant,
    kept: Bool[Array, ""],
    tubes: Tubes,
    needed: Bool[Array, ""],
) -> Float[Array, " count"]:
    """For one mode, the share of each move that keeps its tubes within their ends."""
    law = control.loop.law
    assert control.loop.certificates is not None
    forecast = control.forecast(estimate, now, Context(kept=kept))
    ahead = enclosure(forecast, forecast.kalman_gain())
    centre, reach = tubes.at(step + 1)
    controller = law.next_state(control.state, control.error, control.alone)
    offset = jnp.concatenate([ahead.center, controller]) - centre

    # One call gives the state's own radius and its reach along every row.
    n = len(estimate.center)
    few = ahead.factors.reduced(_GENERATORS_A_STATE * n, Combastel(), needed)
    along = jnp.vstack([jnp.eye(n, dtype=few.dtype), tubes.maps[:n].T])
    radii = kernels.radius(needed, along, few, along[:, :0]) * (1 + 1e-4)
    size = absolute(offset).at[:n].add(radii[:n])
    lower, upper = jnp.tile(control.loop.certificates.ends, STRETCHES)
    rounding = epsilon(few) * jnp.tile(tubes.rounding, STRETCHES)
    room = jnp.stack([-lower, upper]) - reach - (radii[n:] + rounding)
    map_radii = tubes.map_radii + epsilon(few) * jnp.tile(tubes.rounding_slopes, STRETCHES)

    effect, leeway = effect_of_a_move(now.model, law)
    return safe_shares(needed, tubes.maps, map_radii, room, offset, size, effect, leeway, moves)
