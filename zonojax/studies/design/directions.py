"""Test directions for a design, picked from the exact test's dual solutions.

Gradient descent moves a direction only within its own basin, so it needs a good start. A pool of
duals is gathered from narrowly excluded trials, and a greedy cover keeps those that earn the most.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.residual_tests import AbstractTest, DirectionTest, Evidence
from zonojax.core.diagnosis.stacking import unknowns_apart
from zonojax.core.diagnosis.window import Window, WindowTest
from zonojax.core.gains.forecast import scheduled
from zonojax.core.systems.instant import Instant
from zonojax.maths.kernels import windows
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.kernels.selection import best_index
from zonojax.maths.numerics.linear_algebra import row_sums
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.numerics.safe_gradients import absolute, divide
from zonojax.maths.runtime import compiler
from zonojax.maths.sets.gauge import best_direction, quotient
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.design.deadlines import even_steps
from zonojax.studies.design.rollout import Sampler

# Most directions are taken from trials whose exact gauge is near this.
_NARROW = 1.15
_MOST_SURVEYED_STEPS = 21


class _Memory(NamedTuple):
    """A window, and its stacked outputs less their centres."""

    window: Window
    point: Float[Array, " rows"]
    # The centre of the newest state, with no output taken in. Only a whole history keeps it up.
    center: Float[Array, " n"]


def _advanced(memory: _Memory, evidence: Evidence) -> _Memory:
    window = WindowTest.slide(memory.window, evidence)
    if window.first is None or window.learned is not None:
        misses = window.in_order(evidence.context.step + 1).trajectory()[1]
        return _Memory(window, -misses.ravel(), memory.center)

    # From a fixed start only the two new instants' entries change, and trials share the centres.
    def offset(at: Instant, estimate: Zonotope, center: Array) -> Array:
        sensing = at.measurement(estimate)
        return at.output - sensing.matrix @ center - sensing.spread.center

    moving = evidence.now.transition(evidence.estimate)
    center = moving.matrix @ memory.center + moving.spread.center
    now = offset(evidence.now, evidence.estimate, memory.center)
    after = offset(evidence.after, evidence.update.state.estimate, center)
    older = memory.point[len(now) : -len(now)]
    return _Memory(window, jnp.concatenate([older, now, after]), center)


class BestDirection(AbstractTest):
    """A test along directions, for descent alone: unchecked, with the best direction's gradient."""

    test: WindowTest | DirectionTest
    shared_sets: bool = eqx.field(static=True)

    def init(
        self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int
    ) -> _Memory | None:
        if (window := self.test.init(initial_set, estimate, first, steps)) is None:
            return None
        point = jnp.tile(jnp.zeros_like(first.output), len(window.witness.contents))
        return _Memory(window, point, jnp.asarray(initial_set.center))

    def __call__(
        self, evidence: Evidence, memory: _Memory | None, precise: bool
    ) -> tuple[Array, _Memory | None]:
        point = evidence.residual.center
        if memory is not None:
            memory = _advanced(memory, evidence)
            point = memory.point

        def support(along: Array) -> Array:
            if memory is None:
                return row_sums(absolute(along @ evidence.residual.generators))
            ring = memory.window.in_order(evidence.context.step + 1)
            return ring.pulled_back(along.T, unknowns_apart(evidence.now, evidence.estimate))[1]

        directions = scheduled(self.test.directions, 2, evidence.context)
        supports = support(directions)
        scaled = lax.stop_gradient(directions / (supports[:, None] + 1e-30))
        best = best_index(jnp.abs(scaled @ lax.stop_gradient(point)))
        # Shared supports cost a trial nothing, and its own are best worked out again for one.
        width = supports[best] if self.shared_sets else support(directions[best][None])[0]
        return quotient(absolute((directions[best] * point).sum()), width), memory


class Survey(NamedTuple):
    """What the exact test makes of a batch of trials."""

    # At one step, and 0 for a mode that is no rival.
    gauges: Float[Array, "trials modes"]
    duals: Float[Array, "trials modes rows"]
    rivals: Bool[Array, "trials modes"]
    # At the `surveyed_steps`: each trial's residuals, and the first one's generators.
    centers: Float[Array, "trials steps modes rows"]
    generators: Float[Array, "steps modes rows m"]


def _dual(tested: Ring | Zonotope, needed: Array) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
    """A direction within 0.1% of the best, and its support."""
    if isinstance(tested, Zonotope):
        factors = Factors.plain(tested.generators)
        dual = best_direction(factors, tested.center, needed, tolerance=1e-3)[0]
        return dual, jnp.abs(dual @ tested.generators).sum()
    no_witness = jnp.zeros_like(tested.data[:, 0, tested.outputs :]), 0 * tested.known
    multipliers = windows.window(needed, *tested, *no_witness, verdict_only=False)[0]
    dual = multipliers[:, : tested.outputs].ravel()
    return dual, tested.pulled_back(dual)[1]


def surveyed_steps(steps: int) -> Int[np.ndarray, " count"]:
    """All steps of a short run, or some of a long one."""
    return even_steps(steps, _MOST_SURVEYED_STEPS)


