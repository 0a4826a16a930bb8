"""A zonotope's volume: 2ⁿ times the sum of |det| over all choices of n generators."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import is_traced
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.size_limits import check_limit


def _check_size(n: int, m: int) -> None:
    check_limit("determinants for a volume", math.comb(m, n), "Reduce the zonotope first.")


def _on_the_host(generators: Float[np.ndarray, "n m"]) -> float:
    generators = generators[:, generators.any(axis=0)]
    n, m = generators.shape
    if m < n or not generators.any(axis=1).all():
        return 0.0
    scale = np.abs(generators).max(axis=1)
    columns = generators.T / scale
    if np.linalg.matrix_rank(columns / np.abs(columns).max(axis=1, keepdims=True)) < n:
        return 0.0
    _check_size(n, m)
    subsets, total = itertools.combinations(range(m), n), 0.0
    while chunk := list(itertools.islice(subsets, 1 + 1_000_000 // n**2)):
        total += np.abs(np.linalg.det(columns[np.array(chunk)])).sum()
    return float(total * np.prod(2 * scale))


@jax.jit
@full_precision
def _in_jax(generators: Float[Array, "n m"]) -> Float[Array, ""]:
    n, m = generators.shape
    if m < n:
        return jnp.zeros((), generators.dtype)
    _check_size(n, m)
    scale = lax.stop_gradient(jnp.abs(generators).max(axis=1))
    columns = divide(generators.T, scale)

    @jax.checkpoint
    def piece(subset: Int[Array, " n"]) -> Float[Array, ""]:
        square = columns[subset]
        fixed = lax.stop_gradient(square)
        noise = n * epsilon(fixed) * jnp.abs(fixed).max(axis=1).prod()
        # |det| has a corner at a singular matrix. There it gets the symmetric subgradient, 0.
        is_singular = jnp.abs(jnp.linalg.det(fixed)) <= noise
        regular = jnp.where(is_singular, jnp.eye(n, dtype=square.dtype), square)
        return jnp.where(is_singular, 0, jnp.abs(jnp.linalg.det(regular)))

    subsets = np.fromiter(itertools.combinations(range(m), n), np.dtype((np.int32, (n,))))
    pieces = lax.map(piece, subsets, batch_size=min(len(subsets), 1 + 100_000 // n**2))
    # The product of the scales may leave the range of floats on its way.
    mantissas, exponents = jnp.frexp(2 * scale)
    return pieces.sum() * jnp.ldexp(mantissas.prod(), exponents.sum())


def volume(generators: Float[Array, "*sets n m"]) -> Float[Array, "*sets"] | float:
    """The volume of each set. Plain numbers are worked on in float64, and traced ones by JAX."""
    if is_traced(generators):
        return jnp.vectorize(_in_jax, signature="(n,m)->()")(generators)
    plain = np.asarray(generators, float)
    if plain.ndim == 2:
        return _on_the_host(plain)
    return np.vectorize(_on_the_host, [float], signature="(n,m)->()")(plain)
