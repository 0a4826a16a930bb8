"""Small dense algebra that is safe to batch and to differentiate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.pytrees import on_host
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide, larger, root


def row_sums(values: Float[Array, "*rows m"]) -> Float[Array, "*rows"]:
    """The sums along the last axis. A product is one kernel on a CPU, and a long sum three."""
    if on_host(values):
        return values.sum(axis=-1)
    return jnp.matmul(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")


def column_sums(values: Float[Array, "n m"]) -> Float[Array, " m"]:
    """The sums along the first axis. For a few rows they are written out, which batches better."""
    return functools.reduce(jnp.add, values) if len(values) <= 8 else values.sum(axis=0)


def matmul(matrix: Float[Array, "p n"], columns: Float[Array, "n m"]) -> Float[Array, "p m"]:
    """`matrix @ columns`. For a few rows it multiplies and sums, which batches far better."""
    if len(columns) > 6 or on_host(matrix, columns):
        return matrix @ columns
    return (matrix[:, :, None] * columns[None]).sum(axis=1)


def matvec(matrix: Float[Array, "p n"], vector: Float[Array, " n"]) -> Float[Array, " p"]:
    """`matrix @ vector`, in the same way."""
    if len(vector) > 6 or on_host(matrix, vector):
        return matrix @ vector
    return (matrix * vector).sum(axis=-1)


def spectral_norm(matrix: Float[Array, "n m"]) -> Float[Array, ""]:
    """The largest singular value."""
    return root(jnp.linalg.eigvalsh(matrix @ matrix.T)[-1])


def gram_inverse(gram: Float[Array, "n n"], tolerance: float | None = None) -> Float[Array, "n n"]:
    """A generalised inverse of a positive semidefinite matrix.

    A row that depends on earlier ones, up to rounding or the relative `tolerance`, is left out:
    its row and column of the result are zero. No jitter is added.
    """
    floor = (tolerance or 4 * epsilon(gram)) * jnp.diagonal(gram)
    return _invert_by_halves(gram, floor) if len(gram) <= 8 else _invert_by_sweeps(gram, floor)


def _reciprocal_above(pivot: Array, floor: Array) -> Array:
    return jnp.where(pivot > floor, 1 / jnp.where(pivot > floor, pivot, 1), 0)


@jax.jit
def _invert_by_halves(gram: Float[Array, "n n"], floor: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Schur complements, written out: they fuse well, but compile slowly for a large matrix."""
    half = len(gram) // 2
    if half == 0:
        return _reciprocal_above(gram, floor[0])

    def times(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[None]).sum(axis=1)

    top = _invert_by_halves(gram[:half, :half], floor[:half])
    shear = times(top, gram[:half, half:])
    bottom = _invert_by_halves(gram[half:, half:] - times(gram[half:, :half], shear), floor[half:])
    corner = times(shear, bottom)
    return jnp.block([[top + times(corner, shear.T), -corner], [-corner.T, bottom]])


def _invert_by_sweeps(gram: Float[Array, "n n"], floor: Float[Array, " n"]) -> Float[Array, "n n"]:
    def sweep(index: int, matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
        here = jnp.arange(len(gram)) == index
        reciprocal = _reciprocal_above(matrix[index, index], floor[index])
        row = jnp.where(here, -1, matrix[index])
        return jnp.where(here[:, None] | here, 0, matrix) - jnp.outer(row * reciprocal, row)

    return -lax.fori_loop(0, len(gram), sweep, gram)


def right_inverse(matrix: Float[Array, "p n"]) -> Float[Array, "n p"]:
    """An R for which R @ matrix projects on the row space; the pseudo-inverse at full rank."""
    # A dependent row's pivot is rounding noise times the condition of the rows before it.
    return matrix.T @ gram_inverse(matrix @ matrix.T, epsilon(matrix) ** 0.6)


def inverse_root(gram: Float[Array, "n n"], floor: float) -> Float[Array, "n n"]:
    """gram^(-1/2), with eigenvalues raised to `floor` times the largest."""
    values, vectors = eigh(gram)
    return (vectors * divide(1, root(larger(values, floor * values[-1])))) @ vectors.T


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Ascending eigenvalues and eigenvectors, with a finite gradient at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_tangent(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = eigh(primals[0])
    turned = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = values - values[:, None]
    gaps = jnp.where(jnp.abs(gaps) > 16 * epsilon(values) * jnp.abs(values).max(), gaps, 0)
    return (values, vectors), (jnp.diagonal(turned), vectors @ (turned * divide(1, gaps)))


def spectral_radius(matrix: Float[np.ndarray, "n n"]) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@jax.jit
def perron_root(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius of M >= 0, as |Mᵏ|^(1/k) for a huge k. It has no gradient.

    The powers are kept as logarithms, so that no entry underflows in any units.
    """

    def square(_: int, logs: Array) -> Array:
        return jax.nn.logsumexp(logs[:, :, None] + logs[None], axis=1)

    squarings = 30
    logs = lax.fori_loop(0, squarings, square, jnp.log(lax.stop_gradient(matrix)))
    return jnp.exp(logs.max() / 2.0**squarings)


def sum_of_powers(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """I + M + M² + ..., for M >= 0 with a spectral radius up to 0.999.

    As (I + M)(I + M²)(I + M⁴)... it has no subtraction, so it keeps its digits in any units.
    """
    total = np.eye(len(matrix))
    for _ in range(16):
        total = total + total @ matrix
        matrix = matrix @ matrix
        matrix = matrix * (matrix >= 1e-150)  # Products that underflow are very slow.
    return total


def block_diagonal(
    first: np.ndarray | Array, second: np.ndarray | Array
) -> Float[np.ndarray, "rows columns"]:
    """Two matrices on a diagonal. SciPy's would cost every command the import of its solvers."""
    corner = np.zeros((len(first), second.shape[1]))
    return np.block([[first, corner], [np.zeros((len(second), first.shape[1])), second]])