@compiler.jit_with(compiler.FOR_BATCHES)
@full_precision
def survey(
    sampler: Sampler, method: Method, batch: Array, step: Array, cells: int, draws: int
) -> Survey:
    """Simulate a batch, and solve its exact tests at one step."""
    steps = surveyed_steps(sampler.scenarios[0].problem.steps)
    trace, rivals, _ = sampler(method, batch, cells, draws)

    def over(axes: int, function: Callable) -> Callable:
        return over(axes - 1, jax.vmap(function)) if axes else function

    # The memories start at step 0, and the residuals at step 1.
    memory = trace.banks.tests
    points = trace.residuals.center if memory is None else memory.point[:, :, :, 1:]

    def tested(trials: tuple, at: Array, axes: int) -> Ring | Zonotope:
        if memory is None:
            return take(trace.residuals, (*trials, at))
        own = take(memory.window, (*trials, at + 1))
        return over(axes, lambda window: window.in_order(at + 1))(own)

    def solve(one: Ring | Zonotope, point: Array, needed: Array) -> tuple[Array, Array]:
        dual, support = _dual(one, needed)
        dual = jnp.where(needed, divide(dual, support), 0)
        return jnp.nan_to_num(jnp.abs(dual @ point)), jnp.nan_to_num(dual)

    def first_generators(at: Array) -> Array:
        one = tested((0, 0, 0), at, 1)
        return jax.vmap(Ring.written_out)(one)[0] if isinstance(one, Ring) else one.generators

    exact = over(4, solve)(tested(np.s_[:, :, :], step, 4), points[:, :, :, step], rivals)
    by_trial = [lax.collapse(leaf, 0, 3) for leaf in (*exact, rivals, points[:, :, :, steps])]
    return Survey._make([*by_trial, jax.vmap(first_generators)(jnp.asarray(steps))])


def _anchored(direction: Float[np.ndarray, " rows"], outputs: int) -> Float[np.ndarray, " rows"]:
    """The direction shifted in time, so that the last output that it weighs is the newest."""
    by_instant = direction.reshape(-1, outputs)
    weights = np.asarray(divide(np.abs(by_instant), np.abs(by_instant).max(axis=0))).max(axis=1)
    unused = int(np.argmax(weights[::-1] > 0.05))
    return np.pad(by_instant, ((unused, 0), (0, 0)))[: len(by_instant)].ravel()


def pool_of(
    gauges: Float[np.ndarray, " trials"],
    duals: Float[np.ndarray, "trials rows"],
    size: int,
    outputs: int,
) -> Float[np.ndarray, "size rows"]:
    """One mode's candidate directions. Its gauge is 0 in the trials in which it is no rival.

    A quarter come from any trials that exclude it, since the narrow ones may all share one fault.
    """
    rivalled, excluded = np.flatnonzero(gauges > 0), np.flatnonzero(gauges > 1)
    narrowest = rivalled[np.argsort(np.abs(np.log(gauges[rivalled] / _NARROW)))]
    count = min(size // 4, len(excluded))
    anywhere = np.random.default_rng(0).choice(excluded, count, replace=False)
    trials = np.r_[np.resize(narrowest, size - count), anywhere].astype(int)
    return np.array([_anchored(duals[trial], outputs) for trial in trials])


@compiler.jit_with(compiler.FOR_ONE_STREAM)
@full_precision
def _earned(
    pool: Float[Array, "size rows"],
    centers: Float[Array, "trials steps rows"],
    generators: Float[Array, "steps rows m"],
    credits: Float[Array, " steps"],
) -> Float[Array, "trials size"]:
    """NumPy's threads would spin between these products, on a core that the compiler needs."""

    def at_step(earned: Array, own: tuple) -> tuple[Array, None]:
        centers, generators, credit = own
        supports = jnp.abs(pool @ generators).sum(axis=1)
        return jnp.where(jnp.abs(centers @ pool.T) > supports, credit, earned), None

    nothing = jnp.zeros((len(centers), len(pool)), pool.dtype)
    return lax.scan(at_step, nothing, (centers.swapaxes(0, 1), generators, credits), reverse=True)[
        0
    ]


def credits_of(
    pool: Float[np.ndarray, "size rows"], found: Survey, mode: int, credits: np.ndarray
) -> Float[np.ndarray, "trials size"]:
    """What each direction earns on each trial that the mode is a rival in.

    The first trial's sets stand for all, which is near enough for a start.
    """
    centers = found.centers[found.rivals[:, mode], :, mode]
    arrays = pool, centers, found.generators[:, mode], credits
    return np.asarray(_earned(*(np.asarray(array, np.float32) for array in arrays)))


def greedy_cover(earned: Float[np.ndarray, "trials pool"], count: int) -> list[int]:
    """The directions that, taken one by one, add the most credit.

    A direction takes only nine tenths of what it adds to a trial, so that once all trials are
    covered the thinly covered ones are served next.
    """
    left, chosen = earned[earned.any(axis=1)], []
    scores = left.sum(axis=0, dtype=float)
    for _ in range(count):
        chosen.append(int(scores.argmax()))
        served = np.flatnonzero(left[:, chosen[-1]] > 2e-3)
        before = left[served]
        left[served] = after = np.maximum(before - 0.9 * before[:, chosen[-1:]], 0)
        scores -= (before - after).sum(axis=0, dtype=float)
        scores[chosen[-1]] = -np.inf
    return chosen
