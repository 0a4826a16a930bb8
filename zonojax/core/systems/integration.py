"""Bounds the next state of a continuous nonlinear plant, whatever its signals do within the sample.

Each short step guesses a set that holds the state all along, and encloses the rates over it by a
line and a band. That linear system is solved with bounds. If its states stay strictly inside the
guess, so do the plant's, and the step is proved. No derivative is needed, so jumps are covered too.
After Althoff, Stursberg and Buss, "Reachability analysis of nonlinear systems with uncertain
parameters using conservative linearization".
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.systems.equations import Maps
from zonojax.core.systems.linear_step import LinearStep, Rates, Square, Vector, linear_step
from zonojax.core.systems.stepping import tolerance, with_gradient_of
from zonojax.maths.affine.enclosure import enclosure_along
from zonojax.maths.numerics.adaptive_loops import replayed
from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import absolute, divide
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.reduction import Combastel
from zonojax.maths.sets.zonotope import Zonotope

# Time is counted in whole ticks, so that the steps add up to the sample exactly.
TICKS_A_SUBSTEP = 1024
# A substep is cut into this many at most for accuracy's sake, and further only to be proved.
FINEST_SPLIT = 16
# The product of a step and the plant's fastest rate: what is accurate, and what still works.
_GOOD_PACE, _HIGHEST_PACE = 0.3, 1.5
# A signal's new effect joins its earlier one if no more than this share points elsewhere.
_ALIGNED = 0.2


class Reached(NamedTuple):
    """x ∈ center + matrix (x(0) - its centre) + each signal's effect + the remainder."""

    center: Vector
    matrix: Square
    signals: Float[Array, "n m"]
    remainder: Float[Array, "n k"]
    # A bound on the length of each state's path.
    path: Vector


class _Progress(NamedTuple):
    reached: Reached
    ticks_left: Int[Array, ""]
    ticks: Int[Array, ""]
    # The guess: the present set, plus the segment from 0 to `travel`, plus a box.
    travel: Vector
    sway: Vector
    # The band of the rates over the first set alone, which no shorter step can narrow.
    least_band: Vector
    attempts: Int[Array, ""]
    # The guesses that have failed at this length.
    misses: Int[Array, ""]
    # Whether the last attempt's numbers held up.
    was_usable: Bool[Array, ""]


def _advanced(
    reached: Reached,
    step: LinearStep,
    length: Array,
    held: Array | None,
    exact_gradients: bool = False,
) -> Reached:
    """The set after a step. Its size stays fixed, and it is boxed as little as can be."""
    n, eps = len(reached.center), epsilon(step.box)
    old, new = matmul(step.flow, reached.signals), step.signals
    center = reached.center + step.travel
    radius = (absolute(old) + absolute(new)).sum(axis=1) + absolute(reached.remainder).sum(axis=1)
    box = step.box + 8 * eps * (absolute(center) + radius)
    scale = lax.stop_gradient(divide(1, radius + box))[:, None]
    if exact_gradients:  # The slope of the reciprocal, with no square that could overflow.
        scale *= 2 - (radius + box)[:, None] * scale
    a, b = old * scale, new * scale
    share = jnp.maximum(divide((a * b).sum(axis=0), (a * a).sum(axis=0)), 0)
    share = settled(share if exact_gradients else lax.stop_gradient(share))
    aligned = settled(((b - share * a) ** 2).sum(axis=0) <= _ALIGNED**2 * (b * b).sum(axis=0))
    signals = jnp.where(aligned, (1 + share) * old, new)
    left_over = jnp.where(aligned, new - share * old, old)
    if held is not None:
        signals = jnp.where(held, old + new, signals)
        left_over = jnp.where(held, 0, left_over)
    box += 4 * eps * absolute(signals).sum(axis=1)
    weight = Combastel(lax.stop_gradient(jnp.diag((scale[:, 0] / scale.max()) ** 2)))
    remainder = Factors(step.flow, reached.remainder, jnp.hstack([left_over, jnp.diag(box)]))
    matrix, path = matmul(step.flow, reached.matrix), reached.path + length * step.speed
    return Reached(center, matrix, signals, remainder.reduced(3 * n, weight), path)


