"""A long-step dual simplex method in JAX, for programmes with few rows.

It minimises |Gᵀw|₁ over r·w = 1, as `native/simplex.h` does. A pivot only reads the generators, so
it moves a fraction of the bytes of an interior-point step. It gives up on a programme that is
flat or that stalls, and says so. Nothing here is trusted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.maths.kernels.selection import rising_keys
from zonojax.maths.numerics.rounding import epsilon

# An edge's place in the basis, if no generator holds it yet; and that of the one spare edge.
_FREE, _SPARE = -1, -2
_PIVOTS_A_ROW = 6
# The median compares all pairs of columns, in one kernel. That suits an accelerator, up to here.
MOST_COLUMNS = 160


class Vertex(NamedTuple):
    """A direction w, orthogonal to the `basic` generators. Along edge i, only generator i moves."""

    direction: Float[Array, " n"]
    edges: Float[Array, "n n"]
    basic: Int[Array, " n"]
    # The side of w that each other generator is on. At a tie only this remembers it.
    signs: Int[Array, " m"]
    # The slope of the objective along each edge, without that edge's own generator.
    loads: Float[Array, " n"]
    objective: Float[Array, ""]
    pivots: Int[Array, ""]

    @property
    def heaviest(self) -> Float[Array, ""]:
        """The gauge's upper bound over its lower one. It is 1 at the optimum."""
        sizes = jnp.where(self.basic == _FREE, jnp.inf, jnp.abs(self.loads))
        return jnp.maximum(sizes, 1).max()


def _vertex(
    generators: Array, direction: Array, edges: Array, basic: Array, *rest: Array
) -> Vertex:
    signs, pivots = rest
    corner = (generators * signs).sum(axis=1)
    return Vertex(direction, edges, basic, signs, edges @ corner, direction @ corner, pivots)


def _pivot(generators: Float[Array, "n m"], gram: Float[Array, "n n"], at: Vertex) -> Vertex:
    """Walk along the steepest edge for as long as the objective falls: to a weighted median."""
    free, tiny = at.basic == _FREE, jnp.finfo(gram.dtype).tiny
    lengths = (at.edges[:, :, None] * gram * at.edges[:, None]).sum(axis=(1, 2))
    falls = jnp.abs(at.loads) - ~free
    slopes = jnp.where(
        free | (falls > 0) & (at.basic >= 0), falls**2 / (jnp.abs(lengths) + tiny), -1
    )
    leaves = jnp.arange(len(free)) == slopes.argmax()
    heading = jnp.where(at.loads > 0, -1, 1).astype(gram.dtype)
    edge = jnp.where(leaves[:, None], heading[:, None] * at.edges, 0).sum(axis=0)

    speeds = -at.signs * (edge[:, None] * generators).sum(axis=0)
    room = at.signs * (at.direction[:, None] * generators).sum(axis=0)
    # A speed within its own rounding error would make a singular basis.
    noise = 8 * epsilon(gram) * jnp.abs(edge[:, None] * generators).sum(axis=0)
    speeds = jnp.where(speeds > noise, speeds, 0)
    keys, mask = rising_keys(jnp.where(speeds > 0, jnp.maximum(room, noise) / speeds, jnp.inf))
    braked = jnp.where(keys[:, None] <= keys, speeds[:, None], 0).sum(axis=0)
    fall = jnp.where(leaves, falls, 0).sum()
    stops = (speeds > 0) & (2 * braked >= jnp.minimum(fall, 2 * braked.max()))
    stop = jnp.where(stops, keys, jnp.iinfo(keys.dtype).max).min()

    columns, entering = jnp.arange(len(keys)), (stop & mask).astype(at.basic.dtype)
    column = generators.at[:, entering].get(mode="clip")
    step = edge / (edge @ column)
    edges = jnp.where(leaves[:, None], step, at.edges - jnp.outer(at.edges @ column, step))
    side = jnp.where(leaves & (at.basic == columns[:, None]), heading, 0).sum(axis=1)
    signs = jnp.where(keys < stop, -at.signs, at.signs) + side.astype(jnp.int8)
    direction = at.direction - (at.direction @ column) * step
    basic, signs = jnp.where(leaves, entering, at.basic), jnp.where(columns == entering, 0, signs)
    return _vertex(generators, direction, edges, basic, signs, at.pivots + 1)


def solve(
    generators: Float[Array, "n m"],
    point: Float[Array, " n"],
    guess: Float[Array, " n"],
    verdict_only: bool,
    tolerance: float,
) -> tuple[Float[Array, " n"], Float[Array, ""], Bool[Array, ""]]:
    """From a good direction: the best one, an upper bound on the gauge, and whether they hold."""
    n, direction = len(point), guess / (guess @ point)
    spare = jnp.arange(n) == jnp.abs(direction * point).argmax()
    edges = jnp.where(
        spare[:, None], 0, jnp.eye(n, dtype=point.dtype) - jnp.outer(point, direction)
    )
    signs = jnp.where(direction @ generators < 0, -1, 1).astype(jnp.int8)
    basic = jnp.where(spare, _SPARE, _FREE).astype(jnp.int32)
    gram = generators @ generators.T

    def is_settled(at: Vertex) -> Bool[Array, ""]:
        optimal = at.heaviest <= 1 + tolerance
        # Just above 1 the check's margin may still undo the exclusion, so go on there.
        decided = (at.heaviest <= at.objective) | (at.objective < 0.99)
        return optimal | decided if verdict_only else optimal

    def goes_on(at: Vertex) -> Bool[Array, ""]:
        return ~is_settled(at) & (at.pivots < _PIVOTS_A_ROW * n) & (at.objective > 0)

    first = _vertex(generators, direction, edges, basic, signs, jnp.int32(0))
    last = lax.while_loop(goes_on, lambda at: _pivot(generators, gram, at), first)
    # On a set that is all but flat the edges drift, and the objective parts from the true support.
    support = jnp.abs(last.direction @ generators).sum()
    size = jnp.abs(last.direction) @ jnp.abs(generators).sum(axis=1)
    drift = jnp.abs(support - last.objective * (last.direction @ point)) / support
    holds = is_settled(last) & (drift <= 10 * tolerance) & (support > 100 * epsilon(point) * size)
    return last.direction / support, last.heaviest / last.objective, holds
