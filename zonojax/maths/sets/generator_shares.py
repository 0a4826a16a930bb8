"""Ways to write one set's generators H as G Γ, and what such a Γ proves.

If H = G Γ, then <0, H> lies in <0, G diag(r)>, where r sums each row of |Γ|. From Sadraddini and
Tedrake, "Linear encodings for polytope containment problems". Any Γ will do, because what it
leaves of H is checked. So stopping early can cost tightness, but not soundness.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide, larger, largest

_ROUNDS = 300


class Balanced(NamedTuple):
    """Two sets' generators, in `units` that give each row of the outer one a size of 1.

    The outer one has n more columns. They give it a width along each axis on which neither set
    has any, which changes no answer. The errors bound how far each set's support along a unit
    vector is from that of the data as given.
    """

    outer: Float[Array, "n m+n"]
    inner: Float[Array, "n k"]
    units: Float[Array, " n"]
    outer_error: Float[Array, ""]
    inner_error: Float[Array, ""]


def balanced(
    outer: Float[Array, "n m"], inner: Float[Array, "n k"], doubt: Float[Array, " n"]
) -> Balanced:
    """The two sets in common units. Each may be off by a box of radius `doubt`."""
    sizes = largest(jnp.pad(absolute(outer), ((0, 0), (0, 1))))
    units = jnp.where(sizes > 0, sizes, 1)
    is_unused = (sizes == 0) & (inner == 0).all(axis=1) & (doubt == 0)
    filling = jnp.diag(is_unused.astype(outer.dtype))
    outer = jnp.hstack([outer / units[:, None], filling])
    inner = inner / units[:, None]

    def error(generators: Array) -> Array:
        flushed = (generators.shape[1] + 1) * smallest(units) * (1 + 1 / units)
        return (3 * epsilon(units) * absolute(generators).sum(axis=1) + flushed).sum()

    given = 2 * (doubt / units).sum()
    return Balanced(outer, inner, units, error(outer) + given, error(inner) + given)


def _factors(generators: Float[Array, "n m"]) -> tuple[Float[Array, "m n"], Float[Array, "m n"]]:
    """An orthonormal basis of the rows, and a right inverse. A flat set has no such inverse."""
    basis, triangle = jnp.linalg.qr(generators.T)
    return basis, solve_triangular(triangle, basis.T).T


def leftover(
    outer: Float[Array, "n m"], inner: Float[Array, "n k"], shares: Float[Array, "m k"]
) -> Float[Array, " n"]:
    """The radius of a box that holds <0, inner - outer @ shares>, with rounding allowed for."""
    (m, k), eps = shares.shape, epsilon(outer)
    terms = absolute(outer) @ absolute(shares).sum(axis=1)
    computed = absolute(inner - outer @ shares).sum(axis=1)
    return computed * (1 + (k + 2) * eps) + (m + 2) * eps * terms


def inner_radius(generators: Float[Array, "n m"]) -> Float[Array, ""]:
    """The radius of a cube that is proved to lie in <0, generators>, or 0.

    Let G P = I - E with |E|∞ < 1. Then x = G P (I - E)⁻¹ x has a gauge of at most
    |P|∞ |x|∞ / (1 - |E|∞).
    """
    n = len(generators)
    inverse = _factors(generators)[1]
    defect = leftover(generators, jnp.eye(n, dtype=inverse.dtype), inverse).sum()
    defect = lax.stop_gradient(defect)  # It is all rounding.
    size = largest(absolute(inverse).sum(axis=1)) * (1 + (4 * n + 4) * epsilon(inverse))
    return jnp.where(defect < 0.5, (1 - defect) / size, 0)


def least_squares_shares(
    outer: Float[Array, "n m"], inner: Float[Array, "n k"]
) -> Float[Array, "m k"]:
    """The Γ of least Frobenius norm."""
    return _factors(outer)[1] @ inner


def _cheapest_shares(
    outer: Float[Array, "n m"],
    inner: Float[Array, "n k"],
    reprice: Callable[[Array, Array, Array], tuple[Array, Array]],
    cost: Callable[[Array, Array], Array],
) -> Float[Array, "m k"]:
    """The Γ of least `cost` that reweighted least squares visits, as it minimises Σ priceᵢ |Γᵢⱼ|.

    `reprice` gives the prices to keep, and those to use in this round. Those overshoot, which
    damps the swings between prices and row sums.
    """
    basis, inverse = _factors(outer)
    start = inverse @ inner
    targets = basis.T @ start
    floor = epsilon(outer) ** 0.5
    # Each generator's length, in coordinates in which the outer set is round.
    lengths = jnp.sqrt((basis**2).sum(axis=1) + floor**2)

    def weighted(weights: Float[Array, " m"], target: Float[Array, " n"]) -> Float[Array, " m"]:
        scaled = weights[:, None] * basis
        return scaled @ jnp.linalg.solve(basis.T @ scaled, target)

    def improve(state: tuple, _: None) -> tuple:
        shares, prices, best = state
        sizes = absolute(shares)
        sums = sizes.sum(axis=1)
        own_cost = cost(sums, lengths)
        best = select(own_cost < best[1], (shares, own_cost), best)
        prices, charged = reprice(prices, sums, lengths)
        weights = sizes / charged[:, None]
        weights = divide(weights, weights.sum(axis=0)) + floor
        shares = jax.vmap(weighted, 1, 1)(weights, targets)
        return (shares + basis @ (targets - basis.T @ shares), prices, best), None

    first = start, lengths, (start, jnp.full((), jnp.inf, start.dtype))
    return lax.scan(improve, first, length=_ROUNDS)[0][2][0]


def even_shares(outer: Float[Array, "n m"], inner: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """A Γ whose largest row sum is nearly the least possible."""

    def reprice(prices: Array, sums: Array, lengths: Array) -> tuple[Array, Array]:
        strain = jnp.clip(divide(sums, prices @ sums / prices.sum()), 0.25, 2)
        raised = prices * jnp.sqrt(strain)
        prices = raised / raised.sum() + 1e-4 * lengths / lengths.sum()
        return prices, prices * strain

    return _cheapest_shares(outer, inner, reprice, lambda sums, _: sums.max())


def sparing_shares(outer: Float[Array, "n m"], inner: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """A Γ that uses up little of the generators' total length, with row sums near 1 at most."""

    def reprice(prices: Array, sums: Array, lengths: Array) -> tuple[Array, Array]:
        strain = jnp.clip(sums, 0.25, 2)
        prices = larger(prices * jnp.sqrt(strain), lengths)
        return prices, larger(prices * strain, lengths)

    def cost(sums: Array, lengths: Array) -> Array:
        return lengths @ (sums + 100 * larger(sums - 1, 0))

    return _cheapest_shares(outer, inner, reprice, cost)