class _Sample:
    """The passage of one sample, from the set `start`, under a `drive` that adds to the rates."""

    def __init__(
        self, maps: Maps, start: Zonotope, others: Array, drive: Zonotope, pace_radius: Array | None
    ) -> None:
        self.maps, self.start, self.others, self.drive = maps, start, others, drive
        self.pace_radius = pace_radius
        self.span = jnp.asarray(maps.sample_time)
        self.tick = self.span / (maps.substeps * TICKS_A_SUBSTEP)
        self.radius = start.radius

    def beginning(self) -> _Progress:
        """The first attempt guesses no motion. It fails, and so gives the first real guess."""
        center, n = self.start.center, len(self.start.center)
        count = self.drive.generators.shape[1] + self.others.shape[1] + len(self.maps.moving.used)
        if self.pace_radius is not None:
            count += 1
        zeros = jnp.zeros((n, count + 3 * n), center.dtype)
        none, identity = jnp.zeros_like(center), jnp.eye(n, dtype=center.dtype)
        reached = Reached(center, identity, zeros[:, :count], zeros[:, count:], none)
        ticks = jnp.int32(self.maps.substeps * TICKS_A_SUBSTEP), jnp.int32(TICKS_A_SUBSTEP)
        return _Progress(
            reached, *ticks, none, none, none, jnp.int32(0), jnp.int32(-1), jnp.array(True)
        )

    def _rates(self, now: _Progress, generators: Array, bulk: Vector) -> tuple[Rates, Vector]:
        """The rates over the guess, and the part of their band that the nonlinearity makes."""
        center, eps, drive = now.reached.center, epsilon(bulk), self.drive
        middle, terms = center + now.travel / 2, len(bulk) + 4
        margin = terms * eps * (bulk + absolute(center) + absolute(now.travel) + now.sway)
        around = [generators, now.travel[:, None] / 2, jnp.diag(now.sway + margin)]
        guess = Zonotope(middle, jnp.hstack(around))
        found = enclosure_along(self.maps.moving, guess, self.others, self.maps.domain, True)
        velocity = found.center + drive.center - matvec(found.matrix, middle - center)
        size = absolute(found.center) + absolute(drive.center) + drive.radius
        size += matvec(absolute(found.matrix), absolute(middle - center))
        signals = jnp.hstack([drive.generators, found.by_inputs, found.own])
        error = found.error + terms * eps * size
        if self.pace_radius is not None:
            # A sample of another length is one of this length, with all rates in that proportion.
            spread = absolute(matmul(found.matrix, guess.generators)).sum(axis=1)
            spread += absolute(signals).sum(axis=1) + error
            error += 1.001 * self.pace_radius * spread
            along = self.pace_radius * (found.center + drive.center)
            signals = jnp.hstack([signals, along[:, None]])
        held = None
        if self.maps.held is not None:
            end = drive.generators.shape[1] + self.others.shape[1]
            held = jnp.pad(self.maps.held > 0, (end - len(self.maps.held), signals.shape[1] - end))
        rates = Rates(found.matrix, velocity, signals, error, held)
        return rates, absolute(found.own).sum(axis=1) + found.error

    def _roughness(self, rates: Rates, step: LinearStep, band: Vector, least: Vector) -> Array:
        """What the step's length adds to the band, as a multiple of what is negligible."""
        # A constant parameter's effect can be told from the band, and so does not hide it.
        others = jnp.maximum(absolute(rates.varying).sum(axis=1) + rates.error - band, 0)
        negligible = 0.1 * others + 0.5 * least + 1e-3 * self.radius / self.span
        negligible += 100 * epsilon(band) * step.speed
        return divide(band + step.defect - least, negligible).max()

    def attempt(self, now: _Progress, refine: bool) -> _Progress:
        """Take a step if the guess proves right, and guess again."""
        reached, length = now.reached, now.ticks.astype(self.tick.dtype) * self.tick
        own = jnp.hstack([reached.signals, reached.remainder])
        generators = jnp.hstack([matmul(reached.matrix, self.start.generators), own])
        bulk = matvec(absolute(reached.matrix), self.radius) + absolute(own).sum(axis=1)
        rates, band = self._rates(now, generators, bulk)
        pushed = absolute(matmul(rates.matrix, generators)).sum(axis=1)
        step = linear_step(rates, length, pushed * (1 + generators.shape[1] * epsilon(bulk)), bulk)
        usable = all_finite((step.flow, step.box, step.sway)) & step.holds
        proved = usable & (1.01 * (absolute(step.travel - now.travel) + step.sway) < now.sway).all()

        is_first = now.attempts == 0
        least_band = jnp.where(is_first, band, now.least_band)
        # The diagonal of |J|² measures decay and oscillation alike, in any units.
        pace = length * jnp.sqrt(
            lax.stop_gradient(jnp.abs(rates.matrix * rates.matrix.T)).sum(1).max()
        )
        roughness = self._roughness(rates, step, band, least_band)

        def is_too_long(factor: int) -> Bool[Array, ""]:
            rough = (factor * pace > _GOOD_PACE) | (factor**2 * roughness > 1)
            may_refine = refine & (factor * now.ticks > TICKS_A_SUBSTEP // FINEST_SPLIT)
            return (factor * pace > _HIGHEST_PACE) | (rough & may_refine)

        taken = settled(proved & ~is_too_long(1))
        left = now.ticks_left - jnp.where(taken, now.ticks, 0)
        halves = ~taken & (is_too_long(1) | ~usable | (now.misses >= 1))
        doubles = taken & (now.misses <= 0) & ~is_too_long(2) & (left % (2 * now.ticks) == 0)
        doubles &= now.ticks < TICKS_A_SUBSTEP
        factor = settled(jnp.where(halves, 0.5, jnp.where(doubles, 2, 1)).astype(bulk.dtype))
        travel = jnp.where(taken, matvec(step.flow, step.travel), step.travel)
        sway = 1.5 * step.sway + 0.02 * absolute(travel) + 2**22 * smallest(bulk)
        # After a miss, the rates have turned out wider or elsewhere, and may do so again.
        sway += jnp.where(is_first | proved, 0, absolute(step.travel - now.travel) + step.sway)
        travel, sway = select(usable, (travel, sway), (now.travel, now.sway))
        advanced = _advanced(reached, step, length, rates.held, self.maps.exact_gradients)
        return _Progress(
            select(taken, advanced, reached),
            left,
            (now.ticks * factor).astype(now.ticks.dtype),
            factor * travel,
            jnp.where(doubles, 3, factor) * sway,
            least_band,
            now.attempts + 1,
            jnp.where(taken | halves, 0, now.misses + 1),
            usable,
        )


def _is_open(now: _Progress) -> Bool[Array, ""]:
    return (now.ticks_left > 0) & (now.ticks > 0) & all_finite(now.least_band)


def _ending(maps: Maps, last: _Progress) -> tuple[Reached, Vector]:
    reached = last.reached
    # A simulated plant, which is integrated to this tolerance, stays inside too.
    size = maps.size + absolute(reached.center) + reached.path
    box = tolerance(reached.path, size)
    box = box if maps.exact_gradients else lax.stop_gradient(box)
    return reached, jnp.where(last.ticks_left == 0, box, jnp.nan)


def _most_attempts(maps: Maps) -> int:
    return 2 * FINEST_SPLIT * (maps.substeps + 2)


def _adaptively(maps: Maps, *given: Array) -> tuple[Reached, Vector]:
    sample, most = _Sample(maps, *given), _most_attempts(maps)  # type: ignore[arg-type]
    last = lax.while_loop(
        lambda now: _is_open(now) & (now.attempts < most),
        functools.partial(sample.attempt, refine=True),
        varying_like(sample.beginning(), given),
    )
    return _ending(maps, last)


def _in_few_attempts(maps: Maps, *given: Array) -> tuple[Reached, Vector]:
    sample = _Sample(maps, *given)  # type: ignore[arg-type]

    def attempt(_: int, now: _Progress) -> _Progress:
        return select(_is_open(now), sample.attempt(now, refine=False), now)

    first = varying_like(sample.beginning(), given)
    return _ending(maps, lax.fori_loop(0, 2 * maps.substeps + 4, attempt, first))


def _differentiably(*given: Any) -> tuple[Reached, Vector]:
    """A sample that is not proved gets no gradient, since a box may yet take its place."""
    fixed = lax.stop_gradient(given)
    is_proved = all_finite(_in_few_attempts(*fixed))
    return _in_few_attempts(*select(is_proved, given, fixed))


def _by_replay(*given: Any) -> tuple[Reached, Vector]:
    """`_adaptively` twice: first to find the attempts that break down, which pass no slope on."""
    fixed = lax.stop_gradient(given)
    most = _most_attempts(given[0])
    sample = _Sample(*fixed)

    def explore(carry: tuple) -> tuple:
        after = sample.attempt(carry[0], refine=True)
        return after, carry[1].at[carry[0].attempts].set(after.was_usable)

    first, unknown = varying_like((sample.beginning(), jnp.zeros(most, bool)), given)
    last, is_usable = lax.while_loop(
        lambda carry: _is_open(carry[0]) & (carry[0].attempts < most), explore, (first, unknown)
    )
    is_usable &= all_finite(_ending(fixed[0], last))

    def attempt(now: _Progress, index: Array) -> _Progress:
        own, seen = select(is_usable[index], (given, now), lax.stop_gradient((given, now)))
        after = _Sample(*own).attempt(seen, refine=True)
        halved = after._replace(reached=now.reached, travel=now.travel / 2, sway=now.sway / 2)
        return select(_is_open(now), select(after.was_usable, after, halved), now)

    start = varying_like(_Sample(*given).beginning(), given)
    return _ending(fixed[0], replayed(attempt, start, last.attempts, most))


def reach_after_a_sample(
    maps: Maps,
    start: Zonotope,
    others: Float[Array, "2 others"],
    drive: Zonotope,
    pace_radius: Float[Array, ""] | None,
) -> tuple[Reached, Vector]:
    """Where the state can be after a sample, and a box to add, which is NaN if nothing is proved.

    The inputs and parameters, whose centres and radii are the `others`, and the `drive` may all
    vary at will within their bounds, but for the parameters that are `held`. The sample's length
    may be off by the share `pace_radius`.
    """
    smooth = _by_replay if maps.exact_gradients else _differentiably
    return with_gradient_of(_adaptively, smooth)(maps, start, others, drive, pace_radius)
