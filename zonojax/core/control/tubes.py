"""Bounds, for all later time, on the limited signals of a plant under its controller alone.

While no input saturates, the loop in one mode is linear (closed_loop.py). With z the plant's and
the controller's state, s the signals, ξ the noise, and b boxes that hold what the intervals add,

(1)  z⁺ = Φ z + E v + d(k),   s = M z + N v + o(k),   v = (ξ, b),   |ξ| <= 1,   |b| <= Γ |s|.

With v = 0, it follows its reference on a path of centres c and signals s̄ (following.py). So from
the error δ = z(k) - c(k), with R_h = M Φʰ, G_0 = N and G_i = R_{i-1} E,

(2)  s(k + h) = s̄(k + h) + R_h δ + Σ_{i<=h} G_i v(k + h - i).

The steps h are cut into **spans**. Entry by entry, all through a span,

(3)  low <= R_h <= high, and the noise adds at most Σ_{i<=h} |G_i| 1 (responses.py).
(4)  The boxes add at most an a with a >= |G| * Γ (|s̄| + |R| |δ| + noise + a), where * is
     convolution. One exists if K = Γ Σ|G| has a spectral radius below 1 (intervals.py). It is a
     constant plus slopes times |δ|, and the constant and the noise make up the span's width.
(5)  Each step's rounding enters like a disturbance, of epsilon times the terms of (1). It reaches
     s through |M| + Σ|R_h|, and again through the boxes, by Σ|G| (I - K)⁻¹ Γ. This is to first
     order in epsilon. The proof's own rounding, in float64, is allowed for but not bounded.

The last span has no end. It starts at a horizon H at which |Φᴴ| has a spectral radius below 1, and
|R_{h+jH}| <= |R_h| |Φᴴ|ʲ bounds all later terms by a geometric series. So, for every h,

(6)  s(k + h) ∈ s̄(k + h) + (high + low)/2 δ ± ((high - low)/2 + slopes) |δ| ± width ± rounding.

(7)  For the check at the start, δ ranges over the initial set, and (6) is maximised over all spans.
(8)  For the filter, neighbouring spans are joined into **stretches**, by the hull of (6) over each.

The inputs are among the signals, with the input set as their limits. If (6) keeps those, then by
induction on h no input saturates, and (1) holds for ever.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zonojax.core.control.closed_loop import ClosedLoop, closed_loop
from zonojax.core.control.following import ENDLESS, MOST_ROWS, Path
from zonojax.core.control.intervals import added_by_intervals, box_gain
from zonojax.core.control.law import Law
from zonojax.core.control.limits import FAR
from zonojax.core.control.responses import Responses, responses_of
from zonojax.core.control.stability import ON_THE_CIRCLE, unmoved_state
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.sets.zonotope import Zonotope

STRETCHES = 32
# The proof's own rounding is taken as that of a machine with this epsilon.
_OWN_EPSILON = 1e-11
# A step costs at least as much as one with so many numbers.
_LEAST_BREADTH = 64
# A moving reference is bounded in parts of each stretch: all its rows together have about so many.
_PARTS = 2**16
_FEWEST_PARTS = 4


class Tubes(NamedTuple):
    """(8): a stretch's signals lie in maps·δ ± map_radii·|δ| + [-reach[0], reach[1]].

    The rows go through the signals for each stretch in turn. `centres` and `reach` follow the steps
    of the reference. Rounding adds the machine's epsilon times `rounding_slopes`·|δ| + `rounding`.
    """

    maps: Float[Array, "z rows"]
    map_radii: Float[Array, "z rows"]
    centres: Float[Array, "steps z"]
    reach: Float[Array, "strides 2 rows"]
    rounding_slopes: Float[Array, "z signals"]
    rounding: Float[Array, " signals"]

    def at(self, step: Int[Array, ""]) -> tuple[Float[Array, " z"], Float[Array, "2 rows"]]:
        """The centre and the reach from this step on."""
        steps = len(self.centres)
        row = 0 if steps == 1 else jnp.minimum(step, steps - 1)
        stride = -(-steps // len(self.reach))
        return self.centres[row], self.reach[row // stride]


class Obstacle(enum.IntEnum):
    """Why a loop's signals have no bound. Their reach is then `FAR`."""

    NONE = 0
    UNSTABLE = 1
    UNMOVED_STATE = 2
    TOO_SLOW = 3
    WIDE_INTERVALS = 4


