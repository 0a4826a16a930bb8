"""A step of Mehrotra's predictor-corrector method for the gauge, which is given its linear solve.

The gauge of r is 1 / t for the largest t with G z = t r and |z| <= 1. The dual asks for the least
|Gᵀw|₁ with r·w = 1. A Newton step is a least-squares fit with new weights D. `interior_point.py`
makes it in orthonormal coordinates, and `weighted_fits.py` by solves with G D Gᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.maths.numerics.linear_algebra import row_sums
from zonojax.maths.numerics.rounding import epsilon

Unknowns = Float[Array, " unknowns"]


class Iterate(NamedTuple):
    """A primal point, and the multipliers of its two bounds, whose difference is Gᵀw."""

    z: Unknowns
    above: Unknowns
    below: Unknowns

    @classmethod
    def first(cls, z: Unknowns, loads: Unknowns) -> "Iterate":
        """A start inside the bounds, from the loads Gᵀw of a least-squares fit."""
        lift = 0.2 * jnp.abs(loads).mean()
        return cls(z, jnp.maximum(loads, 0) + lift, jnp.maximum(-loads, 0) + lift)

    def weights(self) -> Unknowns:
        """The diagonal of D."""
        return 1 / (self.above / (1 - self.z) + self.below / (1 + self.z))


def _length(speeds: Unknowns, share: float) -> Float[Array, ""]:
    """The longest step, up to 1, that goes at most this share of the way to a bound."""
    return 1 / jnp.maximum(1, speeds.max() / share)


def corrected(
    at: Iterate, dz: Unknowns, newton: Callable[[Unknowns], tuple[Unknowns, Array]], share: float
) -> tuple[Iterate, Array, Array]:
    """The next iterate after the predictor `dz`, which goes this `share` of the way to a bound.

    `newton` gives the corrector for a pull on z, and the change in the caller's own variable. That
    change is returned twice: times the primal step's length, and times the dual one's.
    """
    z, above, below = at
    up, down = dz / (1 - z), dz / (1 + z)
    primal = _length(jnp.maximum(up, -down), 1)
    dual = _length(jnp.maximum(1 - up, 1 + down), 1)
    # The more of the gap the predictor would leave, the more the corrector aims at the centre.
    gap = row_sums(above * (1 - z) + below * (1 + z))
    left = 1 - dual - (primal - dual) * row_sums((above - below) * dz) / gap
    centring = left**3 * gap / (2 * len(z))
    pull_above = (centring + above * (up - 1) * dz) / (1 - z)
    pull_below = (centring + below * (down + 1) * dz) / (1 + z)

    dz, change = newton(pull_below - pull_above)
    up, down = dz / (1 - z), dz / (1 + z)
    d_above = pull_above + above * (up - 1)
    d_below = pull_below - below * (down + 1)
    primal = _length(jnp.maximum(up, -down), share)
    dual = _length(jnp.maximum(-d_above / above, -d_below / below), share)
    inside = 1 - epsilon(z)
    z = jnp.clip(z + primal * dz, -inside, inside)
    later = Iterate(z, above + dual * d_above, below + dual * d_below)
    return later, primal * change, dual * change
