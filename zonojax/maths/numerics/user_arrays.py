"""Turns what a user gives into an array of real numbers, or says why it is none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import on_host


def as_real(values: object, name: str) -> Any:
    """A floating array. JAX data stay in JAX; the rest become NumPy and must be finite."""
    if type(values) is np.ndarray and values.dtype == float and np.isfinite(values).all():
        return np.array(values)  # The usual case, at half the cost.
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
    return host if host.dtype == np.float32 else host.astype(float, copy=False)
