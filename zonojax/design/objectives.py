"""Differentiable objectives. Gradients pass through observers and their order reduction."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zonojax.numerics.safe_gradients import largest, smaller
from zonojax.sets.zonotope import Zonotope


def f_radius(zonotope: Zonotope) -> Float[Array, ""]:
    """The Frobenius norm of the generators, with gradient 0 at 0."""
    return zonotope.f_radius()


def smooth_isolation_rate(
    margins: Float[Array, "*trials steps modes"],
    rivals: Bool[Array, "*trials modes"],
    temperature: Float[Array, ""] | float = 0.05,
) -> Float[Array, ""]:
    """The share of trials in which every rival mode is excluded, smoothed by a sigmoid.

    A trial counts sigmoid((t - 1) / temperature), where t is the least of its rivals' best
    margins. As the temperature falls this tends to the isolation rate.
    """
    return smooth_success(margins, rivals, temperature, [margins.shape[-2] - 1]).mean()


def smooth_success(
    margins: Float[Array, "*trials steps modes"],
    rivals: Bool[Array, "*trials modes"],
    temperature: Float[Array, ""] | float,
    deadlines: Sequence[int] | np.ndarray,
) -> Float[Array, "*trials deadlines"]:
    """How nearly each trial has excluded all its rivals by each of these steps, from 0 to 1."""
    # Margins this large saturate the sigmoid, and a finite stand-in keeps the gradient finite.
    sure = 1 + 100 * temperature
    margins = jnp.swapaxes(jnp.where(jnp.isnan(margins), 0, smaller(margins, sure)), -1, -2)
    in_time = np.arange(margins.shape[-1]) <= np.array(deadlines)[:, None, None]
    best = largest(jnp.where(in_time, margins[..., None, :, :], 0))
    hardest = -largest(-jnp.where(rivals[..., None, :], best, sure))
    return jax.nn.sigmoid((hardest - 1) / temperature)
