"""The window test: are the last N + 1 outputs, taken together, consistent with the mode?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.diagnosis.history import HistoryTest
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence, gauge_margin
from zonojax.core.diagnosis.stacking import stacked_equations
from zonojax.core.gains.forecast import scheduled
from zonojax.core.systems.instant import Inclusion, Instant
from zonojax.errors import InputError
from zonojax.maths.kernels import windows
from zonojax.maths.kernels.dispatch import Needed
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.numerics.linear_algebra import matmul, row_sums
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import all_finite, take
from zonojax.maths.numerics.rounding import epsilon, smallest
from zonojax.maths.numerics.safe_gradients import absolute, largest
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.gauge import quotient
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit

WHOLE_HISTORY_STEPS = 21
LONG_RUN_LENGTH = 10
_LONGEST_DEFAULT, _MOST_DEFAULT_ROWS = 100, 500


def exact_length(steps: int, outputs: int) -> int:
    """N for the exact test: the whole history, or as much of it as stays cheap."""
    affordable = min(_LONGEST_DEFAULT, _MOST_DEFAULT_ROWS // outputs)
    return max(min(steps, affordable), default_length(steps))


def default_length(steps: int) -> int:
    """N for a test along directions, which pays for each instant: all, unless the run is long."""
    return steps if steps <= WHOLE_HISTORY_STEPS else LONG_RUN_LENGTH


def stacked_outputs(
    start: Float[Array, "n q"],
    C: Float[Array, "instants outputs n"],
    V: Float[Array, "instants outputs v"],
    A: Float[Array, "instants n n"],
    W: Float[Array, "instants n w"],
    shared: int,
) -> tuple[Float[Array, "rows columns"], Float[Array, "instants n"]]:
    """The generators of consecutive outputs, stacked, and the radius of the state at each instant.

    At instant k the output has the generators [C[k] X | V[k]], and the next state [A[k] X | W[k]].
    The first `shared` columns of V[k] and W[k] are the same unknowns.
    """
    count, first, noise = len(C), start.shape[1], V.shape[2]
    width = noise + W.shape[2] - shared

    def place(block: Array, at: Array, columns: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(block, columns, at, axis=1)

    def instant(states: Array, entry: tuple) -> tuple:
        at, C, V, A, W = entry
        moved = place(place(matmul(A, states), at, W[:, :shared]), at + noise, W[:, shared:])
        return moved, (place(matmul(C, states), at, V), row_sums(absolute(states)))

    entries = (first + width * jnp.arange(count), C, V, A, W)
    found: tuple = lax.scan(instant, jnp.pad(start, ((0, 0), (0, count * width))), entries)[1]
    rows, radii = found
    columns = first + (count - 1) * width + noise
    return rows[..., :columns].reshape(count * C.shape[1], columns), radii


class Window(NamedTuple):
    """The equations of the last N + 1 instants, oldest first.

    Instants before step 0 measure nothing and leave the state as it is. The transition of the
    newest instant is not known yet, and only its shape is used.
    """

    outputs: Float[Array, "length outputs"]
    measurements: Inclusion
    transitions: Inclusion
    # The observer's sets at those instants; None if the window always starts at step 0.
    estimates: Zonotope | None
    initial_set: Zonotope

    def _equations(self) -> tuple[Array, Array, Array, Array, Array]:
        """The generators at the window's start, then C, V, A and W, as the kernels take them."""
        sensing, moving = self.measurements, self.transitions
        return (
            self._start.generators,
            *(sensing.matrix, sensing.spread.generators, moving.matrix, moving.spread.generators),
        )

    @property
    def _start(self) -> Zonotope:
        return self.initial_set if self.estimates is None else take(self.estimates, 0)

    def _offsets(
        self, radii: Float[Array, "length n"] | None
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"], Float[Array, ""]]:
        """The stacked outputs less their centres, their rounding slack, and the states' total size.

        Without the `radii` of the state sets, it takes those of the interval recursion.
        """

        def instant(carry: tuple, entry: tuple) -> tuple:
            center, bound, error = carry
            radius, output, measurement, transition = entry
            size = absolute(center) + (bound if radius is None else radius) + error
            offset = output - measurement.matrix @ center - measurement.spread.center
            slack = abs(measurement.matrix) @ error + measurement.rounding(size)
            moved = (
                transition.matrix @ center + transition.spread.center,
                abs(transition.matrix) @ bound + transition.spread.radius,
                abs(transition.matrix) @ error + transition.rounding(size),
            )
            return moved, (offset, slack, size)

        center, radius = jnp.asarray(self._start.center), jnp.asarray(self._start.radius)
        first = (center, radius, (len(center) + 1) * epsilon(radius) * radius)
        entries = (radii, self.outputs, self.measurements, self.transitions)
        found: tuple = lax.scan(instant, first, entries)[1]
        offsets, slack, sizes = found
        return offsets.ravel(), slack.ravel(), sizes.sum()

    @full_precision
    def residual(self, shared: int) -> tuple[Zonotope, Float[Array, " rows"]]:
        """The outputs, stacked, less their set; and the rounding slack of each row.

        The first `shared` generators of an instant's two equations are the same unknowns.
        """
        generators, radii = stacked_outputs(*self._equations(), shared)
        offsets, slack, _ = self._offsets(radii)
        return Zonotope(offsets, generators), slack

    @full_precision
    def support(
        self, directions: Float[Array, "rows *count"], shared: int
    ) -> Float[Array, "*count"]:
        """|Gᵀw|₁, by pulling w back through the instants. The slack covers its products' errors."""

        def pulled(weights: Array, matrix: Array) -> Array:
            return weights @ matrix if weights.ndim == 1 else matmul(matrix.T, weights)

        def instant(later: Array, entry: tuple) -> tuple:
            weights, C, V, A, W = entry
            sensed, moved = pulled(weights, V), pulled(later, W)
            loads = [sensed[:shared] + moved[:shared], sensed[shared:], moved[shared:]]
            total = sum(absolute(load).sum(axis=0) for load in loads)
            return pulled(weights, C) + pulled(later, A), total

        (start, *equations), count = self._equations(), directions.shape[1:]
        entries = (directions.reshape(*self.outputs.shape, *count), *equations)
        last = jnp.zeros((len(start), *count), start.dtype)
        found: tuple = lax.scan(instant, last, entries, reverse=True)
        first, loads = found
        return loads.sum(axis=0) + absolute(pulled(first, start)).sum(axis=0)

    @full_precision
    def offsets(self) -> Float[Array, " rows"]:
        """The stacked outputs less their centres."""
        return self._offsets(None)[0]

    @full_precision
    def margin(
        self, shared: int, choose: Callable[[Array, Array], Float[Array, "*count rows"]]
    ) -> Float[Array, ""]:
        """The best checked bound along the directions chosen for the offsets and their slack."""
        point, slack, size = self._offsets(None)
        directions, (start, C, V, _, W) = choose(point, slack), self._equations()
        columns = start.shape[1] + len(C) * (V.shape[2] + W.shape[2])
        terms, eps = len(point) + len(start) + 2, epsilon(point)
        errors = self.measurements.pooling.bound(slack + terms * eps * jnp.abs(point))
        allowance = jnp.abs(directions) @ errors * (1 + terms * eps)
        allowance += terms * (columns + self.measurements.pooling.bound(size)) * smallest(point)
        support = self.support(directions.T, shared) * (1 + (columns + 4) * eps)
        bounds = quotient(absolute(directions @ point) - allowance, support)
        return jnp.where(all_finite((point, slack, size)), largest(bounds.ravel()), jnp.nan)

    @full_precision
    def best_direction(self, shared: int, needed: Needed) -> Float[Array, " rows"]:
        """A direction that all but attains the gauge. It is not checked."""
        (count, p), start = self.outputs.shape, self._start
        equations = jax.vmap(stacked_equations, (0, 0, None))(
            self.measurements, self.transitions, shared
        )
        point, slack, _ = self._offsets(None)
        data = jnp.stack([point, slack, 0 * slack]).reshape(3, count, p).swapaxes(0, 1)
        data = jnp.pad(data, ((0, 0), (0, 0), (0, len(start.center))))
        zeros, last = jnp.zeros_like(data[:, 0, p:]), jnp.asarray(count - 1, data.dtype)
        ring = Ring(start.generators.T, zeros[0], equations, data, last, last + 1)
        return windows.window(needed, *ring, zeros, 0 * last, verdict_only=False)[0][:, :p].ravel()


def _pushed(older: Any, newest: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), older, newest)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


