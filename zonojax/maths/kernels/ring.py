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
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.numerics.sharding import varying_like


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
        slots = self.last_slots(count)
        rows, size = self.equations.shape[1:]
        dtype = self.data.dtype
        present: Bool[Array, "count 1 1"] = (jnp.arange(count, 0, -1) <= self.known)[:, None, None]
        still = jnp.eye(rows, size, self.outputs, dtype=dtype)
        return self._replace(
            equations=jnp.where(present, self.equations.at[slots].get(mode="clip"), still),
            data=jnp.where(present, self.data.at[slots].get(mode="clip"), 0),
            newest=jnp.asarray(count - 1, dtype),
            known=jnp.asarray(count, dtype),
        )

    # The rest is for a ring that is in order, as `last` gives it. Its stacked outputs say Gξ = r,
    # where ξ holds the unknowns of the start and then those of each instant.

    def written_out(
        self, unroll: bool = False
    ) -> tuple[Float[Array, "rows unknowns"], Float[Array, " rows"]]:
        """G and r."""
        count, rows, _ = self.equations.shape
        first, n = self.start.shape
        width = rows - n

        # The last column carries the centre.
        def instant(states: Array, entry: tuple) -> tuple:
            at, equations, target = entry
            ahead = matmul(equations[:n].T, states).at[:, -1].add(-target)
            ahead = lax.dynamic_update_slice_in_dim(ahead, equations[n:].T, at, axis=1)
            return ahead[self.outputs :], ahead[: self.outputs]

        blank = jnp.zeros((n, count * width), self.data.dtype)
        states = jnp.hstack([self.start.T, blank, self.origin[:, None]])
        entries = first + width * jnp.arange(count), self.equations, self.data[:, 0]
        outputs: Array = lax.collapse(lax.scan(instant, states, entries, unroll=unroll)[1], 0, 2)
        return outputs[:, :-1], -outputs[:, -1]

    def trajectory(
        self, unknowns: Float[Array, " unknowns"] | None = None, unroll: bool = False
    ) -> tuple[Float[Array, "T n"], Float[Array, "T outputs"]]:
        """The states that ξ leads to, and the misses Gξ - r. By default ξ is 0."""
        first, n = self.start.shape
        state = self.origin
        added = -self.data[:, 0]
        if unknowns is not None:
            columns = self.equations[:, n:]
            state += matvec(self.start.T, unknowns[:first])
            added += (unknowns[first:].reshape(*columns.shape[:2], 1) * columns).sum(axis=1)

        def instant(state: Array, entry: tuple) -> tuple:
            maps, added = entry
            ahead = matvec(maps.T, state) + added
            return ahead[self.outputs :], (state, ahead[: self.outputs])

        entries = self.equations[:, :n], added
        return lax.scan(instant, varying_like(state, entries), entries, unroll=unroll)[1]

    def pulled_back(
        self,
        directions: Float[Array, "rows *count"],
        apart: tuple[int, int] = (0, 0),
        unroll: bool = False,
    ) -> tuple[Float[Array, "T s *count"], Float[Array, "*count"]]:
        """The multipliers that extend each direction w to the states, and its support |Gᵀw|₁.

        To skip zeros, `apart` counts an instant's last unknowns: those that reach only its outputs,
        and after them those that reach only the next state.
        """
        n, p = len(self.origin), self.outputs
        count = directions.shape[1:]
        times = matmul if count else matvec

        def instant(later: Array, entry: tuple) -> tuple:
            equations, weights = entry
            moving = len(equations) - apart[1]
            both, sensed, moved = jnp.split(equations, [moving - apart[0], moving])
            common = times(both[:, :p], weights) + times(both[:, p:], later)
            loads = common[n:], times(sensed[:, :p], weights), times(moved[:, p:], later)
            support = sum(absolute(load).sum(axis=0) for load in loads)
            return common[:n], (jnp.concatenate([weights, later]), support)

        entries = self.equations, directions.reshape(-1, p, *count)
        last = varying_like(jnp.zeros((n, *count), self.data.dtype), entries)
        found: tuple = lax.scan(instant, last, entries, reverse=True, unroll=unroll)
        first, (multipliers, supports) = found
        return multipliers, supports.sum(axis=0) + absolute(times(self.start, first)).sum(axis=0)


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
