"""Zonotopes around results that are not zonotopes: an uncertain image, and a cut by strips."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.linear_algebra import gram_inverse
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import namespace
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide


@full_precision
def uncertain_image(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    matrix: Float[Array, "p n"],
    spread: Float[Array, "p n"],
) -> tuple[Float[Array, " p"], Float[Array, "p m+p"]]:
    """Encloses (matrix + Δ) x for all |Δ| <= spread, since |Δ x| <= spread (|c| + |G| 1)."""
    xp = namespace(center, generators, matrix, spread)
    n, m = generators.shape
    reach = absolute(center) + absolute(generators).sum(axis=1)
    uncertain = (spread @ reach) * (1 + (n + m + 4) * epsilon(reach))
    rounding = (n + 2) * epsilon(reach) * (absolute(matrix) @ reach)
    # Products may underflow, unless a factor is 0.
    flushed = (m + 2) * smallest(reach) * ((abs(matrix) + spread > 0) & (reach > 0)).sum(axis=1)
    box = xp.diag(uncertain + rounding + flushed.astype(reach.dtype))
    return matrix @ center, xp.hstack([matrix @ generators, box])


@jax.jit
@full_precision
def cut_by_strips(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    normals: Float[Array, "p n"],
    values: Float[Array, " p"],
    radii: Float[Array, " p"],
) -> tuple[Float[Array, " n"], Float[Array, "n m+p+n"]]:
    """Encloses the points with |normals x - values| <= radii.

    Such a point is x + L (values - normals x - radii η) for some |η| <= 1, whatever the gain L.
    The Kalman gain gives the least F-radius.
    """
    p, n = normals.shape
    seen = jnp.hstack([normals @ generators, jnp.diag(radii)])
    states = jnp.pad(generators, ((0, 0), (0, p)))
    # Squares of the rows as given could underflow.
    units = lax.stop_gradient(jnp.abs(seen).max(axis=1))
    rows = divide(seen, units[:, None])
    inverse = gram_inverse(rows @ rows.T, epsilon(rows) ** 0.6)
    gain = divide(states @ rows.T @ inverse, units)

    reach = jnp.abs(center) + jnp.abs(generators).sum(axis=1)
    terms = reach + jnp.abs(gain) @ (jnp.abs(values) + jnp.abs(normals) @ reach + radii)
    flushed = (n + p) * (seen.shape[1] + 1) * smallest(reach) * (1 + jnp.abs(gain).sum(axis=1))
    rounding = (n + p + 4) * epsilon(reach) * terms + jnp.where(terms > 0, flushed, 0)
    box = jnp.diag(lax.stop_gradient(rounding))
    return center + gain @ (values - normals @ center), jnp.hstack([states - gain @ seen, box])