class WindowTest(AbstractTest):
    """Tests the outputs of the last `length` + 1 steps together: can any noise explain them all?

    Over the whole history, no guaranteed method rules a mode out sooner for the same inputs. The
    cost of a step hardly grows with `length`.

    Args:
        length: N. By default the whole history, up to 100 steps or 500 stacked outputs. With
            `directions`, it is the whole history for up to 21 steps, and 10 for longer runs.
        directions: test along these instead of solving a linear programme. Each has an entry
            for every stacked output, oldest first; leading axes are modes, then steps.

    Examples:
        >>> method = zj.Method(test=zj.WindowTest(length=5))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    length: int | None = eqx.field(static=True)
    directions: Float[Array, "*modes_and_steps count rows"] | None

    def __init__(self, length: int | None = None, directions: Any = None) -> None:
        if length is not None and (not isinstance(length, int) or length < 1):
            raise InputError(f"length is {length!r}. Give a whole number of 1 or more.")
        self.length = length
        self.directions = None if directions is None else as_real(directions, "directions")

    def instants(self, steps: int, outputs: int) -> int:
        """N + 1, for a run of this many steps."""
        default = exact_length(steps, outputs) if self.directions is None else default_length(steps)
        return 1 + min(steps, self.length or default)

    def for_verdicts(self, problem: Problem) -> AbstractTest:
        if self.directions is None and type(self) is WindowTest:
            return HistoryTest(self.instants(problem.steps, problem.models.sizes[2]))
        return self

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> Window:
        count = self.instants(steps, len(first.output))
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
        shared = evidence.now.model.shared.generators.shape[1]
        if self.directions is not None:
            return window.margin(shared, lambda *_: scheduled(self.directions, 2, context)), window
        residual, slack = window.residual(shared)
        return gauge_margin(residual, context.needed, precise, slack), window
