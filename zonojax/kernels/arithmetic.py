"""Precision, rounding bounds, and small dense algebra that is safe to batch and differentiate."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from zonojax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def float64_enabled(enabled: bool = True) -> AbstractContextManager:
    """Switch JAX's 64-bit types on or off in this thread, for the length of a `with` block."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # Moved in jax 0.8.
    return home.enable_x64(enabled)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep GPUs and TPUs from coarsening the function's matrix products to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def on_host(*trees: PyTree) -> bool:
    """Whether no leaf is a JAX array."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> Any:
    """NumPy for host data, which so stay in float64 whatever JAX's setting; else `jax.numpy`."""
    return np if on_host(*trees) else jnp


def host_device() -> Any:
    """The CPU, or the first device where `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def call_in_own_precision(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a JAX function. Host data go in and come out as NumPy, with no loss of float64."""
    if not on_host(*arguments):
        return function(*arguments)
    with (
        float64_enabled(),
        jax.core.eval_context(),
        jax.default_device(host_device()),
    ):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(*arguments))


def in_precision(tree: Any, precision: str) -> Any:
    """The pytree with its floating arrays on the host, in this precision."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, precision) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def as_bytes(tree: PyTree) -> bytes:
    """A key that is equal for pytrees of equal numbers."""
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


def as_real(values: Any, name: str) -> Any:
    """A floating array. JAX data stay in JAX; the rest become NumPy and must be finite."""
    if isinstance(values, jax.Array) and values.dtype.kind == "f":
        return values
    if isinstance(values, jax.Array) or (isinstance(values, list | tuple) and not on_host(values)):
        array = jnp.asarray(values)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        host = np.array(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give each row as many.") from None
    if host.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers only.")
    if not np.isfinite(host).all():
        where = ", ".join(str(i + 1) for i in np.argwhere(~np.isfinite(np.atleast_1d(host)))[0])
        raise InputError(f"{name} has a NaN or an infinity at entry ({where}). Give a number.")
    return host if host.dtype == np.float32 else host.astype(float)


def epsilon(like: Float[Array, "..."]) -> float:
    """The machine epsilon of the array's type: twice the relative error of one operation."""
    return float(jnp.finfo(like.dtype).eps)


def smallest(like: Float[Array, "..."]) -> float:
    """The least normal number of the array's type; devices may flush anything below it to zero."""
    return float(jnp.finfo(like.dtype).tiny)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether every number is finite. Sums carry a NaN along, which a batched `max` may drop."""
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)))


def select(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def take(tree: T, index: Any) -> T:
    """Index every leaf along its leading axis. A traced index must not be negative."""
    xp = namespace(tree, index)
    if isinstance(index, jax.Array) and index.ndim == 0:  # A fifth of the operations to trace.
        return jax.tree.map(lambda leaf: _entry(jnp.asarray(leaf), index), tree)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def stack(trees: list[T]) -> T:
    """Stack pytrees of one structure along a new leading axis."""
    xp = namespace(trees)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


@jax.custom_jvp
def _absolute(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.abs(values)


_absolute.defjvps(lambda tangent, _, values: tangent * jnp.sign(values))


def absolute(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The absolute value, with the symmetric subgradient 0 at 0."""
    return abs(values) if on_host(values) else _absolute(values)


@jax.custom_jvp
def largest(values: Float[Array, "*rows m"]) -> Float[Array, "*rows"]:
    """The maxima along the last axis, with a gradient that holds under `jit`.

    JAX's own finds the maximum again by equality. That fails when XLA recomputes the values with
    other rounding, and the gradient is then wrong, or NaN.
    """
    return values.max(axis=-1)


largest.defjvps(
    lambda tangent, _, values: jnp.where(
        jnp.arange(values.shape[-1]) == values.argmax(axis=-1)[..., None], tangent, 0
    ).sum(axis=-1)
)


def larger(one: Any, other: Any) -> Array:
    """`jnp.maximum`, with a gradient that holds under `jit`: see `largest`. It keeps a NaN."""
    return jnp.where((one >= other) | jnp.isnan(one), one, other)


def smaller(one: Any, other: Any) -> Array:
    """`jnp.minimum`, in the same way."""
    return jnp.where((one <= other) | jnp.isnan(one), one, other)


def settled(values: Array) -> Array:
    """The values, computed once, so that all their users see the same ones.

    XLA may recompute a value for each user, with other rounding. Near a tie, they would then
    disagree on a decision. A barrier prevents that on a GPU; on a CPU only a reduction does.
    """
    first = lax.iota(np.int32, 2) == 0
    if values.dtype == bool:
        return lax.optimization_barrier((values[..., None] & first).any(axis=-1))
    return lax.optimization_barrier(jnp.where(first, values[..., None], 0).sum(axis=-1))


def row_sums(values: Float[Array, "*rows m"]) -> Float[Array, "*rows"]:
    """The sums along the last axis. A product is one kernel on a CPU, and a long sum three."""
    if on_host(values):
        return values.sum(axis=-1)
    return jnp.matmul(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")


def column_sums(values: Float[Array, "n m"]) -> Float[Array, " m"]:
    """The sums along the first axis. For a few rows they are written out, which batches better."""
    return functools.reduce(jnp.add, values) if len(values) <= 8 else values.sum(axis=0)


def divide(top: Any, bottom: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A quotient that is 0, with a finite gradient, where the divisor is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def root(squares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that is 0, with gradient 0, at and below 0."""
    xp = namespace(squares)
    return xp.where(squares <= 0, 0, xp.sqrt(xp.where(squares <= 0, 1, squares)))


def norm(values: Float[Array, "..."]) -> Float[Array, ""]:
    """The Euclidean or Frobenius norm, with gradient 0 at 0."""
    return root((values * values).sum())


def unit(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """The vector scaled to length 1, or 0."""
    return divide(vector, norm(vector))


def transformed(matrix: Float[Array, "p n"], columns: Float[Array, "n m"]) -> Float[Array, "p m"]:
    """`matrix @ columns`. For a few rows it multiplies and sums, which batches far better."""
    if len(columns) > 6 or on_host(matrix, columns):
        return matrix @ columns
    return (matrix[:, :, None] * columns[None]).sum(axis=1)


def applied(matrix: Float[Array, "p n"], vector: Float[Array, " n"]) -> Float[Array, " p"]:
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
