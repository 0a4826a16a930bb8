"""The global maximum of a quadratic over a ball."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.safe_gradients import divide, norm, root, smaller

_NEWTON_STEPS = 14


def maximise_diagonal(
    curvature: Float[Array, "*shape"], slope: Float[Array, "*shape"], radius: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """The z with |z| <= radius that maximises Σ curvature·z² + 2 slope·z.

    The maximiser is slope / (λ - curvature) for the least λ >= 0, past every curvature, that fits
    the ball. Newton's method on 1/|z| approaches that λ from below.
    """
    top = jnp.maximum(curvature.max(), 0)
    gaps = top - curvature

    def newton(_: int, shift: Float[Array, ""]) -> Float[Array, ""]:
        z = divide(slope, gaps + shift)
        excess = jnp.maximum(divide(norm(z), radius) - 1, 0)
        return shift + excess * divide((z**2).sum(), divide(z**2, gaps + shift).sum())

    first = jnp.maximum((divide(jnp.abs(slope), radius) - gaps).max(), 0)
    z = divide(slope, gaps + lax.fori_loop(0, _NEWTON_STEPS, newton, first))
    # In the hard case the slope has no part along the most convex axis, which takes what is left.
    convex = (jnp.arange(z.size) == curvature.argmax()).reshape(z.shape) & (top > 0)
    left = root(radius**2 - jnp.where(convex, 0, z**2).sum())
    z = jnp.where(convex, jnp.where(slope < 0, -left, left), z)
    return z * smaller(1, divide(radius, norm(z)))
