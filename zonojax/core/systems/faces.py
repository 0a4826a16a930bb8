"""Carries a box through one sample of a continuous plant, by differential inequalities.

A state can leave a box only through a face. So each face need only move at the worst rate on that
face, which no slope enters. After Scott and Barton, "Bounds on the reachable sets of nonlinear
control systems".

Each short step is proved. Guess that an upper end b moves at the rate v, give or take d. Its slab
is where that state lies between b + t (v - d) and just past b + t (v + d), and no other state is
further past its own outer line. Let g bound the state's rate there. If g ≤ v + d at every face, no
state can be the first to pass its outer line, and the new end is b + h max(g, v - d). Lower ends
are negated, so that one formula serves both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.systems.equations import Maps
from zonojax.core.systems.integration import FINEST_SPLIT, TICKS_A_SUBSTEP
from zonojax.core.systems.stepping import tolerance
from zonojax.maths.affine.enclosure import Enclosure, enclosure_along
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.numerics.rounding import epsilon, settled, smallest
from zonojax.maths.numerics.safe_gradients import larger, smaller
from zonojax.maths.numerics.sharding import varying_like
from zonojax.maths.sets.boxes import box_between
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

# The negated lower ends, and the upper ends; or the rates at which those move outwards.
Outward = Float[Array, "2 n"]
_SIDES: Any = np.array([[-1], [1]], np.int8)
# The product of a step and the plant's fastest rate. The box's growth is overstated by about this.
_GOOD_PACE = 0.05
# An oscillation counts with this share of its frequency.
_TURNING = 0.2
_SHORTEST = TICKS_A_SUBSTEP // (2 * FINEST_SPLIT)


class Passage(NamedTuple):
    """Boxes that hold the state all through a sample, and at its end.

    Where nothing is proved the `end` is NaN, and the `tube` is the domain, or has no ends.
    """

    tube: Float[Array, "2 _"]
    end: Interval
    # How much of the end's width each of the equations' parameters has added.
    shares: Float[Array, " p"] | None = None
    # What is known of the tolerances.
    tolerances: Interval | None = None


class _Progress(NamedTuple):
    ends: Outward
    tube: Outward
    # The guess of the next step's rates, and how far off it may be.
    rates: Outward
    doubt: Outward
    # For each face and state: whether the face's worst rate is at that state's upper end.
    leans_up: Bool[Array, "2 n n"]
    # A bound on the length of each state's path.
    path: Float[Array, " n"]
    # What each input and parameter has added to each state's radius.
    added: Float[Array, "n others"]
    ticks_left: Int[Array, ""]
    # The length of the next step, and what failed guesses have limited it to.
    ticks: Int[Array, ""]
    most_ticks: Int[Array, ""]
    attempts: Int[Array, ""]
    # The guesses that have failed at this length; -1 before the first.
    misses: Int[Array, ""]


class _OnFaces(NamedTuple):
    rates: Outward
    slopes: Float[Array, "2 n n"]
    by_others: Float[Array, "2 n others"]


class _Sample:
    """The passage of one sample, with arguments as for `reach_after_a_sample`."""

    def __init__(
        self, maps: Maps, others: Array, drive: Zonotope, pace_radius: Array | None
    ) -> None:
        self.maps, self.others, self.drive = maps, others, drive
        self.pace_radius = 0 if pace_radius is None else pace_radius
        self.tick = jnp.asarray(maps.sample_time) / (maps.substeps * TICKS_A_SUBSTEP)
        self.eps = epsilon(others)
        self.domain = jnp.full((2, len(drive.center)), jnp.inf, others.dtype)
        if maps.domain is not None:
            self.domain = _SIDES * maps.domain + 2 * self.eps * jnp.abs(maps.domain)

    def beginning(self, start: Interval) -> _Progress:
        """The first attempt guesses no motion, and so gives the first real guess."""
        ends = _SIDES * start.center + start.spread + 2 * self.eps * start.magnitude
        ends = smaller(ends, self.domain)
        none = jnp.zeros_like(ends)
        total, whole = jnp.int32(self.maps.substeps * TICKS_A_SUBSTEP), jnp.int32(TICKS_A_SUBSTEP)
        added = jnp.zeros((ends.shape[1], self.others.shape[1]), ends.dtype)
        leans_up = jnp.zeros((2, len(added), len(added)), bool)
        counts = total, whole, whole, jnp.int32(0), jnp.int32(-1)
        return _Progress(ends, ends, none, none, leans_up, none[0], added, *counts)

    def _slabs(self, now: _Progress, length: Array, rounding: Outward) -> Zonotope:
        """For each face, a box that slides along with the ends on which its rate depends."""
        n, travel, doubt = len(now.path), length * now.rates, length * now.doubt + 4 * rounding
        shifts = jnp.where(now.leans_up, travel[1], -travel[0]).reshape(2 * n, 1, n)
        ends = now.ends + larger(travel - _SIDES * shifts, 0) + doubt
        # The end opposite a face is drawn up to it.
        is_opposite = np.eye(2 * n, dtype=bool).reshape(2 * n, 2, n)[:, ::-1]
        ends = jnp.where(is_opposite, (doubt - now.ends)[::-1], ends)
        shifts = shifts[:, 0]
        radii = jnp.abs(ends.sum(axis=1)) / 2 + 4 * self.eps * jnp.abs(ends).sum(axis=1)
        radii += 8 * self.eps * jnp.abs(travel).sum(axis=0)
        generators = jnp.dstack([jax.vmap(jnp.diag)(radii), shifts / 2])
        return jax.vmap(Zonotope)((ends[:, 1] - ends[:, 0] + shifts) / 2, generators)

    def _on_faces(self, slabs: Zonotope, needed: Array) -> _OnFaces:
        n, drive = len(self.drive.center), self.drive

        def enclose(slab: Zonotope) -> Enclosure:
            maps = self.maps
            return enclosure_along(maps.moving, slab, self.others, maps.domain, True, needed)

        def own_row(each: Array) -> Array:
            rows = each[np.arange(2 * n), np.tile(np.arange(n), 2)]
            return rows.reshape(2, n, *rows.shape[1:])

        found = jax.vmap(enclose)(slabs)
        own = jnp.stack([-own_row(found.low)[0], own_row(found.high)[1]])
        size = jnp.abs(own) + jnp.abs(drive.center) + drive.radius
        rates = own + _SIDES * drive.center + drive.radius
        # A sample of another length is one of this length, with all rates in that proportion.
        rates += self.pace_radius * jnp.abs(rates)
        rates += (drive.generators.shape[1] + 8) * self.eps * size * (1 + self.pace_radius)
        return _OnFaces(settled(rates), own_row(found.matrix), own_row(found.by_inputs))

    def is_open(self, now: _Progress) -> Bool[Array, ""]:
        """Whether time is left, and a chance to prove it."""
        most = 4 * FINEST_SPLIT * (self.maps.substeps + 1)
        return (now.ticks > 0) & (now.attempts < most) & all_finite(now.ends)

    def attempt(self, now: _Progress) -> _Progress:
        """Take a step if the guess proves right, and guess again."""
        length = now.ticks.astype(self.tick.dtype) * self.tick
        size = jnp.abs(now.ends) + length * (jnp.abs(now.rates) + now.doubt)
        rounding = 2 * self.eps * size + 2**20 * smallest(size)
        found = self._on_faces(self._slabs(now, length, rounding), self.is_open(now))
        is_proved = all_finite(found.rates) & (found.rates <= now.rates + now.doubt).all()
        # The guess of no motion holds for a box that shrinks too, but would keep it as it is.
        taken = settled(is_proved & (now.misses >= 0))
        rates = larger(found.rates, now.rates - now.doubt)
        ends = smaller(now.ends + length * rates + 2 * rounding, self.domain)
        moved = now._replace(
            # Ends that have crossed belong to a wrong mode.
            ends=larger(ends, -ends[::-1]),
            tube=larger(now.tube, ends),
            path=now.path + length * larger(*jnp.abs(rates)),
            added=now.added + length * jnp.abs(found.by_others).mean(axis=0),
            ticks_left=now.ticks_left - now.ticks,
        )
        return self._with_next_guess(select(taken, moved, now), found, taken)

    def _accurate_ticks(self, slopes: Float[Array, "2 n n"]) -> Int[Array, ""]:
        """A box that turns wraps anyway, so it is mostly decay that calls for short steps."""
        J = jnp.abs(slopes).mean(axis=0)
        # Neither rate depends on the units of the states.
        fastest = jnp.maximum(jnp.diagonal(J), _TURNING * jnp.sqrt((J * J.T).sum(axis=1))).max()
        ticks = jnp.clip(_GOOD_PACE / (fastest * self.tick), _SHORTEST, TICKS_A_SUBSTEP)
        return jnp.nan_to_num(ticks, nan=_SHORTEST).astype(np.int32)

    def _with_next_guess(self, now: _Progress, found: _OnFaces, taken: Array) -> _Progress:
        surprise = jnp.abs(found.rates - now.rates) + 1e-3 * jnp.abs(found.rates)
        # From rest, motion spreads by one state an attempt, and under a root it grows from 0.
        is_waking = (found.rates - now.rates > 10 * now.doubt).any()
        misses = jnp.where(is_waking, jnp.maximum(now.misses, 0), now.misses + 1)
        halves = ~taken & (~all_finite(found.rates) | (misses > 3))
        most = jnp.where(taken & (now.misses <= 0), 2 * now.most_ticks, now.most_ticks)
        most = jnp.where(halves, now.ticks // 2, jnp.minimum(most, TICKS_A_SUBSTEP))
        ticks = jnp.minimum(self._accurate_ticks(found.slopes), most)
        doubt = jnp.where(taken, larger(1.25 * surprise, 0.6 * now.doubt), 2 * surprise + now.doubt)
        doubt = jnp.where(now.misses < 0, 0.1 * surprise, doubt)
        leans_up = (
            jnp.where(np.eye(len(now.path), dtype=bool), 1, found.slopes) * _SIDES[..., None] > 0
        )
        # A guess that was far too wide says little of a shorter step, which starts afresh.
        return now._replace(
            rates=jnp.where(halves, 0, found.rates),
            doubt=jnp.where(halves, 0, doubt),
            leans_up=leans_up,
            ticks=jnp.minimum(ticks, now.ticks_left),
            most_ticks=most,
            attempts=now.attempts + 1,
            misses=jnp.where(taken, 0, jnp.where(halves, -1, misses)),
        )


def box_through_a_sample(
    maps: Maps,
    start: Interval,
    others: Float[Array, "2 others"],
    drive: Zonotope,
    pace_radius: Float[Array, ""] | None,
) -> Passage:
    """The passage from this box, whatever the `others` and the `drive` do.

    It has a slope only for maps with `exact_gradients`, and only in forward mode.
    """
    given = maps, others, drive, pace_radius
    if not maps.exact_gradients:
        given, start = lax.stop_gradient((given, start))
    sample = _Sample(*given)
    first = varying_like(sample.beginning(start), (given, start))
    last = lax.while_loop(sample.is_open, sample.attempt, first)
    # A simulated plant, which is integrated to this tolerance, stays inside too.
    room = tolerance(last.path, sample.maps.size + larger(*jnp.abs(last.ends)) + last.path)
    is_proved = last.ticks_left == 0
    ends = jnp.where(is_proved, last.ends + room, jnp.nan)
    tube = smaller(jnp.where(is_proved, last.tube, jnp.inf), sample.domain)
    end = box_between(-ends[0], ends[1])
    shares = (last.added / end.spread[:, None]).sum(axis=0)
    return Passage(_SIDES * tube, end, shares[len(shares) - maps.parameters.shape[1] :])
