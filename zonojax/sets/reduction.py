"""Order reductions: each encloses a zonotope in one with fewer generators."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.sets.arithmetic import (
    absolute,
    as_real,
    column_sums,
    divide,
    eigh,
    epsilon,
    full_precision,
    row_sums,
    unit,
)

# To take up to this many generators from a set, picking them one by one beats sorting all.
_FEW = 10


class AbstractReduction(eqx.Module):
    """An enclosing order reduction. Subclass it and write `__call__`."""

    @abc.abstractmethod
    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        """Exactly `count` generators, for n <= count < m, whose zonotope holds the given one."""


def _keys(scores: Float[Array, " m"]) -> tuple[Int[Array, " m"], int]:
    """Distinct integers that rise as the non-negative scores fall, and the mask of their index.

    Such floats sort as their bits do. With the index in the last bits, one integer sort does what
    `argsort` takes ten times as long for on a CPU.
    """
    integer = jnp.int64 if scores.dtype == jnp.float64 else jnp.int32
    mask = 2 ** len(scores).bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(scores)), integer)
    return ~(bits | mask) | jnp.arange(len(scores), dtype=integer), mask


def _split(
    generators: Float[Array, "n m"], scores: Float[Array, " m"], count: int
) -> tuple[Float[Array, "n kept"], Float[Array, "n rest"]]:
    """The generators with the best scores, leaving room for n more, and the rest."""
    (keys, mask), kept = _keys(scores), count - len(generators)
    rest = len(scores) - kept
    if rest > _FEW or kept < 8 * rest:
        order = lax.sort(keys, is_stable=False) & mask
        columns = generators.at[:, order].get(mode="promise_in_bounds")
        return columns[:, :kept], columns[:, kept:]

    # In rows of 32 a maximum is one kernel on a CPU, where a longer row takes three.
    lowest = jnp.iinfo(keys.dtype).min
    rows = jnp.pad(keys, (0, -len(keys) % 32), constant_values=lowest).reshape(-1, 32)
    picks = []
    for _ in range(rest):
        picks.append(rows.max() & mask)
        # By index, not by value: a score that XLA recomputes may be rounded differently.
        rows = jnp.where(jnp.arange(rows.size).reshape(rows.shape) == picks[-1], lowest, rows)
    dropped = jnp.stack(picks)
    # The last generators that stay fill the holes that the dropped ones leave, in turn.
    stays, is_hole = (jnp.arange(kept, len(keys))[:, None] != dropped).all(axis=1), dropped < kept
    fills = stays[:, None] & is_hole & (jnp.cumsum(stays)[:, None] == jnp.cumsum(is_hole))
    places = jnp.where(fills, dropped, kept).min(axis=1)
    filled = generators[:, :kept].at[:, places].set(generators[:, kept:], mode="drop")
    return filled, generators.at[:, dropped].get(mode="promise_in_bounds")


def _box(generators: Float[Array, "n m"]) -> Float[Array, "n n"]:
    rounded_up = 1 + generators.shape[1] * epsilon(generators)
    return jnp.diag(row_sums(absolute(generators)) * rounded_up)


def _parallelotope(
    basis: Float[Array, "n n"], generators: Float[Array, "n m"]
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The least multiples of the basis vectors that hold the generators; is the basis usable?"""
    n, m = generators.shape
    eps = epsilon(basis)
    inverse = jnp.linalg.inv(basis)
    coordinates = inverse @ generators
    condition = (jnp.abs(inverse) @ jnp.abs(basis)).sum(axis=1).max()
    radii = absolute(coordinates).sum(axis=1)
    error = jnp.abs(generators - basis @ coordinates).sum(axis=1)
    error += (n + 2) * eps * jnp.abs(basis) @ radii
    radii = radii * (1 + m * eps) + 2 * lax.stop_gradient(jnp.abs(inverse) @ error)
    return basis * radii, condition * n * eps < 1e-2


class Combastel(AbstractReduction):
    """Keep the longest generators and box the rest.

    From Combastel, "A state bounding observer based on zonotopes". With a positive definite
    `weight` W, a generator g has the squared length gᵀWg.
    """

    weight: Float[Array, "n n"] | None

    def __init__(self, weight: Any = None) -> None:
        self.weight = None if weight is None else as_real(weight, "weight")

    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        weighted = generators if self.weight is None else self.weight @ generators
        kept, rest = _split(generators, column_sums(generators * weighted), count)
        return jnp.hstack([kept, _box(rest)])


class Girard(AbstractReduction):
    """Box the generators nearest to an axis, those of least |g|₁ - |g|∞.

    From Girard, "Reachability of uncertain linear systems using zonotopes".
    """

    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        sizes = jnp.abs(generators)
        kept, rest = _split(generators, sizes.sum(axis=0) - sizes.max(axis=0), count)
        return jnp.hstack([kept, _box(rest)])


class PCA(AbstractReduction):
    """Keep the longest generators and box the rest along their principal axes."""

    @full_precision
    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        kept, rest = _split(generators, (generators**2).sum(axis=0), count)
        scaled = divide(rest, lax.stop_gradient(jnp.abs(rest).max()))
        box, _ = _parallelotope(eigh(scaled @ scaled.T)[1], rest)
        return jnp.hstack([kept, box])


class Scott(AbstractReduction):
    """Absorb generators into a parallelotope of n others, cheapest in volume first.

    The rule of Chisci et al., as Scott et al. extend it in "Constrained zonotopes: a new tool for
    set-based estimation and fault detection". A set too flat for a basis gets `Combastel`.
    """

    @full_precision
    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        n, m = generators.shape
        fixed = lax.stop_gradient(generators)

        def pick_longest(remainder: Float[Array, "n m"], _: None) -> tuple:
            index = jnp.argmax((remainder**2).sum(axis=0))
            axis = unit(remainder[:, index])
            return remainder - jnp.outer(axis, axis @ remainder), index

        picked: Array
        _, picked = lax.scan(
            pick_longest, divide(fixed, jnp.abs(fixed).sum(1, keepdims=True)), length=n
        )
        usable = _parallelotope(fixed[:, picked], fixed)[1]
        basis = jnp.where(usable, generators[:, picked], jnp.eye(n, dtype=fixed.dtype))
        shares = jnp.abs(jnp.linalg.solve(lax.stop_gradient(basis), fixed))

        def absorb(_: int, state: tuple) -> tuple:
            shares, absorbed = state
            growth = jnp.prod(1 + shares, axis=0) - 1 - shares.sum(axis=0)
            index = jnp.argmin(jnp.where(absorbed, jnp.inf, growth))
            return shares / (1 + shares[:, index, None]), absorbed.at[index].set(True)

        _, absorbed = lax.fori_loop(
            0, m - count, absorb, (shares, jnp.zeros(m, bool).at[picked].set(True))
        )
        kept, rest = _split(generators, (~absorbed).astype(fixed.dtype), count)
        reduced = jnp.hstack([kept, _parallelotope(basis, rest)[0]])
        return jnp.where(usable, reduced, Combastel()(generators, count))