class Reachable(NamedTuple):
    """(7): from the initial set and with no probe, the signals stay in [-sides[0], sides[1]].

    Rounding adds the machine's epsilon times `rounding`. These bounds use no stretches, so they
    depend neither on the limits nor on the input set. `state` is the one that is unmoved, if any.
    """

    sides: Float[np.ndarray, "*modes 2 signals"]
    rounding: Float[np.ndarray, "*modes signals"]
    obstacle: Int[np.ndarray, "*modes"]
    state: Int[np.ndarray, "*modes"]


def _unbounded(
    loop: ClosedLoop, signals: int, obstacle: Obstacle, state: int = 0
) -> tuple[Tubes, Reachable]:
    steps, size = loop.drive.shape
    maps = np.zeros((size, STRETCHES * signals))
    strides = -(-steps // -(-steps // MOST_ROWS))
    reach = np.full((strides, 2, STRETCHES * signals), FAR)
    zeros = np.zeros(signals)
    tubes = Tubes._make([maps, maps, np.zeros((steps, size)), reach, maps[:, :signals], zeros])
    return tubes, Reachable(np.full((2, signals), FAR), zeros, *np.array([obstacle, state]))


class _Proof:
    """The terms of (6) for each span and each of the loop's first signals.

    A size that depends on δ is a row, with a constant and then a slope for each entry of |δ|.
    """

    def __init__(
        self, loop: ClosedLoop, responses: Responses, closing: np.ndarray, signals: int
    ) -> None:
        self.path = Path(loop, responses, signals)
        self.firsts = responses.firsts
        self.lasts = np.r_[responses.firsts[1:] - 1, ENDLESS]
        # (3)
        self.low = responses.low[:, :signals]
        self.high = responses.high[:, :signals]
        # (4)
        constants = responses.noise + self.path.largest_signals
        by_error = np.maximum(-responses.low, responses.high)
        sizes = np.concatenate([constants[..., None], by_error], axis=2)
        added = added_by_intervals(responses, loop.growth, closing, sizes)
        widths = responses.noise + added[..., 0]
        self.widths = widths[:, :signals]
        self.slopes = added[:, :signals, 1:]
        # (5)
        boxes = loop.growth @ (sizes + added).max(axis=0)
        rounding = _rounding(loop, responses, self.path, boxes, widths[-1])
        rounding += responses.boxes.sum(axis=0) @ closing @ rounding
        self.rounding = rounding[:signals, 0]
        self.rounding_slopes = rounding[:signals, 1:].T

    def reachable(self, initial_set: Zonotope) -> Reachable:
        """(7), for a controller that starts at 0."""
        size = len(self.rounding_slopes)
        controller = (0, size - len(initial_set.center))
        offset = np.pad(initial_set.center, controller) - self.path.centres[0]
        generators = np.pad(initial_set.generators, (controller, (0, 0)))
        error = np.abs(offset) + np.abs(generators).sum(axis=1)
        maps = (self.high + self.low) / 2
        radii = (self.high - self.low) / 2 + self.slopes
        widths = self.widths + radii @ error + _OWN_EPSILON * error @ self.rounding_slopes
        for first in range(0, generators.shape[1], size):
            widths += np.abs(maps @ generators[:, first : first + size]).sum(axis=2)
        shift = maps @ offset
        on_path = self.path.between(self.firsts, self.lasts)
        reach = on_path + np.stack([widths - shift, widths + shift], axis=1)
        rounding = self.rounding + error @ self.rounding_slopes
        return Reachable(reach.max(axis=0), rounding, *np.array([Obstacle.NONE, 0]))

    def tubes(self, typical_error: Float[np.ndarray, " z"]) -> Tubes:
        """(8). All stretches are sound: the typical |δ| only decides how tight they are."""
        stretches = self._stretches(typical_error)
        high = np.maximum.reduceat(self.high, stretches)
        low = np.minimum.reduceat(self.low, stretches)
        slopes = np.maximum.reduceat(self.slopes, stretches)
        maps = (high + low) / 2
        radii = (high - low) / 2 + slopes + _OWN_EPSILON * self.rounding_slopes.T
        by_row = [part.reshape(-1, len(typical_error)).T for part in (maps, radii)]
        reach = self._reach(stretches)
        return Tubes._make([*by_row, self.path.centres, reach, self.rounding_slopes, self.rounding])

    def _stretches(self, typical: Float[np.ndarray, " z"]) -> Int[np.ndarray, " stretches"]:
        """The first spans of stretches within which the bounds change about equally little."""
        maps = (self.high + self.low)[:-1] / 2
        widths = self.widths[:-1]
        scales = (np.abs(maps) @ typical + widths).max(axis=0) + 1e-300
        swings = np.maximum(np.abs(np.diff(maps, axis=0)), (self.high - self.low)[:-2])
        changes = (swings @ typical + np.abs(np.diff(widths, axis=0))) / scales
        travelled = np.r_[0, changes.max(axis=1).cumsum()]
        firsts = [0]
        for left in range(STRETCHES - 1, 1, -1):
            so_far = travelled[firsts[-1]]
            end = np.searchsorted(travelled, so_far + (travelled[-1] - so_far) / left)
            firsts.append(int(np.clip(end, firsts[-1] + 1, len(maps) - left)))
        return np.array([*firsts, len(maps)])

    def _reach(self, stretches: Int[np.ndarray, " count"]) -> Float[np.ndarray, "strides 2 rows"]:
        """For each step k of the reference, the most that ±s̄(k + h) + width is in each stretch."""
        path = self.path
        starts = np.arange(0, len(path.centres), path.stride)[:, None]
        parts_a_stretch = max(_FEWEST_PARTS, _PARTS // len(starts))
        reach = np.empty((len(starts), 2, STRETCHES, len(self.rounding)))
        for stretch, (begin, end) in enumerate(zip(stretches, [*stretches[1:], len(self.firsts)])):
            parts = np.arange(begin, end, -(-(end - begin) // parts_a_stretch))
            widths = np.maximum.reduceat(self.widths[:end], parts)
            first = starts + self.firsts[parts]
            last = starts + path.stride - 1 + self.lasts[np.r_[parts[1:], end] - 1]
            reach[:, :, stretch] = (path.between(first, last) + widths[:, None]).max(axis=1)

        # From the reference's last step on, the centre is at equilibrium. Others may share its row.
        settled = path.settled[:, None] + np.maximum.reduceat(self.widths, stretches)
        is_shared = starts[-1, 0] < len(path.centres) - 1
        reach[-1] = np.maximum(reach[-1], settled) if is_shared else settled
        return reach.reshape(len(starts), 2, -1)


def _rounding(
    loop: ClosedLoop, responses: Responses, path: Path, boxes: np.ndarray, widths: np.ndarray
) -> Float[np.ndarray, "signals 1+z"]:
    """The first part of (5), in epsilons, given the boxes' largest sizes and the final widths."""
    size, inputs = loop.inputs.shape
    by_noise, by_boxes = np.split(responses.moved, [loop.noises], axis=1)
    states = np.c_[path.largest_state + by_noise.sum(axis=1), responses.largest_flow]
    states += by_boxes @ boxes
    amplified = np.abs(loop.maps) + responses.total
    terms = amplified @ (np.abs(loop.flow) + np.eye(size)) @ states
    terms[:, 0] += amplified @ np.abs(loop.drive).max(axis=0)
    terms[:, 0] += np.abs(loop.offsets).max(axis=0) + widths
    terms_a_sum = size + 8
    # Readings and inputs are rounded as absolute values, however small their deviations are.
    levels = amplified @ loop.drive_terms + loop.offset_terms
    constants = terms_a_sum * terms[:, 0] + (inputs + 3) * levels
    return np.c_[constants, max(terms_a_sum, 16) * terms[:, 1:]]


def tubes_of(
    model: Model,
    law: Law,
    watched: Float[np.ndarray, "watched p+n+m"],
    initial_set: Zonotope,
    probes: Float[np.ndarray, " inputs"],
) -> tuple[Tubes, Reachable]:
    """(8) and (7), for the `watched` rows times the true outputs, states and inputs.

    `probes` are typical sizes of a probe, which only decide where the stretches begin.
    """
    count = len(watched)
    loop = closed_loop(model, law, watched).seen_by_first(count)
    if spectral_radius(loop.flow) > 1 - ON_THE_CIRCLE:
        state = unmoved_state(np.asarray(model.A.center), loop.flow)
        obstacle = Obstacle.UNSTABLE if state is None else Obstacle.UNMOVED_STATE
        return _unbounded(loop, count, obstacle, state or 0)
    # This counts all signals, so that one's bounds do not depend on which others are watched.
    _, inputs, outputs = model.sizes
    size, unknowns = loop.entries.shape
    breadth = max(_LEAST_BREADTH, (size + outputs + 2 * inputs) * (size + unknowns))
    if (responses := responses_of(loop, breadth)) is None:
        return _unbounded(loop, count, Obstacle.TOO_SLOW)
    if (closing := box_gain(responses, loop.growth)) is None:
        return _unbounded(loop, count, Obstacle.WIDE_INTERVALS)
    proof = _Proof(loop, responses, closing, count)
    typical_error = responses.largest_push @ probes + responses.by_noise
    return proof.tubes(typical_error), proof.reachable(initial_set)
