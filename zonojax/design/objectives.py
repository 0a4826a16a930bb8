"""Differentiable objectives. Gradients pass through observers and their order reduction."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
    # Margins this large saturate the sigmoid, and a finite stand-in keeps the gradient finite.
    sure = 1 + 100 * temperature
    best = jnp.where(jnp.isnan(margins), 0, jnp.minimum(margins, sure)).max(axis=-2)
    hardest = jnp.where(rivals, best, sure).min(axis=-1)
    return jax.nn.sigmoid((hardest - 1) / temperature).mean()
