"""Whether a trial's sets could still show a fault, followed step by step.

As in a log, it is the bounds on the outputs that count. Each is compared only with other numbers
in its own unit, and with no output's zero.

That would slow a small linear study by a fifth. So its trials get only a `glance` at their last
steps, and those that may have been blind are run again and followed.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.bank import Bank, BankState, Report
from zonojax.core.diagnosis.bank_tests import is_by_mode
from zonojax.core.diagnosis.blindness import TOO_WIDE, TOO_WIDE_FOR_NOISE, have_grown
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.window import Window
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.sets.generator_factors import plain_radius
from zonojax.studies.trials.yardsticks import Yardsticks

NEVER = -1
# Modes are stored as the bits of one word, whose last bit stands for all later modes too.
MODE_BITS = 31
# Bounds fill the domain at this share of an output's span, if they are also so many floors wide.
_FILLED_SHARE = 0.5
_FILLED_FLOORS = 3
# Some gains make bounds flicker. So they must stay too wide for the second number of steps, or for
# all but two of a shorter trial.
_LEAST_STEPS = 3, 8


class Cause(enum.IntEnum):
    """Why a trial was blind. Where several hold, the last one counts."""

    UNKNOWN = -1  # It takes a second run to tell, or an earlier release did not store it.
    NONE = 0
    STALLED = 1  # The bounds were far too wide, and stopped narrowing.
    GREW = 2
    FILLED = 3  # They covered most of what the domain allows.
    BROKE_DOWN = 4
    DIVERGED = 5  # The simulated plant itself did.


class Sight(NamedTuple):
    """How each mode's bounds on each output stand."""

    # The range of the outputs so far.
    lowest: Float[Array, " outputs"]
    highest: Float[Array, " outputs"]
    # The narrowest that they have been, to within a factor of 2.
    narrowest: Float[Array, "modes outputs"]
    # Why they are too wide, and the step since which they have been so without halving.
    causes: Int[Array, "modes outputs"]
    since: Int[Array, "modes outputs"]


def first_sight(yardsticks: Yardsticks, state: BankState) -> Sight:
    """The sight at step 0, whose output is not tested."""
    start, floors = jnp.asarray(yardsticks.start), jnp.asarray(yardsticks.floors)
    none = jnp.zeros(floors.shape, jnp.int32)
    sight = Sight(start, start, jnp.full_like(floors, jnp.inf), none, none)
    return _with_output(sight, state)


def _with_output(sight: Sight, state: BankState) -> Sight:
    output, measured = state.reading[:2]
    output = output if measured is None else jnp.where(measured, output, sight.lowest)
    return sight._replace(
        lowest=jnp.minimum(sight.lowest, output), highest=jnp.maximum(sight.highest, output)
    )


def _rests_on_sets(state: BankState) -> bool:
    """False for a test across the modes alone, such as that of a bank of Kalman filters."""
    return any(map(is_by_mode, jax.tree.leaves(state.test_memory, is_leaf=is_by_mode)))


def _widths(
    yardsticks: Yardsticks, bank: Bank, state: BankState, radii: Float[Array, "modes outputs"]
) -> Float[Array, "modes outputs"]:
    """The residual sets' widths, or less where the test does not rest on all of the sets."""
    widths, floors = 2 * radii, yardsticks.floors
    if state.boxes is not None:
        by_box = _through(yardsticks.slopes, state.boxes.hull.spread)
        widths = jnp.fmin(widths, jnp.where(by_box > 0, floors + by_box, jnp.nan))
    window, is_linear = state.tests, bank.problem.models.maps is None
    if not isinstance(window, Window) or (window.learned is None and not is_linear):
        return widths
    narrower = own = jax.vmap(plain_radius)(state.observers.estimate.generators)
    if window.learned is not None:
        narrower = jnp.fmin(own, window.learned.bounds.spread[:, : own.shape[1]])
    whole, left = _through(yardsticks.weights, own), _through(yardsticks.weights, narrower)
    if is_linear:
        return jnp.fmin(widths, floors + left)
    shrunk = 2 * radii * jnp.where(left < whole, left / whole, 1)
    return jnp.fmin(widths, jnp.where(jnp.isfinite(radii + whole), shrunk, floors + left))


def _through(
    weights: Float[Array | np.ndarray, "modes outputs n"], radii: Float[Array, "modes n"]
) -> Float[Array, "modes outputs"]:
    return 2 * (radii[:, None] * weights).sum(axis=-1)


