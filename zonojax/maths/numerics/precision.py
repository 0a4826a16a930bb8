"""Which floating type a computation has, and that no device coarsens it."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.experimental
import numpy as np
from jaxtyping import PyTree

from zonojax.maths.numerics.pytrees import on_host

T = TypeVar("T")

P = ParamSpec("P")


def float64_enabled(enabled: bool = True) -> AbstractContextManager:
    """Switch JAX's 64-bit types on or off in this thread, for the length of a `with` block."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # Moved in jax 0.8.
    return home.enable_x64(enabled)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep GPUs and TPUs from coarsening the function's matrix products to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def host_device() -> "jax.Device":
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


def in_precision(tree: PyTree, precision: str) -> PyTree:
    """The pytree with its floating arrays on the host, in this precision."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, precision) if eqx.is_inexact_array(leaf) else leaf, tree
    )
