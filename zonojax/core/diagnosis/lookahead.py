"""Looking several steps ahead: how far apart a held input puts the modes' outputs.

It only steers. No exclusion rests on it.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal, kalman_step
from zonojax.core.systems.points import point_step
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.sets.input_sets import InputSet, Polytope

# The variance of uniform noise, as a share of its bound's square.
UNIFORM_VARIANCE = 1 / 3
# In standard deviations, the distance over which a pair's weight falls by e.
SOFTNESS = 10.0
_MOST_CORNERS = 32
_MOST_VERTICES = 256


def rim(inputs: int) -> Float[np.ndarray, "count inputs"]:
    """Points on the rim of the unit box."""
    if inputs <= 3:
        levels = [1, 0.5, 0, -0.5, -1] if inputs == 2 else [1, 0, -1]
        points = np.array(list(itertools.product(levels, repeat=inputs)), float)
        return points[np.abs(points).max(axis=1) == 1]
    corners = np.random.default_rng(0).choice([1.0, -1.0], (_MOST_CORNERS // 2, inputs))
    half = np.vstack([np.unique(corners * corners[:, :1], axis=0), np.ones(inputs), np.eye(inputs)])
    return np.vstack([half, -half])


def extremes(inputs: InputSet) -> Float[Array, "count inputs"]:
    """A polytope's vertices, or else some points all around the set."""
    if isinstance(inputs, Polytope) and len(inputs.vertices) <= _MOST_VERTICES:
        return jnp.asarray(inputs.vertices)
    return jax.vmap(inputs.extreme)(jnp.asarray(rim(len(inputs.center))))


def settled_covariance(scaled: Nominal) -> Float[np.ndarray, "n n"]:
    """The Kalman filter's covariance after many steps, for a plant in the units of its `scales`."""
    A, _, C, E, F = scaled
    P = np.eye(len(A))
    for _ in range(100):
        P = kalman_step(A, C, E, F, P)[1]
        if np.abs(P).max() > 1e10:  # A state that no output sees is running away.
            break
    return P


def whitening(covariance: Float[np.ndarray, "rows rows"]) -> Float[np.ndarray, "rows rows"]:
    """The matrix that makes such errors independent, of variance 1."""
    covariance = covariance + np.diag(1e-6 * np.diag(covariance) + 1e-12)
    return np.linalg.inv(np.linalg.cholesky(covariance))


def best_candidate(
    distances: Float[Array, "pairs count"],
    alive: Bool[Array, " modes"],
    weights: Float[Array, " modes"],
    softness: Float[Array, ""] | float,
) -> Int[Array, ""]:
    """The input under which the pairs of live modes are least likely to stay confused."""
    first, second = np.triu_indices(len(alive), 1)
    pairs = alive[first] & alive[second]
    scores = jnp.log(weights[first] + weights[second] + 1e-30)[:, None] - distances / softness
    costs = jax.nn.logsumexp(jnp.where(pairs[:, None], scores, -1e30), axis=0)
    # Ties go to the first candidate, so that rounding does not choose the input.
    return jnp.argmax(costs <= costs.min() + 1e-5)


class Lookahead(eqx.Module):
    """A number of steps, and the healthy mode's steady Kalman filter, which weighs the outputs.

    Two modes' predicted outputs differ by d. The filter z⁺ = A z + L e, with e = d - C z, leaves
    what no error of the state explains. Their distance is the norm of all `whitening` e.
    """

    # Past any delays. It is data, so that a grid's cells share a program.
    steps: Int[Array, ""]
    A: Float[Array, "n n"]
    L: Float[Array, "n outputs"]
    C: Float[Array, "outputs n"]
    whitening: Float[Array, "outputs outputs"]

    @classmethod
    def of(cls, healthy: Model, steps: int) -> "Lookahead":
        """The look over so many steps."""
        plant = Nominal.of(healthy)
        states, outputs = plant.scales()
        A, _, C, E, F = scaled = plant.rescaled(states, outputs)
        P = settled_covariance(scaled)
        gain = kalman_step(A, C, E, F, P)[0] / outputs
        weights = whitening(UNIFORM_VARIANCE * (C @ P @ C.T + F @ F.T)) / outputs
        arrays: list[Any] = [np.array(steps, np.int32), A, gain, outputs[:, None] * C, weights]
        return cls(*arrays)

    def distances(
        self,
        models: Model,
        states: Float[Array, "modes n"],
        alive: Bool[Array, " modes"],
        tried: Float[Array, "count inputs"],
        begins_now: Bool[Array, ""] | bool = False,
    ) -> Float[Array, "pairs count"]:
        """How many standard deviations apart each input, if held, puts each pair of modes.

        Each mode is followed under the middle input, and with each input at its upper end. Its
        outputs are taken as linear between those.
        """
        models, states, tried, own = lax.stop_gradient((models, states, tried, self))
        lower = tried.min(axis=0)
        half = (tried.max(axis=0) - lower) / 2
        held = (lower + half)[:, None] + jnp.c_[jnp.diag(half), 0 * half]
        # An excluded mode's set may hold anything, and slow the integrator.
        states = jnp.where(alive[:, None], states, states[alive.argmax()])
        first, second = np.triu_indices(len(alive), 1)

        def step(index: Array, carry: tuple) -> tuple:
            x, z, forms = carry
            x, y = jax.vmap(point_step, (0, 0, None))(models, x, held)
            # Differences from one live mode are exactly 0 where modes agree, so ties stay ties.
            y = y - y[alive.argmax()]
            lines = jnp.concatenate([y[..., :-1] - y[..., -1:], y[..., -1:]], axis=-1)
            surprise = jnp.where(jnp.isfinite(lines), lines, 0) - own.C @ z
            white = own.whitening @ surprise
            apart = white[first] - white[second]
            # The present output only corrects the states, unless the fault makes it jump.
            counts = (index > 0) | begins_now
            forms += counts * (apart[..., None] * apart[..., None, :]).sum(axis=1)
            return x, own.A @ z + own.L @ surprise, forms

        x = jnp.tile(states[..., None], held.shape[1])
        start = x, jnp.zeros_like(x), jnp.zeros((len(first), *2 * held.shape[1:]), x.dtype)
        start = varying_like(start, (models, states, alive, tried, jnp.asarray(begins_now)))
        forms = lax.fori_loop(0, own.steps + models.lag + 1, step, start)[2]
        shares = jnp.c_[divide(tried - held[:, -1], half), jnp.ones(len(tried), x.dtype)]
        squares = (forms @ shares.T * shares.T).sum(axis=1)
        return jnp.sqrt(jnp.maximum(squares, 0))
