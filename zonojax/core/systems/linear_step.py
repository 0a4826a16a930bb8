"""Bounds on one short step of dx/dt = J x + g + V ξ(t), for any signal ξ within ±1.

The flow is a truncated series. What that leaves out, and its rounding, count as one more bounded
term of dx/dt. No step depends on the units of the states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute

_TERMS = 10
Vector = Float[Array, " n"]
Square = Float[Array, "n n"]


class Rates(NamedTuple):
    """dx/dt ∈ matrix (x - the set's centre) + velocity + signals ξ ± error."""

    matrix: Square
    velocity: Vector
    signals: Float[Array, "n m"]
    error: Vector
    # Which of the signals are constant, if any is.
    held: Bool[Array, " m"] | None = None

    @property
    def varying(self) -> Float[Array, "n m"]:
        """The signals, with zeros for those that are held."""
        return self.signals if self.held is None else jnp.where(self.held, 0, self.signals)


class LinearStep(NamedTuple):
    """x(h) - centre ∈ flow (x(0) - centre) + travel + signals ξ ± box, if it `holds`.

    All along, x(t) - x(0) is within `sway` of the segment from 0 to `travel`.
    """

    flow: Square
    travel: Vector
    signals: Float[Array, "n m"]
    box: Vector
    sway: Vector
    # The part of dx/dt that the series has left out, and a bound on all of dx/dt.
    defect: Vector
    speed: Vector
    holds: Bool[Array, ""]


def _series(matrices: Float[Array, "count n n"]) -> tuple[Array, Array]:
    """Σ Mᵏ / (k + 1)! for each matrix, and the first term of exp(M) that this does not reach."""

    def add_term(order: Array, carry: tuple) -> tuple:
        total, term = carry
        term = term / (order + 1).astype(term.dtype)
        return total + term, (matrices[..., None] * term[:, None]).sum(axis=2)

    identity = jnp.zeros_like(matrices) + jnp.eye(matrices.shape[1], dtype=matrices.dtype)
    return lax.fori_loop(0, _TERMS, add_term, (0 * identity, identity))


def linear_step(rates: Rates, length: Float[Array, ""], pushed: Vector, bulk: Vector) -> LinearStep:
    """The step from a set in which |x - centre| <= `bulk` and |J (x - centre)| <= `pushed`."""
    J, velocity, V, error, _ = rates
    n, eps, unsigned = len(J), epsilon(J), absolute(J)
    # A deviation grows no faster than under this matrix, which keeps the decay of each state.
    majorant = jnp.where(jnp.eye(n, dtype=bool), J, unsigned)
    sums, left_out = _series(length * jnp.stack([J, majorant, unsigned]))
    held, widest = length * sums[0], length * sums[2]
    rounding = (_TERMS + 2) * (n + 4) * eps
    spreading = length * sums[1] + rounding * widest

    def response(forcing: Vector) -> tuple[Vector, Bool[Array, ""]]:
        """The most that a term of dx/dt of this size can add at any time in the step."""
        missed = matvec(left_out[2], forcing) + 2**20 * smallest(J)
        missed = 4 * (missed + matvec(left_out[2], missed))
        enough = 1.01 * matvec(left_out[2], forcing + missed) <= missed
        return matvec(spreading, forcing + missed), enough.all()

    strength = absolute(V).sum(axis=1) * (1 + V.shape[1] * eps)
    pushed = pushed + rounding * matvec(unsigned, bulk)
    speed = absolute(velocity) + pushed + strength
    defect = 1.01 * matvec(left_out[2], speed)
    travel = matvec(held, velocity)

    # A signal that varies differs from its mean by ∫ exp(J(h - s)) J V q(s) ds, with q its running
    # difference from that mean. The first order of this is at most |J V| h² / 4.
    turned = matmul(J, rates.varying)
    first_order = absolute(turned).sum(axis=1) + rounding * matvec(unsigned, strength)
    second_order = absolute(matmul(J, turned)).sum(axis=1)
    second_order += 2 * rounding * matvec(unsigned, matvec(unsigned, strength))
    box, holds = response(error + defect + length**2 / 3 * second_order)
    box += length**2 / 4 * first_order + rounding * (
        matvec(widest, speed + matvec(unsigned, bulk)) + bulk
    )

    off_chord = velocity - travel / length
    bending = jnp.maximum(absolute(off_chord), absolute(off_chord + matvec(J, travel)))
    bending += rounding * (speed + matvec(unsigned, absolute(travel)))
    sway, bounded = response(bending + pushed + strength + error)
    flow = jnp.eye(n, dtype=J.dtype) + matmul(held, J)
    signals = matmul(held, V)
    return LinearStep(flow, travel, signals, box, sway, defect, speed + error, holds & bounded)
