"""The window test: are the last N + 1 outputs, taken together, consistent with the mode?

The equations stay in a ring, of which each step writes two slots. States are counted from the
observer's centres, so that all numbers stay small, also for an unstable plant. Tolerances are
further states, and the centres are then those of `learning.py`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from zonojax.core.diagnosis.learning import Learned, equations_at, first_learned, link_of
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.core.diagnosis.stacking import (
    equations_of,
    size_count,
    unknowns_apart,
    with_sizes,
    with_unknowns,
)
from zonojax.core.diagnosis.window_margins import directions_margin, exact_margin, proved_margin
from zonojax.core.gains.forecast import scheduled
from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.errors import InputError
from zonojax.maths.kernels import windows
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.numerics.linear_algebra import matvec
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import Scratch, all_finite, take
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit

WHOLE_HISTORY_STEPS = 21
LONG_RUN_LENGTH = 10
_LONGEST_DEFAULT = 100
_MOST_DEFAULT_ROWS = 500


def exact_length(steps: int, outputs: int) -> int:
    """N for the exact test: the whole history, or as much of it as stays cheap."""
    affordable = min(_LONGEST_DEFAULT, _MOST_DEFAULT_ROWS // outputs)
    return max(min(steps, affordable), default_length(steps))


def default_length(steps: int) -> int:
    """N for a test along directions, which pays for each instant: all, unless the run is long."""
    return steps if steps <= WHOLE_HISTORY_STEPS else LONG_RUN_LENGTH


class Slots(NamedTuple):
    """For each instant: its equations and data as in a `Ring`, and the observer's generators."""

    equations: Float[Array, "T k s"]
    data: Float[Array, "T 3 s"]
    # None if the window always starts at step 0.
    starts: Float[Array, "T q n"] | None


class Window(NamedTuple):
    """The last `known` instants, and a witness: states that explain them, if `explained`."""

    slots: Scratch[Slots]
    witness: Scratch[Float[Array, "T n"]]
    known: Int[Array, ""]
    explained: Bool[Array, ""]
    # The initial set less the observer's first centre; None if the window slides.
    first: Zonotope | None
    learned: Learned | None = None

    def ring(self, step: Int[Array, ""] | int) -> Ring:
        """The window that ends at this step."""
        equations, data, starts = self.slots.contents
        if self.first is None:
            assert starts is not None
            start = take(starts, jnp.asarray(step + 1 - self.known) % len(data))
            origin = jnp.zeros(start.shape[1], data.dtype)
        else:
            start, origin = self.first.generators.T, self.first.center
        newest = jnp.asarray(step % len(data), data.dtype)
        return Ring(start, origin, equations, data, newest, jnp.asarray(self.known, data.dtype))

    def in_order(self, step: Int[Array, ""] | int) -> Ring:
        """The same, oldest first. Instants before step 0 measure nothing."""
        return self.ring(step).last(len(self.witness.contents))


class LastInstants(NamedTuple):
    """What a trace keeps of a `Window` at each step: a ring of the two instants just written.

    Its start and its `known` are those of the whole window, which `window_bounds.py` rebuilds.
    """

    ring: Ring
    # With tolerances: the box on them and the state, from whose centre the ring counts.
    bounds: Interval | None = None


def _slot(
    at: Instant, estimate: Zonotope, sensing: Inclusion, moving: Inclusion, next_center: Array
) -> tuple:
    """The equations and the data of an instant, for states that count from the centres."""
    center, radius = estimate.center, estimate.radius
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


@full_precision
def _slid(window: Window, evidence: Evidence) -> tuple[Window, Bool[Array, ""]]:
    """The window one step on, and whether its new numbers are finite."""
    link, learned = link_of(evidence, window.learned)
    unknown = jax.tree.map(jnp.zeros_like, link.moving)
    # The instant `now` is written again, as an alarm may have changed its model.
    now = _slot(link.now, link.before, link.sensed_now, link.moving, link.later.center)
    after = _slot(
        link.after, link.later, link.sensed_after, unknown, jnp.zeros_like(link.later.center)
    )
    step = evidence.context.step
    equations, data, starts = window.slots.contents
    for ahead, (own, numbers) in enumerate((now, after)):
        equations = _written(equations, step + ahead, own)
        data = _written(data, step + ahead, numbers)
    if starts is not None:
        starts = _written(starts, step, with_sizes(link.before, link.now.model).generators.T)
    slots = Scratch(Slots(equations, data, starts))
    known = jnp.minimum(window.known + 1, len(data))
    return window._replace(slots=slots, known=known, learned=learned), all_finite((now, after))


def _written(slots: Array, step: Int[Array, ""] | int, entry: Array) -> Array:
    place = step % len(slots)
    return lax.dynamic_update_index_in_dim(slots, entry, place, 0, allow_negative_indices=False)


