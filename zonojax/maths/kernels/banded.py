"""Solves a window at a cost that is linear in its length.

A solve with G D Gᵀ is a Kalman filter and its smoother, with D as the unknowns' variances. So G is
never formed. The unknowns are those of the start, and then each instant's.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.kernels.ring import CLEARLY, Finding, Ring, reproduces
from zonojax.maths.kernels.weighted_fits import MOST_ROUNDS, Unknowns, search
from zonojax.maths.numerics.linear_algebra import gram_inverse, matmul, matvec
from zonojax.maths.numerics.rounding import epsilon


class _Smoother:
    """Solves with G D Gᵀ, for a ring that is in order."""

    def __init__(self, ring: Ring, weights: Unknowns) -> None:
        n, self.p, self.ring = len(ring.origin), ring.outputs, ring
        self.maps, self.columns = ring.equations[:, :n], ring.equations[:, n:]
        first, later = self._split(weights)
        covariance = matmul(ring.start.T * first, ring.start)
        entries = self.maps, self.columns, later, ring.data[:, 1, : self.p]
        found: tuple = lax.scan(self._gain, covariance, entries)[1]
        self.inverses, self.gains = found

    def _split(self, values: Unknowns) -> tuple[Array, Array]:
        count = len(self.ring.start)
        return values[:count], values[count:].reshape(self.columns.shape[:2])

    def _gain(self, covariance: Array, entry: tuple) -> tuple:
        (maps, columns, weights, slack), p = entry, self.p
        rows = jnp.vstack([maps, columns])
        weighted = jnp.vstack([matmul(covariance, maps), weights[:, None] * columns])
        joint = matmul(rows[:, :p].T, weighted)
        # This floor turns the normal of a flat set into a direction like any other.
        floor = 4 * epsilon(joint) * jnp.diagonal(joint) + (0.01 * slack) ** 2
        inverse = gram_inverse(joint[:, :p] + jnp.diag(floor), epsilon(joint))
        gain = matmul(inverse, joint[:, p:])
        # Joseph's form, which keeps the covariance from going negative in float32.
        left, right = (part[:, p:] - matmul(part[:, :p], gain) for part in (rows, weighted))
        return matmul(left.T, right), (inverse, gain)

    def filter(self, means: Unknowns, share: Array | float) -> tuple[Array, Array]:
        """The innovations and the states, for `share` times the data."""
        first, later = self._split(means)
        added = (later[:, :, None] * self.columns).sum(axis=1) - share * self.ring.data[:, 0]

        def instant(state: Array, entry: tuple) -> tuple:
            maps, added, gain = entry
            ahead = matvec(maps.T, state) + added
            misses = ahead[: self.p]
            return ahead[self.p :] - matvec(gain.T, misses), (-misses, state)

        state = share * self.ring.origin + matvec(self.ring.start.T, first)
        return lax.scan(instant, state, (self.maps, added, self.gains))[1]

    def solve(self, means: Unknowns, share: Array | float) -> tuple[Array, Unknowns, Array]:
        """The multipliers of w = (G D Gᵀ)⁻¹ (share r - G means), its loads Gᵀw, and r·w."""
        whitened = (self.inverses * self.filter(means, share)[0][:, None]).sum(axis=2)

        def instant(later: Array, entry: tuple) -> tuple:
            maps, whitened, gain = entry
            own = jnp.concatenate([whitened - matvec(gain, later), later])
            return matvec(maps, own), own

        entries, ring = (self.maps, whitened, self.gains), self.ring
        found: tuple = lax.scan(instant, jnp.zeros_like(ring.origin), entries, reverse=True)
        first, multipliers = found
        later = (self.columns * multipliers[:, None]).sum(axis=2)
        reach = (multipliers * ring.data[:, 0]).sum() - (first * ring.origin).sum()
        return multipliers, jnp.concatenate([matvec(ring.start, first), later.ravel()]), reach


def filter_gains(ring: Ring) -> Float[Array, "T outputs n"]:
    """The transposed gains of the Kalman filter along a ring that is in order."""
    return _Smoother(ring, jnp.ones(_unknown_count(ring), ring.data.dtype)).gains


def _unknown_count(ring: Ring) -> int:
    instants, rows, _ = ring.equations.shape
    return len(ring.start) + instants * (rows - len(ring.origin))


def solve(ring: Ring, whole: Bool[Array, ""], verdict_only: bool) -> Finding:
    """The finding for a ring that is in order, and may be the `whole` window."""
    settings = _unknown_count(ring), whole, verdict_only, MOST_ROUNDS
    last, within = search(
        lambda weights: _Smoother(ring, weights).solve, ring.data[:, 1], *settings
    )
    misses, states = _Smoother(ring, jnp.ones_like(last.unknowns)).filter(last.unknowns, 1)
    explained = within & reproduces(ring, misses, last.unknowns)
    return Finding(last.multipliers, states, explained, last.proved > CLEARLY)
