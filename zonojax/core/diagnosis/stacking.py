"""An instant's two equations as one matrix, with a steady fault's sizes as further states."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.core.systems.model import Model
from zonojax.maths.sets.zonotope import Zonotope


def size_count(model: Model) -> int:
    """The number of further states: one for each of the fault's generators, and each actuator."""
    if model.steady is None:
        return 0
    gains = 0 if model.actuator_gain.radius is None else model.sizes[1]
    return model.shared.generators.shape[-1] - model.shared_noises + gains


def with_sizes(states: Zonotope, model: Model) -> Zonotope:
    """The set, beside one for the further states."""
    return with_unknowns(states, size_count(model))


def with_unknowns(states: Zonotope, count: int) -> Zonotope:
    """The set, beside so many further states that each lie within ±1."""
    if not count:
        return states
    generators = jnp.pad(states.generators, ((0, count), (0, count)))
    generators = generators.at[-count:, -count:].set(jnp.eye(count, dtype=generators.dtype))
    return Zonotope(jnp.pad(states.center, (0, count)), generators)


def equations_of(at: Instant, sensing: Inclusion, moving: Inclusion) -> Float[Array, "k s"]:
    """The equations as a `Ring` has them. A steady mode's sizes are states that never change."""
    model, n = at.model, len(moving.matrix)
    shared, count = model.shared.generators.shape[1], size_count(model)
    V, W = sensing.spread.generators, moving.spread.generators
    only_sensed = jnp.zeros((n, V.shape[1] - shared), W.dtype)
    top = jnp.pad(jnp.hstack([sensing.matrix, V]), ((0, 0), (0, W.shape[1] - shared)))
    bottom = jnp.hstack([moving.matrix, W[:, :shared], only_sensed, W[:, shared:]])
    equations = jnp.vstack([top, bottom]).T
    if not count or model.steady is None:
        return equations
    first_gain = V.shape[1] + model.disturbance.generators.shape[1]
    faults = np.arange(model.shared_noises, shared)
    rows = n + np.r_[faults, first_gain + np.arange(count - len(faults))].astype(np.int32)
    # Where a log leaves the input or the step's length open, a size's effect is no fixed multiple.
    moved = equations[rows] * (model.steady if at.doubt is None else 0)
    equations = jnp.pad(equations.at[rows].add(-moved), ((0, 0), (0, count)))
    return jnp.vstack(
        [equations[:n], jnp.hstack([moved, jnp.eye(count, dtype=moved.dtype)]), equations[n:]]
    )


def unknowns_apart(at: Instant, estimate: Zonotope) -> tuple[int, int]:
    """How many of those equations' last generators are the output's alone, and the next state's."""
    if at.model.tolerances is not None:  # They have more, and counting none is always right.
        return 0, 0
    shared = at.model.shared.generators.shape[1]
    sensed = at.measurement(estimate).spread.generators.shape[1]
    moved = at.transition(estimate).spread.generators.shape[1]
    return sensed - shared, moved - shared


def is_noise(model: Model, sensing: Inclusion, count: int) -> Bool[np.ndarray, " count"]:
    """Which of those equations' generators are the plant's disturbance and noise."""
    shared, sensed = model.shared.generators.shape[1], sensing.spread.generators.shape[1]
    found = np.arange(count) < model.shared_noises
    found[shared : shared + model.noise.generators.shape[1]] = True
    if model.maps is None or model.maps.sample_time is None:
        found[sensed : sensed + model.disturbance.generators.shape[1]] = True
    return found