class WindowTest(AbstractTest):
    """Tests the outputs of the last `length` + 1 steps together: can any noise explain them all?

    Over the whole history, no guaranteed method rules a mode out sooner for the same inputs. The
    cost of a verdict hardly grows with `length`. That of an exact margin grows with its cube.
    One value of each steady tolerance must explain all the outputs.

    Args:
        length: N. By default the whole history, up to 100 steps or 500 stacked outputs. With
            `directions`, it is the whole history for up to 21 steps, and 10 for longer runs. Past
            the problem's steps, a window over the whole history gives NaN, which keeps the mode.
        directions: test along these instead of solving a linear programme. Each has an entry
            for every stacked output, oldest first; leading axes are modes, then steps.

    Examples:
        >>> method = zj.Method(test=zj.WindowTest(length=5))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    length: int | None = eqx.field(static=True)
    directions: Float[Array, "*modes_and_steps count rows"] | None

    def __init__(self, length: int | None = None, directions: ArrayLike | None = None) -> None:
        if length is not None and (not isinstance(length, int) or length < 1):
            raise InputError(f"length is {length!r}. Give a whole number of 1 or more.")
        self.length = length
        self.directions = None if directions is None else as_real(directions, "directions")

    def instants(self, steps: int, outputs: int) -> int:
        """N + 1, for a run of this many steps."""
        default = exact_length(steps, outputs) if self.directions is None else default_length(steps)
        return 1 + min(steps, self.length or default)

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> Window:
        count = self.instants(steps, len(first.output))
        slides = count <= steps
        learned = first_learned(initial_set, first)
        if learned is not None:
            initial_set = with_unknowns(initial_set, len(learned.box.center) - len(estimate.center))
            estimate = learned.box

        def one_instant() -> tuple:
            equations, data = _slot(
                first, estimate, *equations_at(first, estimate, learned), estimate.center
            )
            lifted = with_sizes(estimate, first.model)
            return Slots(equations, data, lifted.generators.T if slides else None), lifted.center

        each = jax.eval_shape(one_instant)
        numbers = count * sum(leaf.size for leaf in jax.tree.leaves(each))
        check_limit("numbers in one trial's sets", numbers, "Shorten the window.")
        slots, witness = jax.tree.map(
            lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), each
        )
        offset = Zonotope(initial_set.center - estimate.center, initial_set.generators)
        start = None if slides else with_sizes(offset, first.model)
        return Window(
            Scratch(slots), Scratch(witness), jnp.int32(1), jnp.array(False), start, learned
        )

    @staticmethod
    def slide(window: Window, evidence: Evidence) -> Window:
        """The window one step on."""
        return _slid(window, evidence)[0]

    def recorded(self, memory: Window, step: Int[Array, ""]) -> LastInstants:
        ring = memory.ring(step)
        bounds = None if memory.learned is None else memory.learned.bounds
        return LastInstants(ring.last(2)._replace(known=ring.known), bounds)

    @full_precision
    def __call__(
        self, evidence: Evidence, memory: Window, precise: bool
    ) -> tuple[Float[Array, ""], Window]:
        if self.directions is None and not precise:
            margin, window = self._verdict(lax.stop_gradient(evidence), memory)
        else:
            margin, window = self._measured(evidence, memory)
        if memory.first is None:
            return margin, window
        # Past the problem's steps the ring has lost step 0, to which its start belongs.
        fits = evidence.context.step + 1 < len(memory.witness.contents)
        return jnp.where(fits, margin, jnp.nan), window

    def _measured(self, evidence: Evidence, memory: Window) -> tuple[Float[Array, ""], Window]:
        """The exact margin, or the best along the directions."""
        context = evidence.context
        window = self.slide(memory, evidence)
        ring = window.ring(context.step + 1)
        rows = len(ring.data) * ring.outputs
        check_limit("stacked outputs of a window", rows, "Shorten the window.")
        if self.directions is None:
            margin = exact_margin(window.in_order(context.step + 1), context.needed)
            return margin, window._replace(explained=jnp.array(False))
        directions = scheduled(self.directions, 2, context)
        apart = unknowns_apart(evidence.now, evidence.estimate)
        return directions_margin(ring, directions, apart, evidence.now.rounding), window

    def _verdict(self, evidence: Evidence, memory: Window) -> tuple[Float[Array, ""], Window]:
        """The margin is 0 while a witness explains the window, which mostly takes little work."""
        needed = evidence.context.needed
        window, is_finite = _slid(memory, evidence)
        ring = window.ring(evidence.context.step + 1)
        found = windows.window(needed, *ring, memory.witness.contents, memory.explained)
        multipliers, witness, explained = found[0], found[1], found[2] > 0
        margin = proved_margin(ring, multipliers, needed & ~explained)
        margin = jnp.where(needed & ~explained, margin, 0)
        window = window._replace(witness=Scratch(witness), explained=explained & needed)
        # The older instants were finite when they were new.
        return jnp.where(is_finite, margin, jnp.nan), window
