"""The window test: are the last N + 1 outputs, taken together, consistent with the mode?"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.diagnosis.residual_tests import AbstractTest, Evidence, direction_margin, gauge_margin
from zonojax.errors import InputError
from zonojax.limits import check_limit
from zonojax.observers.base import scheduled
from zonojax.sets.arithmetic import as_real, full_precision, take
from zonojax.sets.batching import only_if
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.relations import Instant, Relation, reach

WHOLE_HISTORY_STEPS = 21
LONG_RUN_LENGTH = 10


def default_length(steps: int) -> int:
    """N for a run of this many steps: the whole history, unless that is long."""
    return steps if steps <= WHOLE_HISTORY_STEPS else LONG_RUN_LENGTH


class Window(NamedTuple):
    """The equations of the last N + 1 instants, oldest first.

    Instants before step 0 measure nothing and leave the state as it is. The transition of the
    newest instant is not known yet, and only its shape is used.
    """

    outputs: Float[Array, "length outputs"]
    measurements: Relation
    transitions: Relation
    # The observer's sets at those instants; None if the window always starts at step 0.
    estimates: Zonotope | None
    initial_set: Zonotope

    @full_precision
    def residual(self, count: int, shared: int) -> tuple[Zonotope, Float[Array, " rows"]]:
        """The last `count` outputs, stacked, less their set; and the rounding slack of each row.

        The first `shared` generators of an instant's two equations are the same unknowns.
        """
        start = self.initial_set if self.estimates is None else take(self.estimates, -count)
        recent = take((self.outputs, self.measurements, self.transitions), slice(-count, None))
        first = start.generators.shape[1]
        noise, disturbance = (part.spread.generators.shape[-1] for part in recent[1:])
        width = noise + disturbance - shared

        def place(block: Array, at: Array, columns: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(block, columns, at, axis=1)

        def instant(carry: tuple, entry: tuple) -> tuple:
            states, error = carry
            at, output, measurement, transition = entry
            size = reach(states) + error
            sensed, moved = measurement.matrix @ states, transition.matrix @ states
            V, W = measurement.spread.generators, transition.spread.generators
            rows = (
                output - sensed.center - measurement.spread.center,
                place(sensed.generators, at, V),
                abs(measurement.matrix) @ error + measurement.rounding(size),
            )
            generators = place(
                place(moved.generators, at, W[:, :shared]), at + noise, W[:, shared:]
            )
            error = abs(transition.matrix) @ error + transition.rounding(size)
            return (Zonotope(moved.center + transition.spread.center, generators), error), rows

        states = Zonotope(start.center, jnp.pad(start.generators, ((0, 0), (0, count * width))))
        entries = (first + width * jnp.arange(count), *recent)
        rows: tuple = lax.scan(instant, (states, 0 * start.center), entries)[1]
        offset, generators, slack = rows
        columns = first + (count - 1) * width + noise
        generators = generators[..., :columns].reshape(offset.size, columns)
        return Zonotope(offset.ravel(), generators), slack.ravel()


def _pushed(older: Any, newest: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), older, newest)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


class WindowTest(AbstractTest):
    """Test the last `length` + 1 outputs jointly, from the observer's set at the window's start.

    Over the whole history this is the exact test: no sound method excludes a mode sooner for the
    same inputs. A step's cost depends on `length` alone.

    Args:
        length: N. By default the whole history for up to 21 steps, and 10 for longer runs.
        directions: test along these instead of solving a linear programme. Each has an entry
            for every stacked output, oldest first; leading axes are modes, then steps.
    """

    length: int | None = eqx.field(static=True)
    directions: Float[Array, "*modes_and_steps count rows"] | None

    def __init__(self, length: int | None = None, directions: Any = None) -> None:
        if length is not None and (not isinstance(length, int) or length < 1):
            raise InputError(f"length is {length!r}. Give a whole number of 1 or more.")
        self.length = length
        self.directions = None if directions is None else as_real(directions, "directions")

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> Window:
        count = 1 + min(steps, self.length or default_length(steps))
        check_limit("stacked outputs of a window", count * len(first.output), "Shorten the window.")
        measurement, transition = first.measurement(estimate), first.transition(estimate)
        blind, still = jax.tree.map(jnp.zeros_like, (measurement, transition))
        still = eqx.tree_at(
            lambda t: t.matrix, still, jnp.eye(len(still.matrix), dtype=still.matrix.dtype)
        )
        return Window(
            _pushed(_repeated(jnp.zeros_like(first.output), count), first.output),
            _pushed(_repeated(blind, count), measurement),
            _repeated(still, count),
            None if count > steps else _repeated(estimate, count),
            initial_set,
        )

    @staticmethod
    def slide(window: Window, evidence: Evidence) -> Window:
        """The window one step on."""
        before, estimate = evidence.estimate, evidence.update.state.estimate
        transition = evidence.now.transition(before)
        # An alarm changes the model at `now`, and its two equations must come from the same one.
        measurements, transitions = jax.tree.map(
            lambda old, new: old.at[-1].set(new),
            (window.measurements, window.transitions),
            (evidence.now.measurement(before), transition),
        )
        return Window(
            _pushed(window.outputs, evidence.after.output),
            _pushed(measurements, evidence.after.measurement(estimate)),
            _pushed(transitions, transition),
            None if window.estimates is None else _pushed(window.estimates, estimate),
            window.initial_set,
        )

    def __call__(
        self, evidence: Evidence, memory: Window, precise: bool
    ) -> tuple[Float[Array, ""], Window]:
        window, context = self.slide(memory, evidence), evidence.context
        count, shared = len(window.outputs), evidence.now.model.shared.generators.shape[1]
        if self.directions is not None:
            residual, slack = window.residual(count, shared)
            return direction_margin(residual, scheduled(self.directions, 2, context), slack), window

        def margin_of(size: int, window: Window, needed: Any = True) -> Float[Array, ""]:
            residual, slack = window.residual(size, shared)
            return gauge_margin(residual, needed, precise, slack)

        if precise:
            return margin_of(count, window, context.needed), window

        # Most trials end while the window is still filling, and its cost is cubic in the rows.
        # So early steps solve a smaller problem, which holds all that is known by then.
        sizes = [size for size in (4, 8) if 1.3 * size < count] + [count]
        known, margin = jnp.minimum(context.step + 2, count), jnp.zeros((), window.outputs.dtype)
        for smaller, size in zip([0, *sizes], sizes):
            fits = context.needed & (smaller < known) & (known <= size)
            margin += only_if(fits, functools.partial(margin_of, size), window)
        return margin, window
