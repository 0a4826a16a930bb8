"""The exact window test when only its verdict counts, at a cost that hardly grows with the window.

The equations stay in a ring, of which each step writes two slots. States are counted from the
observer's centres, so that all numbers stay small, also for an unstable plant.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.core.diagnosis.stacking import equations_of, size_count, with_sizes
from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.maths.kernels import windows
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import Scratch, all_finite, take
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.sets.gauge import quotient
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit


def checked_margin(
    ring: Ring, multipliers: Float[Array, "T s"], needed: Needed
) -> Float[Array, ""]:
    """The lower bound on the window's gauge that the multipliers prove, net of all rounding."""
    reach, support, doubt, products, terms = windows.window_sums(needed, *ring, multipliers)
    (count, rows, size), eps = ring.equations.shape, epsilon(reach)
    # No sum has more terms than this, and no inner product more than `size`.
    most = count * (rows + size) + len(ring.start) + 8
    rounding = (size + 1) * eps * products + (count + 1) * size * eps * terms
    allowance = (doubt + rounding) * (1 + most * eps) + most * size * smallest(reach)
    return quotient(jnp.abs(reach) - allowance, support * (1 + most * eps))


class Slots(NamedTuple):
    """For each instant: its equations and data as in a `Ring`, and the observer's generators."""

    equations: Float[Array, "T k s"]
    data: Float[Array, "T 3 s"]
    # None if the window always starts at step 0.
    starts: Float[Array, "T q n"] | None


class History(NamedTuple):
    """The last `known` instants, and states that explain them if `explained`."""

    slots: Scratch[Slots]
    witness: Scratch[Float[Array, "T n"]]
    known: Int[Array, ""]
    explained: Bool[Array, ""]
    # The initial set less the observer's first centre; None if the window slides.
    first: Zonotope | None

    def ring(self, step: Int[Array, ""] | int) -> Ring:
        """The window that ends at this step."""
        equations, data, starts = self.slots.contents
        if self.first is None:
            start = take(starts, jnp.asarray(step + 1 - self.known) % len(data))
            origin = jnp.zeros(start.shape[1], data.dtype)  # type: ignore[union-attr]
        else:
            start, origin = self.first.generators.T, self.first.center
        counts = (jnp.asarray(count, data.dtype) for count in (step % len(data), self.known))
        return Ring(start, origin, equations, data, *counts)  # type: ignore[arg-type]


class Glimpse(NamedTuple):
    """What a trace keeps of a `History` at each step: a ring of its last two instants."""

    ring: Ring

    @classmethod
    def of(cls, history: History, step: Int[Array, ""]) -> "Glimpse":
        """The glimpse at this step. Its `known` is still that of the whole window."""
        ring = history.ring(step)
        return cls(ring.last(2)._replace(known=ring.known))


def _slot(at: Instant, estimate: Zonotope, moving: Inclusion, next_center: Array) -> tuple:
    """The equations and the data of an instant, for states that count from the centres."""
    sensing, center, radius = at.measurement(estimate), estimate.center, estimate.radius
    reach = jnp.abs(center) + radius
    innovation = at.output - matvec(sensing.matrix, center) - sensing.spread.center
    correction = next_center - (matvec(moving.matrix, center) + moving.spread.center)
    data = [
        jnp.concatenate([innovation, correction]),
        jnp.concatenate([sensing.rounding(reach), moving.rounding(reach)]),
        # Twice the radius is sure to cover its own rounding.
        jnp.concatenate([jnp.zeros_like(innovation), 2 * radius]),
    ]
    sizes = jnp.zeros((3, size_count(at.model)), center.dtype).at[2].set(1)
    return equations_of(at, sensing, moving), jnp.hstack([jnp.stack(data), sizes])


class HistoryTest(AbstractTest):
    """`WindowTest` over `count` instants. Its margin is 0 while the mode explains them."""

    count: int = eqx.field(static=True)

    def init(
        self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int
    ) -> History:
        def shapes() -> tuple:
            equations, data = _slot(first, estimate, first.transition(estimate), estimate.center)
            lifted = with_sizes(estimate, first.model)
            return Slots(
                equations, data, None if self.count > steps else lifted.generators.T
            ), lifted.center

        each = jax.eval_shape(shapes)
        numbers = self.count * sum(leaf.size for leaf in jax.tree.leaves(each))
        check_limit("numbers in one trial's sets", numbers, "Shorten the window.")
        slots, witness = jax.tree.map(
            lambda leaf: jnp.zeros((self.count, *leaf.shape), leaf.dtype), each
        )
        start = None
        if self.count > steps:
            start = Zonotope(initial_set.center - estimate.center, initial_set.generators)
            start = with_sizes(start, first.model)
        return History(Scratch(slots), Scratch(witness), jnp.int32(1), jnp.array(False), start)

    def recorded(self, memory: History, step: Int[Array, ""]) -> Glimpse:
        return Glimpse.of(memory, step)

    @full_precision
    def __call__(self, evidence: Evidence, memory: History, precise: bool) -> tuple[Array, History]:
        evidence = lax.stop_gradient(evidence)
        before, after, step = (
            evidence.estimate,
            evidence.update.state.estimate,
            evidence.context.step,
        )
        moving = evidence.now.transition(before)
        # An alarm changes the model at `now`, so that instant is written again as a whole.
        now = _slot(evidence.now, before, moving, after.center)
        unknown = jax.tree.map(jnp.zeros_like, moving)
        newest = _slot(evidence.after, after, unknown, jnp.zeros_like(after.center))

        equations, data, starts = memory.slots.contents
        for place, (own, numbers) in enumerate((now, newest)):
            equations = _written(equations, (step + place) % self.count, own)
            data = _written(data, (step + place) % self.count, numbers)
        if starts is not None:
            starts = _written(
                starts, step % self.count, with_sizes(before, evidence.now.model).generators.T
            )
        known = jnp.minimum(memory.known + 1, self.count)
        history = memory._replace(slots=Scratch(Slots(equations, data, starts)), known=known)

        ring, needed = history.ring(step + 1), evidence.context.needed
        found = windows.window(needed, *ring, memory.witness.contents, memory.explained)
        multipliers, witness, explained = found[0], found[1], found[2] > 0
        margin = checked_margin(ring, multipliers, needed & ~explained)
        margin = jnp.where(needed & ~explained, margin, 0)
        history = history._replace(witness=Scratch(witness), explained=explained & needed)
        return jnp.where(all_finite((now, newest)), margin, jnp.nan), history


def _written(slots: Array, place: Int[Array, ""] | int, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(slots, entry, place, 0, allow_negative_indices=False)
