"""Random points of a zonotope."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from zonojax.errors import InputError
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import is_traced, namespace, on_host
from zonojax.maths.numerics.safe_gradients import divide


def _check_key(key: PRNGKeyArray) -> None:
    is_typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = eqx.is_array(key) and key.dtype == np.uint32
    if not (is_typed and key.ndim == 0) and not (is_raw and key.shape == (2,)):
        raise InputError("key must be one jax.random.key. Use jax.vmap for several.")


@full_precision
def sample(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    key: PRNGKeyArray,
    count: int,
    extreme: bool,
) -> Float[Array, "count n"]:
    """Points with uniform coefficients, or the vertices that go farthest in random directions."""
    _check_key(key)
    n, m = generators.shape
    # Draws in one type give the same points whatever JAX's precision.
    if extreme:
        draws = jax.random.normal(key, (count, n), jnp.float32)
    else:
        draws = jax.random.uniform(key, (count, m), jnp.float32, -1, 1)
    stays_on_host = on_host(center, generators) and not is_traced(draws)
    coefficients = np.asarray(draws, float) if stays_on_host else draws
    if extreme:
        xp = namespace(coefficients)
        unitless = divide(generators, abs(generators).sum(axis=1, keepdims=True))
        coefficients = xp.where(coefficients @ unitless < 0, -1, 1).astype(coefficients.dtype)
    return center + coefficients @ generators.T
