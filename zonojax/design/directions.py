"""Test directions for a design, picked from the exact test's dual solutions.

Gradient descent moves a direction only within its own basin, so a good start matters more than the
descent. A pool of duals is gathered from narrowly excluded trials, and a greedy set cover keeps
those that exclude the most trials.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from zonojax.design.rollout import Sampler
from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.diagnosis.window import WindowTest
from zonojax.kernels import compiler
from zonojax.kernels.arithmetic import divide, full_precision
from zonojax.sets.gauge import checked_bound, gauge_bounds
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.relations import Instant

# Most directions are taken from trials whose exact gauge is near this.
_NARROW = 1.15


@compiler.jit_with(compiler.FOR_MANY_AXES)
@full_precision
def exact_tests(
    sampler: Sampler, method: Method, batch: Array, step: Array, cells: int, draws: int
) -> tuple:
    """The exact gauges at a step, their directions, and the rivals, by trial and mode."""
    trace, rivals, _ = sampler(method, batch, cells, draws)
    shared = sampler.scenarios[0].problem.models.shared.generators.shape[-1]

    def flat(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[:, :, :, index].reshape(-1, *leaf.shape[5:]), tree)

    def solve(residual: Zonotope, needed: Array) -> Any:
        return gauge_bounds(residual.generators, residual.center, tolerance=1e-3, needed=needed)

    if isinstance(method.test, WindowTest):
        windows = flat(trace.banks.tests, step + 1)
        residuals = jax.vmap(lambda window: window.residual(shared)[0])(windows)
    else:
        residuals = flat(trace.residuals, step)
    bounds = jax.vmap(solve)(residuals, rivals.ravel())
    found = (jnp.nan_to_num(bounds.lower), jnp.nan_to_num(bounds.direction), rivals.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(-1, rivals.shape[-1], *leaf.shape[1:]), found)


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


class _Tally(AbstractTest):
    """Runs a test along directions, and remembers which of them have excluded the mode."""

    test: Any

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> tuple:
        return self.test.init(initial_set, estimate, first, steps), jnp.zeros(
            self.test.directions.shape[1], bool
        )

    def __call__(self, evidence: Evidence, memory: PyTree, precise: bool) -> tuple[Array, tuple]:
        (window, excluded), residual = memory, evidence.residual
        if window is not None:
            window = WindowTest.slide(window, evidence)
            residual = window.residual(evidence.now.model.shared.generators.shape[1])[0]
        bounds = checked_bound(
            residual.generators, residual.center, self.test.directions[evidence.context.mode]
        )
        return bounds.max(), (window, excluded | (bounds > 1))


@compiler.jit_with(compiler.FOR_MANY_AXES)
@full_precision
def exclusions(
    sampler: Sampler, method: Method, batch: Array, cells: int, draws: int
) -> Bool[Array, "trials modes count"]:
    """Which of the method's directions exclude each rival of each trial, at any step."""
    trace, rivals, _ = sampler(
        Method(method.observer, method.input_rule, _Tally(method.test)), batch, cells, draws
    )
    excluded = trace.banks.tests[1][:, :, :, -1] & rivals[..., None]
    return excluded.reshape(-1, *excluded.shape[-2:])


def greedy_cover(excluded: Bool[np.ndarray, "trials pool"], count: int) -> list[int]:
    """The directions that, taken one by one, exclude the most trials.

    A trial's weight falls tenfold each time that it is covered, so that once all are covered the
    thinly covered ones are served next.
    """
    excluded = excluded[excluded.any(axis=1)]
    weights, scores, chosen = np.ones(len(excluded)), excluded.sum(axis=0).astype(float), []
    for _ in range(count):
        chosen.append(int(scores.argmax()))
        covered = np.flatnonzero(excluded[:, chosen[-1]] & (weights > 1e-3))
        scores -= 0.9 * weights[covered] @ excluded[covered]
        weights[covered] *= 0.1
        scores[chosen[-1]] = -np.inf
    return chosen
