"""Order reductions: each encloses a zonotope in one with fewer generators."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from zonojax.maths.kernels.selection import (
    keep_and_box,
    length_scores,
    off_axis_scores,
    split_by_score,
)
from zonojax.maths.numerics.linear_algebra import eigh
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, unit
from zonojax.maths.numerics.user_arrays import as_real


class AbstractReduction(eqx.Module):
    """An order reduction: it encloses a zonotope in one with fewer generators.

    Subclass it and write `__call__`, which returns exactly `count` generators.

    Examples:
        >>> class BoxAll(zj.AbstractReduction):
        ...     def __call__(self, generators, count):
        ...         box = jnp.diag(1.0001 * jnp.abs(generators).sum(axis=1))  # Room for rounding.
        ...         return jnp.pad(box, ((0, 0), (0, count - len(box))))
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1, 1], [0, 1, 1, -1]])
        >>> z.reduce(3, BoxAll()).generators.shape
        (2, 3)
    """

    @abc.abstractmethod
    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        """Exactly `count` generators, for n <= count < m, whose zonotope holds the given one."""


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
    """An order reduction that keeps the longest generators, and encloses the rest in a box.

    From Combastel, "A state bounding observer based on zonotopes". With a positive definite
    `weight` W, a generator g has the squared length gᵀWg.

    Examples:
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1, 1], [0, 1, 1, -1]])
        >>> z.reduce(3, zj.Combastel()).generators.shape
        (2, 3)
    """

    weight: Float[Array, "n n"] | None

    def __init__(self, weight: ArrayLike | None = None) -> None:
        self.weight = None if weight is None else as_real(weight, "weight")

    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        return keep_and_box(generators, length_scores(generators, self.weight), count)


class Girard(AbstractReduction):
    """An order reduction that boxes the generators nearest to an axis, those of least |g|₁ - |g|∞.

    From Girard, "Reachability of uncertain linear systems using zonotopes".

    Examples:
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1, 1], [0, 1, 1, -1]])
        >>> z.reduce(3, zj.Girard()).generators.shape
        (2, 3)
    """

    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        return keep_and_box(generators, off_axis_scores(generators), count)


class PCA(AbstractReduction):
    """An order reduction that keeps the longest generators, and boxes the rest on their own axes.

    Examples:
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1, 1], [0, 1, 1, -1]])
        >>> z.reduce(3, zj.PCA()).generators.shape
        (2, 3)
    """

    @full_precision
    def __call__(self, generators: Float[Array, "n m"], count: int) -> Float[Array, "n count"]:
        kept, rest = split_by_score(generators, (generators**2).sum(axis=0), count)
        scaled = divide(rest, lax.stop_gradient(jnp.abs(rest).max()))
        box, _ = _parallelotope(eigh(scaled @ scaled.T)[1], rest)
        return jnp.hstack([kept, box])


class Scott(AbstractReduction):
    """An order reduction that merges generators into n others, adding the least volume each time.

    The rule of Chisci et al., as Scott et al. extend it in "Constrained zonotopes: a new tool for
    set-based estimation and fault detection". A set too flat for a basis gets `Combastel`.

    Examples:
        >>> z = zj.Zonotope([0, 0], [[1, 0, 1, 1], [0, 1, 1, -1]])
        >>> z.reduce(3, zj.Scott()).generators.shape
        (2, 3)
    """

    # Outside a `jit`, its loops would be compiled at every call.
    @eqx.filter_jit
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
        kept, rest = split_by_score(generators, (~absorbed).astype(fixed.dtype), count)
        reduced = jnp.hstack([kept, _parallelotope(basis, rest)[0]])
        return jnp.where(usable, reduced, Combastel()(generators, count))
