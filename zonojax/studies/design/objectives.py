"""Differentiable objectives. Gradients pass through observers and their order reduction."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.safe_gradients import largest, smaller
from zonojax.maths.sets.zonotope import Zonotope


def f_radius(zonotope: Zonotope) -> Float[Array, ""]:
    """A zonotope's size, as the Frobenius norm of its generators. Its gradient at 0 is 0.

    Examples:
        >>> float(zj.f_radius(zj.Zonotope.box([3, 4])))
        5.0
    """
    return zonotope.f_radius()


def smooth_isolation_rate(
    margins: Float[Array, "*trials steps modes"],
    rivals: Bool[Array, "*trials modes"],
    temperature: Float[Array, ""] | float = 0.05,
) -> Float[Array, ""]:
    """The share of trials in which every wrong mode is ruled out, smoothed to have a gradient.

    `margins` has each mode's margin at each step of each trial, and `rivals` marks the wrong modes.
    A trial counts sigmoid((t - 1) / temperature), where t is the smallest of its rivals' largest
    margins. As the temperature falls this tends to the isolation rate.

    Examples:
        >>> margins = jnp.array([[[0.5, 3.0]], [[0.5, 0.1]]])  # Two trials of one step.
        >>> rivals = jnp.array([[False, True], [False, True]])
        >>> round(float(zj.smooth_isolation_rate(margins, rivals)), 2)
        0.5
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