def next_sight(
    sight: Sight, yardsticks: Yardsticks, bank: Bank, state: BankState, report: Report
) -> Sight:
    """The sight after the step that led to this state."""
    sight = _with_output(sight, state)
    if not _rests_on_sets(state):
        return sight
    radii = jax.vmap(lambda residual: residual.radius)(report.factors)
    widths, floors = _widths(yardsticks, bank, state, radii), yardsticks.floors
    # Bounds that were too wide stay so until they are half as wide as that took.
    counted = jnp.where(sight.causes > 0, 2 * widths, widths)
    swing = sight.highest - sight.lowest
    findings = {
        Cause.STALLED: (counted > TOO_WIDE_FOR_NOISE * floors) & (counted > swing),
        Cause.GREW: have_grown(counted, jnp.maximum(sight.narrowest, floors), swing),
    }
    if (spans := yardsticks.spans) is not None:
        findings[Cause.FILLED] = counted > jnp.maximum(
            _FILLED_SHARE * spans, _FILLED_FLOORS * floors
        )
    causes = jnp.zeros_like(sight.causes)
    for cause, holds in findings.items():
        causes = jnp.where(holds, int(cause), causes)
    is_news = ~jnp.isnan(widths)
    if bank.problem.models.has_gaps and state.reading.measured is not None:
        is_news &= state.reading.measured
    halved = is_news & (2 * widths < sight.narrowest)
    return sight._replace(
        narrowest=jnp.where(halved, widths, sight.narrowest),
        causes=jnp.where(is_news, causes, sight.causes),
        since=jnp.where(halved | (sight.causes == 0), state.step, sight.since),
    )


def glance_suffices(problem: Problem) -> bool:
    """Whether a blind trial is sure to fail the `glance`."""
    return problem.models.maps is None and not problem.models.has_gaps


def _least_steps(last_step: Int[Array, ""] | int) -> Int[Array, ""]:
    return jnp.clip(last_step - 2, *_LEAST_STEPS)


def glance(
    before: Float[Array, "modes outputs"],
    yardsticks: Yardsticks,
    bank: Bank,
    state: BankState,
    report: Report,
) -> Float[Array, "modes outputs"]:
    """The bounds' widths or more, or 0 if they have been narrow too lately to end up blind."""
    if not _rests_on_sets(state):
        return before
    # The step has worked these sums out already, for its rounding.
    magnitudes = jax.vmap(lambda residual: residual.factors.magnitude)(report.factors)
    steps = bank.problem.steps
    is_late = state.step - 1 > steps - _least_steps(steps)
    was_narrow = 2 * before <= TOO_WIDE * yardsticks.floors
    return jnp.where(is_late & was_narrow, 0, _widths(yardsticks, bank, state, magnitudes))


def may_be_blind(
    widths: Float[Array, "modes outputs"], yardsticks: Yardsticks, state: BankState
) -> Bool[Array, " modes"]:
    """From the last `glance`: false for a mode that `blindness` would not name."""
    least_swing = jnp.abs(state.reading.output - yardsticks.start)
    return ~(2 * widths <= jnp.maximum(TOO_WIDE * yardsticks.floors, least_swing)).all(axis=1)


def blindness(
    sight: Sight,
    state: BankState,
    last_step: Int[Array, ""],
    failed: Bool[Array, ""],
    in_the_way: Bool[Array, " modes"],
) -> tuple[Int[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """A trial's first blind step, its cause and its modes' bits.

    Unless the trial `failed`, only the modes count that are still `in_the_way` of its verdict.
    """
    lasted = last_step + 1 - sight.since
    # Wide bounds from a wide start get half of the trial to narrow.
    may_narrow = (sight.causes != Cause.GREW) & (sight.since <= 1) | (sight.causes == Cause.STALLED)
    least = jnp.maximum(_least_steps(last_step), may_narrow * (last_step // 2))
    counts = jnp.where(failed, state.broken[:, None], in_the_way[:, None] & (lasted >= least))
    counts &= sight.causes > 0
    modes = jnp.where(failed, state.broken, counts.any(axis=1))
    diverged = ~all_finite((sight.lowest, sight.highest)) | ~state.broken.any()
    breakdown = jnp.where(diverged, int(Cause.DIVERGED), int(Cause.BROKE_DOWN))
    cause = jnp.where(failed, breakdown, jnp.where(counts, sight.causes, 0).max())
    step = jnp.minimum(jnp.where(counts, sight.since, last_step).min(), last_step)
    if len(modes) > MODE_BITS:
        modes = jnp.append(modes[: MODE_BITS - 1], modes[MODE_BITS - 1 :].any())
    bits = (modes.astype(jnp.int32) << jnp.arange(len(modes), dtype=jnp.int32)).sum(dtype=jnp.int32)
    return jnp.where(cause > 0, step, NEVER), cause.astype(jnp.int32), bits
