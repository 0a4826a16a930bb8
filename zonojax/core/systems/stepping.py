"""Follows a continuous plant from single states over one sample. No bound rests on this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.pytrees import namespace
from zonojax.maths.numerics.sharding import varying_like

States = Float[Array, "_ *batch"] | Float[np.ndarray, "_ *batch"]
# Past this many steps, go on only while they pay as they do on smooth rates.
_ROUGH_STEPS = 64
_MOST_STEPS = 4096
# Enough for a linear plant whose fastest time constant is a ten millionth of the sample.
_HALVINGS = 24
_TERMS = 5


def tolerance(path: States, size: States) -> States:
    """The error allowed to a simulated state of this size, on a path of this length."""
    eps = float(np.finfo(path.dtype).eps)
    return max(1e-6, eps**0.6) * path + 16 * eps * size


def runge_kutta(rates: Callable, x: States, span: Any, count: Any) -> tuple[States, States]:
    """How far so many steps of the classical rule move each state, and the length of its path."""
    xp, step = namespace(x), span / count
    shares = xp.asarray([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]], x.dtype)

    def stage(index: Array | int, carry: tuple) -> tuple:
        start, moved, slope, path = carry
        ahead, weight = shares[index % 4]
        start = xp.where(index % 4 == 0, moved, start)
        slope = rates(x + (start + ahead * step * slope))
        return start, moved + weight * step * slope, slope, path + weight * step * abs(slope)

    carry = (xp.zeros_like(x),) * 4
    if xp is np:
        for index in range(4 * count):
            carry = stage(index, carry)
    else:
        carry = lax.fori_loop(0, 4 * count, stage, carry)
    return carry[1], carry[3]


class _Attempt(NamedTuple):
    count: Any
    moved: States
    # Its difference from the attempt before, in tolerances.
    error: Array | np.ndarray
    settled: Array | np.bool_


def follow(rates: Callable, x: States, span: Any, substeps: int, size: Array) -> States:
    """The state after the span, with the steps halved until two results agree."""
    xp = namespace(x)

    def again(last: _Attempt) -> _Attempt:
        moved, path = runge_kutta(rates, x, span, last.count)
        errors = xp.abs(moved - last.moved) / tolerance(path, size + xp.abs(x))
        error = xp.where(xp.isfinite(errors), errors, xp.inf).max()
        undefined = xp.isnan(moved).any() & (last.count >= 16 * _ROUGH_STEPS)
        rough = (last.count >= max(_ROUGH_STEPS, 4 * substeps)) & (8 * error > last.error)
        settled = (error <= 1) | rough | undefined | (last.count >= _MOST_STEPS)
        return _Attempt(2 * last.count, moved, error, settled)

    unknown = xp.full_like(x, xp.nan)
    attempt = _Attempt(np.int32(substeps), unknown, np.array(np.inf, x.dtype), np.False_)
    if xp is not np:
        attempt = varying_like(jax.tree.map(jnp.asarray, attempt), x)
        return x + lax.while_loop(lambda last: ~last.settled, again, attempt).moved
    with np.errstate(all="ignore"):
        while not attempt.settled:
            attempt = again(attempt)
    return x + attempt.moved


def follow_linear(
    A: Float[Array, "n n"], x: Float[Array, " n"], added: Float[Array, " n"], span: Float[Array, ""]
) -> Float[Array, " n"]:
    """The state after the span under dx/dt = A x + added, from a short series that is doubled."""
    time = span / 2**_HALVINGS
    constant = jnp.zeros(len(x) + 1, x.dtype)
    short = time * jnp.vstack([jnp.c_[A, added], constant])
    # The flow less I keeps the digits of a slow pole.
    change = short / _TERMS
    for order in range(_TERMS - 1, 0, -1):
        change = (short + matmul(short, change)) / order
    change = lax.fori_loop(0, _HALVINGS, lambda _, own: 2 * own + matmul(own, own), change)
    return x + (matvec(change[:-1, :-1], x) + change[:-1, -1])


def with_gradient_of(exact: Callable, smooth: Callable) -> Callable:
    """`exact`, whose loops have no fixed length, but `smooth` under differentiation."""
    function = jax.custom_jvp(exact)
    function.defjvp(lambda primals, tangents: jax.jvp(smooth, primals, tangents))
    return function
