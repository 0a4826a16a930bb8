"""How a window's equations are laid out for its kernels.

At each instant, the outputs and the next state are stacked into s numbers:

    H x + N ξ - [0; next x] = target,   |ξ| <= 1,   give or take the slack.

An instant's `equations` are the n rows of Hᵀ and then those of Nᵀ. Its `data` are the target, the
slack, and in the last n places of the third row a bound on |x|. The first state is `origin` plus
the rows of `start` as generators. Anything that stays constant, such as a fault's size, can be
one more state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Ring(NamedTuple):
    """The last `known` instants, which end in the slot `newest` and wrap round from the first.

    Other slots may hold anything. Both counts are floating, as every argument of a kernel is.
    """

    start: Float[Array, "q n"]
    origin: Float[Array, " n"]
    equations: Float[Array, "T k s"]
    data: Float[Array, "T 3 s"]
    newest: Float[Array, ""]
    known: Float[Array, ""]

    @property
    def outputs(self) -> int:
        """The number of outputs of an instant."""
        return self.data.shape[-1] - self.origin.shape[-1]

    def ages(self) -> Int[Array, " T"]:
        """For each slot, how many instants before the newest it is."""
        slots = jnp.arange(len(self.data), dtype=jnp.int32)
        return (self.newest.astype(jnp.int32) - slots) % len(slots)

    def last_slots(self, count: int) -> Int[Array, " count"]:
        """The slots of the last instants, oldest first."""
        ages = jnp.arange(count - 1, -1, -1, dtype=jnp.int32)
        return (self.newest.astype(jnp.int32) - ages) % len(self.data)

    def last(self, count: int) -> "Ring":
        """The last instants in order. Those before the known ones leave the state as it is."""
        slots, (rows, size), dtype = (
            self.last_slots(count),
            self.equations.shape[1:],
            self.data.dtype,
        )
        present: Bool[Array, "count 1 1"] = (jnp.arange(count, 0, -1) <= self.known)[:, None, None]
        still = jnp.eye(rows, size, self.outputs, dtype=dtype)
        return self._replace(
            equations=jnp.where(present, self.equations.at[slots].get(mode="clip"), still),
            data=jnp.where(present, self.data.at[slots].get(mode="clip"), 0),
            newest=jnp.asarray(count - 1, dtype),
            known=jnp.asarray(count, dtype),
        )


# A bound above this is sure to survive the check's margins.
CLEARLY = 1.01


class Finding(NamedTuple):
    """A solver's answer: states that explain the window, or else a direction.

    The direction has multipliers for each instant's outputs and for its next state.
    """

    multipliers: Float[Array, "T s"]
    states: Float[Array, "T n"]
    explained: Bool[Array, ""]
    # Whether the direction is clear to pass the check.
    refuted: Bool[Array, ""]


def tolerance(like: Float[Array, "..."]) -> float:
    """How far past their bounds the unknowns may be in a trajectory that counts as explaining."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


def reproduces(ring: Ring, misses: Float[Array, "T outputs"], unknowns: Array) -> Bool[Array, ""]:
    """Whether a trajectory that misses the outputs by this much gives them, up to rounding.

    Unknowns with room to spare could make up for a little more.
    """
    p, n = ring.outputs, len(ring.origin)
    widths = jnp.abs(ring.equations[:, n:, :p]).sum(axis=1) + jnp.abs(ring.data[:, 0, :p])
    share = tolerance(misses) + 0.02 * jnp.maximum(1 - jnp.abs(unknowns).max(initial=0), 0)
    return (jnp.abs(misses) <= ring.data[:, 1, :p] + share * widths).all()
