"""Bounds, for all later time, on the limited signals of a plant under its controller alone.

With z the plant's and the controller's state, each signal h steps later is R_h z, plus what the
reference and the noise add, plus what the model's intervals add. That last part grows with the
signals that the intervals multiply, and so with |z|. For the filter, **stretches** of h share one
bound, and the last stretch has no end.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zonojax.core.control.closed_loop import ClosedLoop, closed_loop
from zonojax.core.control.following import ENDLESS, MOST_ROWS, Extremes, Path, path_of
from zonojax.core.control.intervals import added_by_intervals
from zonojax.core.control.law import Law
from zonojax.core.control.limits import FAR
from zonojax.core.control.responses import Responses, horizon_of, responses_of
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
_PARTS, _FEWEST_PARTS = 2**16, 4


class Tubes(NamedTuple):
    """A stretch's signals lie in maps·δ ± doubts·|δ| + [-reach[0], reach[1]], for δ = z - centre.

    The rows go through the signals for each stretch in turn. `centres` and `reach` follow the steps
    of the reference. Rounding adds the machine's epsilon times `slips`·|δ| + `rounding`. A loop
    that does not settle has a reach of `FAR`.
    """

    maps: Float[Array, "z rows"]
    doubts: Float[Array, "z rows"]
    centres: Float[Array, "steps z"]
    reach: Float[Array, "strides 2 rows"]
    slips: Float[Array, "z signals"]
    rounding: Float[Array, " signals"]

    def at(self, step: Int[Array, ""]) -> tuple[Float[Array, " z"], Float[Array, "2 rows"]]:
        """The centre and the reach from this step on."""
        steps = len(self.centres)
        row = 0 if steps == 1 else jnp.minimum(step, steps - 1)
        stride = -(-steps // len(self.reach))
        return self.centres[row], self.reach[row // stride]


class Obstacle(enum.IntEnum):
    """Why a loop's signals have no bound."""

    NONE = 0
    UNSTABLE = 1
    UNMOVED_STATE = 2
    TOO_SLOW = 3
    WIDE_INTERVALS = 4


class Outlook(NamedTuple):
    """From the initial set and with no probe, the signals stay in [-reach[0], reach[1]] for ever.

    Rounding adds the machine's epsilon times `rounding`. These bounds use no stretches, so they
    depend neither on the limits nor on the input set. `state` is the one that is unmoved, if any.
    """

    reach: Float[Array, "2 signals"]
    rounding: Float[Array, " signals"]
    obstacle: Int[Array, ""]
    state: Int[Array, ""]


class _Bounds(NamedTuple):
    """In a span, a signal is within [low, high]·δ ± (growing·|δ| + widths) of its path."""

    firsts: Int[np.ndarray, " spans"]
    low: Float[np.ndarray, "spans watched z"]
    high: Float[np.ndarray, "spans watched z"]
    growing: Float[np.ndarray, "spans watched z"]
    widths: Float[np.ndarray, "spans watched"]

    @property
    def lasts(self) -> Int[np.ndarray, " spans"]:
        return np.r_[self.firsts[1:] - 1, ENDLESS]


