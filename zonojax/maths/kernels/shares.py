"""The kernel of the limits' filter: how much of each move of the input is safe."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.maths.kernels.dispatch import Kernel, Needed
from zonojax.maths.kernels.native.signature import Signature
from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.safe_gradients import absolute, larger


def _safe_shares(
    _: Needed,
    maps: Float[Array, "z rows"],
    doubts: Float[Array, "z rows"],
    room: Float[Array, "2 rows"],
    center: Float[Array, " z"],
    size: Float[Array, " z"],
    effect: Float[Array, "z inputs"],
    leeway: Float[Array, "z inputs"],
    moves: Float[Array, "count inputs"],
) -> tuple:
    """For each move d, the largest share up to 1 at which every row keeps to

        -room[0] <= maps·δ ± doubts·|δ| <= room[1].

    Here δ is `center`, but |δ| up to `size`, plus effect d ± leeway |d|. If a row fails with no
    move at all, every share is 0.
    """
    middle, fixed = matvec(maps.T, center), matvec(doubts.T, size)
    left = room - fixed + jnp.stack([middle, -middle])
    holds = (left > 0).all()
    tightness = 1 / jnp.where(left > 0, left, 1)
    slopes = matmul(effect.T, maps)
    spreads = matmul((absolute(effect) + leeway).T, doubts) + matmul(leeway.T, absolute(maps))
    along, across = matmul(moves, slopes), matmul(absolute(moves), spreads)
    loads = jnp.maximum((across - along) * tightness[0], (across + along) * tightness[1]).max(
        axis=1, initial=0
    )
    return (jnp.where(holds & jnp.isfinite(moves.sum() + effect.sum()), 1 / larger(loads, 1), 0),)


safe_shares = Kernel(
    _safe_shares,
    Signature(
        {"maps": "z rows", "doubts": "z rows", "room": "sides rows", "center": "z", "size": "z"}
        | {"effect": "z m", "leeway": "z m", "moves": "c m"},
        ["c"],
        conditions={"room has {sides} rows. Give 2": lambda size: size.sides == 2},
    ),
)