def no_tubes(size: int, steps: int, signals: int, reach: float) -> Tubes:
    """Tubes that say the same of every state."""
    rows = STRETCHES * signals
    strides = -(-steps // -(-steps // MOST_ROWS))
    parts: dict[str, Any] = {
        "maps": np.zeros((size, rows)),
        "doubts": np.zeros((size, rows)),
        "centres": np.zeros((steps, size)),
        "reach": np.full((strides, 2, rows), reach),
        "slips": np.zeros((size, signals)),
        "rounding": np.zeros(signals),
    }
    return Tubes(**parts)


def _unbounded(
    loop: ClosedLoop, signals: int, obstacle: Obstacle, state: int = 0
) -> tuple[Tubes, Outlook]:
    steps, size = loop.drive.shape
    parts: list[Any] = [np.full((2, signals), FAR), np.zeros(signals), *np.array([obstacle, state])]
    return no_tubes(size, steps, signals, FAR), Outlook(*parts)


def _bounds(loop: ClosedLoop, responses: Responses, path: Path, watched: int) -> _Bounds | None:
    """None if the intervals may make the loop unstable."""
    on_path = np.maximum(path.sides.max(axis=(0, 1)), path.settled.max(axis=0))
    constants = responses.noise + on_path
    by_state = np.maximum(-responses.low, responses.high)
    sizes = np.concatenate([constants[..., None], by_state], axis=2)
    added = added_by_intervals(responses, loop.growth, sizes)
    if added is None:
        return None
    widths = responses.noise + added[..., 0]
    parts = responses.low, responses.high, added[..., 1:], widths
    return _Bounds(responses.firsts, *(part[:, :watched] for part in parts))


def _rounding(
    loop: ClosedLoop, responses: Responses, path: Path, bounds: _Bounds
) -> tuple[Float[np.ndarray, "z watched"], Float[np.ndarray, " watched"]]:
    """`Tubes.slips` and `Tubes.rounding`. Each step's rounding errors enter like a disturbance."""
    size = len(loop.flow)
    watched = bounds.widths.shape[1]
    amplified = (np.abs(loop.maps) + responses.total)[:watched]
    per_size = amplified @ (np.abs(loop.flow) + np.eye(size))
    slips = per_size @ responses.largest_flow
    from_states = per_size @ (np.abs(path.centres).max(axis=0) + responses.wander)
    from_drive = amplified @ np.abs(loop.drive).max(axis=0)
    from_signals = np.abs(loop.offsets).max(axis=0)[:watched] + bounds.widths[-1]
    terms_a_sum = size + 8
    rounding = terms_a_sum * (from_states + from_drive + from_signals)
    # Readings and inputs are rounded as absolute values, however small their deviations are.
    from_levels = amplified @ loop.drive_terms + loop.offset_terms[:watched]
    rounding += (loop.inputs.shape[1] + 3) * from_levels
    return max(terms_a_sum, 16) * slips.T, rounding


def _outlook(
    bounds: _Bounds,
    path: Path,
    extremes: Extremes,
    initial_set: Zonotope,
    slips: Float[np.ndarray, "z watched"],
    rounding: Float[np.ndarray, " watched"],
) -> Outlook:
    controller = (0, len(slips) - len(initial_set.center))
    offset = np.pad(initial_set.center, controller) - path.centres[0]
    generators = np.pad(initial_set.generators, (controller, (0, 0)))
    size = np.abs(offset) + np.abs(generators).sum(axis=1)
    middle = (bounds.high + bounds.low) / 2
    doubts = (bounds.high - bounds.low) / 2 + bounds.growing
    widths = bounds.widths + doubts @ size + _OWN_EPSILON * size @ slips
    for first in range(0, generators.shape[1], len(slips)):
        widths += np.abs(middle @ generators[:, first : first + len(slips)]).sum(axis=2)
    shift = middle @ offset
    on_path = extremes.between(bounds.firsts, bounds.lasts)
    reach = on_path + np.stack([widths - shift, widths + shift], axis=1)
    parts: list[Any] = [reach.max(axis=0), rounding + size @ slips, *np.array([Obstacle.NONE, 0])]
    return Outlook(*parts)


def _stretches(bounds: _Bounds, typical: Float[np.ndarray, " z"]) -> Int[np.ndarray, " stretches"]:
    """The first spans of stretches within which the bounds change about equally little."""
    maps = (bounds.high + bounds.low)[:-1] / 2
    widths = bounds.widths[:-1]
    scales = (np.abs(maps) @ typical + widths).max(axis=0) + 1e-300
    swings = np.maximum(np.abs(np.diff(maps, axis=0)), (bounds.high - bounds.low)[:-2])
    changes = (swings @ typical + np.abs(np.diff(widths, axis=0))) / scales
    travelled = np.r_[0, changes.max(axis=1).cumsum()]
    firsts = [0]
    for left in range(STRETCHES - 1, 1, -1):
        so_far = travelled[firsts[-1]]
        end = np.searchsorted(travelled, so_far + (travelled[-1] - so_far) / left)
        firsts.append(int(np.clip(end, firsts[-1] + 1, len(maps) - left)))
    return np.array([*firsts, len(maps)])


def _reach(
    bounds: _Bounds, path: Path, extremes: Extremes, stretches: Int[np.ndarray, " stretches"]
) -> Float[np.ndarray, "strides 2 rows"]:
    """From each step of the reference, the most that its path and the widths reach in a stretch."""
    starts = np.arange(0, len(path.centres), path.stride)[:, None]
    parts_a_stretch = max(_FEWEST_PARTS, _PARTS // len(starts))
    reach = np.empty((len(starts), 2, STRETCHES, bounds.widths.shape[1]))
    for stretch, (begin, end) in enumerate(zip(stretches, [*stretches[1:], len(bounds.firsts)])):
        parts = np.arange(begin, end, -(-(end - begin) // parts_a_stretch))
        widths = np.maximum.reduceat(bounds.widths[:end], parts)
        first = starts + bounds.firsts[parts]
        last = starts + path.stride - 1 + bounds.lasts[np.r_[parts[1:], end] - 1]
        reach[:, :, stretch] = (extremes.between(first, last) + widths[:, None]).max(axis=1)

    # From the reference's last step on, the centre is its rest. Earlier steps may share that row.
    widths = np.maximum.reduceat(bounds.widths, stretches)
    at_rest = path.settled[:, None, : widths.shape[1]] + widths
    is_shared = starts[-1, 0] < len(path.centres) - 1
    reach[-1] = np.maximum(reach[-1], at_rest) if is_shared else at_rest
    return reach.reshape(len(starts), 2, -1)


def _by_stretch(
    bounds: _Bounds, stretches: Int[np.ndarray, " stretches"], slips: Float[np.ndarray, "z watched"]
) -> tuple[Float[np.ndarray, "z rows"], Float[np.ndarray, "z rows"]]:
    """`Tubes.maps` and `Tubes.doubts`."""
    high = np.maximum.reduceat(bounds.high, stretches)
    low = np.minimum.reduceat(bounds.low, stretches)
    growing = np.maximum.reduceat(bounds.growing, stretches)
    maps = (high + low) / 2
    doubts = (high - low) / 2 + growing + _OWN_EPSILON * slips.T
    return maps.reshape(-1, len(slips)).T, doubts.reshape(-1, len(slips)).T


def tubes_of(
    model: Model,
    law: Law,
    watched: Float[np.ndarray, "watched p+n+m"],
    initial_set: Zonotope,
    probes: Float[np.ndarray, " inputs"],
) -> tuple[Tubes, Outlook]:
    """The tubes of the `watched` rows times the true outputs, states and inputs, and their outlook.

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
    if (horizon := horizon_of(loop.flow, breadth)) is None:
        return _unbounded(loop, count, Obstacle.TOO_SLOW)

    responses = responses_of(loop, horizon, breadth)
    path = path_of(loop, responses)
    if (bounds := _bounds(loop, responses, path, count)) is None:
        return _unbounded(loop, count, Obstacle.WIDE_INTERVALS)
    slips, rounding = _rounding(loop, responses, path, bounds)
    extremes = Extremes(path, count)

    stretches = _stretches(bounds, responses.largest_push @ probes + responses.wander)
    maps, doubts = _by_stretch(bounds, stretches, slips)
    reach = _reach(bounds, path, extremes, stretches)
    parts: list[Any] = [maps, doubts, path.centres, reach, slips, rounding]
    return Tubes(*parts), _outlook(bounds, path, extremes, initial_set, slips, rounding)
