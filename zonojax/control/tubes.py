"""Bounds, for all later time, on the limited signals of a plant under its controller alone.

With z the plant's and the controller's state, each signal h steps later is R_h z, plus what the
reference and the noise add, plus what the model's intervals add. That last part grows with the
signals that the intervals multiply, and so with |z|. Stretches of h share one bound, and the last
stretch has no end.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

from zonojax.control.law import Law
from zonojax.control.limits import FAR
from zonojax.numerics.linear_algebra import spectral_radius
from zonojax.systems.model import Model

STRETCHES = 32
_LONGEST = 2**14
_FADED = 1e-4
_REFINEMENTS = 12
# This share covers the rounding errors that grow with |z|, in float32 too.
_ROUNDING = 2e-6


class Tubes(NamedTuple):
    """A stretch's signals lie in maps·δ ± doubts·|δ| + [-reach[0], reach[1]], for δ = z - centre.

    `centres` and `reach` have a row for each step of the reference. The rounding errors add the
    machine's epsilon times `rounding`. A loop that does not settle has a reach of `FAR`.
    """

    maps: Float[Array, "z rows"]
    doubts: Float[Array, "z rows"]
    centres: Float[Array, "steps z"]
    reach: Float[Array, "steps 2 rows"]
    rounding: Float[Array, " rows"]


class _Loop(NamedTuple):
    """z⁺ = flow z + entries v + drive, and signals = maps z + direct v + offsets.

    The first entries of v are noise within ±1, and the others are within `growth @ |signals|`. The
    drive and the offsets have a row for each step of the reference.
    """

    flow: np.ndarray
    entries: np.ndarray
    drive: np.ndarray
    maps: np.ndarray
    direct: np.ndarray
    offsets: np.ndarray
    growth: np.ndarray
    # How an input moves z.
    inputs: np.ndarray


def _closed(model: Model, law: Law, watched: np.ndarray) -> _Loop:
    """The loop whose first signals are these rows times the true outputs, states and inputs."""
    (n, m, p), c, own = model.sizes, len(law.A), lambda values: np.asarray(values, float)
    gain, sensor, eye, zeros = model.actuator_gain, model.sensor_gain, np.eye, np.zeros
    B, C, shared = own(model.B.center), own(model.C.center), own(model.shared.generators)
    measured = sensor.center[:, None] * C
    errors = law.references - (
        sensor.center * model.bias + model.noise.center + model.shared.center[n:]
    )
    feedback, inputs = np.c_[-law.D @ measured, law.C], np.r_[B * gain.center, law.B_applied]
    flow = (
        np.block([[own(model.A.center), zeros((n, c))], [-law.B @ measured, law.A]])
        + inputs @ feedback
    )
    asked = law.rest + errors @ law.D.T
    pushed = np.tile(model.disturbance.center + model.shared.center[:n], (len(errors), 1))
    drive = np.c_[pushed, errors @ law.B.T - law.B_applied @ law.rest] + asked @ inputs.T

    # After the noise come boxes on the next state, the actuators, the true outputs and the sensors.
    W, V = own(model.disturbance.generators), own(model.noise.generators)
    on_state = np.c_[shared[:n], W, zeros((n, V.shape[1])), eye(n), B, zeros((n, 2 * p))]
    on_reading = np.c_[
        shared[n:], zeros((p, W.shape[1])), V, zeros((p, n + m)), np.diag(sensor.center), eye(p)
    ]
    count = on_state.shape[1]
    on_input = -law.D @ on_reading
    entries = np.r_[on_state, -law.B @ on_reading] + inputs @ on_input

    # The true outputs, the states, the inputs, and what the actuators deliver past their rest.
    maps = np.r_[C @ eye(n, n + c), eye(n, n + c), feedback, gain.center[:, None] * feedback]
    direct = np.r_[
        eye(p, count, count - 2 * p), zeros((n, count)), on_input, gain.center[:, None] * on_input
    ]
    rest = 0 if model.operating_input is None else model.operating_input
    at_rest = np.tile(np.r_[model.bias, zeros(n)], (len(asked), 1))
    offsets = np.c_[at_rest, asked, gain.center * asked - rest]
    by_input = model.B.spread * gain.spread + (
        0 if model.input_spread is None else model.input_spread
    )
    growth = np.block(
        [
            [zeros((n, p)), own(model.A.spread), own(by_input), own(model.B.spread)],
            [zeros((m, p + n)), np.diag(gain.spread), zeros((m, m))],
            [zeros((p, p)), own(model.C.spread), zeros((p, 2 * m))],
            [np.diag(sensor.spread), zeros((p, n + 2 * m))],
        ]
    )
    boxes, feeding = growth.any(axis=1), growth.any(axis=0)
    used = np.r_[np.full(count - boxes.size, True), boxes]
    rows = np.r_[np.pad(watched, ((0, 0), (0, m))), eye(len(maps))[feeding]]
    growth = np.pad(growth[boxes][:, feeding], ((0, 0), (len(watched), 0)))
    signals = rows @ maps, rows @ direct[:, used], offsets @ rows.T
    return _Loop(flow, entries[:, used], drive, *signals, growth, inputs)


def _powers(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The flow's powers until they fade, and F: all later ones sum to at most theirs times F."""
    if spectral_radius(flow) >= 1:
        return None
    powers, last = np.eye(len(flow))[None], flow
    while len(powers) < 2 * STRETCHES or spectral_radius(np.abs(last)) > _FADED:
        if len(powers) == _LONGEST:
            break
        powers, last = np.r_[powers, powers @ last], last @ last
    if spectral_radius(np.abs(last)) > 0.9:
        return None
    return powers, np.abs(np.linalg.solve(np.eye(len(flow)) - np.abs(last), np.abs(last)))


def _nominal(loop: _Loop, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States that follow the reference, their signals for `count` steps more, and the last rest."""
    rests = np.linalg.solve(np.eye(len(loop.flow)) - loop.flow, loop.drive[[0, -1]].T).T
    steps = len(loop.drive)
    if steps == 1:
        return rests[:1], np.tile(loop.offsets + loop.maps @ rests[0], (1 + count, 1)), rests[1]
    states, at = [rests[0]], np.minimum(np.arange(steps + count), steps - 1)
    for step in at[:-1]:
        states.append(loop.flow @ states[-1] + loop.drive[step])
    return np.array(states[:steps]), np.array(states) @ loop.maps.T + loop.offsets[at], rests[1]


def _added_by_intervals(
    responses: np.ndarray, beyond: np.ndarray, growth: np.ndarray, sizes: np.ndarray
) -> np.ndarray | None:
    """What the boxes add to each signal at each step, and last at any later one; None if unbounded.

    `responses` are the signals' absolute responses to the boxes, and `beyond` sums the later ones.
    The signals' other parts are within `sizes`, whose columns stand for 1 and for each of |z|.
    """
    if not len(growth):
        return np.zeros_like(sizes)
    gains, count = responses.sum(axis=0) + beyond, len(responses)
    if spectral_radius(growth @ gains) > 0.999:
        return None
    closing = np.linalg.inv(np.eye(len(growth)) - growth @ gains) @ growth
    peak = closing @ sizes.max(axis=0)
    # The peak bounds the boxes at every step, and each round turns one bound into a tighter one.
    boxes, spectrum = np.tile(peak, (count, 1, 1)), scipy.fft.rfft(responses, 2 * count, axis=0)
    for _ in range(_REFINEMENTS):
        added = scipy.fft.irfft(spectrum @ scipy.fft.rfft(boxes, 2 * count, axis=0), axis=0)[:count]
        added = np.abs(added) + 1e-12 * gains @ peak
        boxes = growth @ (sizes[:-1] + added)
    from_early = (responses[count // 2 :].sum(axis=0) + beyond) @ peak
    from_late = gains @ boxes[count // 2 :].max(axis=0)
    tail = from_early + from_late + gains @ closing @ (sizes[-1] + from_early + from_late)
    return np.r_[added, np.minimum(tail, gains @ peak)[None]]


def _stretches(maps: np.ndarray, widths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The first steps of stretches within which the signals' bounds change about equally little."""
    scales = (np.abs(maps) @ sizes + widths).max(axis=0) + 1e-300
    changes = (np.abs(np.diff(maps, axis=0)) @ sizes + np.abs(np.diff(widths, axis=0))) / scales
    travelled, firsts = np.r_[0, changes.max(axis=1).cumsum()], [0]
    for left in range(STRETCHES - 1, 1, -1):
        so_far = travelled[firsts[-1]]
        end = np.searchsorted(travelled, so_far + (travelled[-1] - so_far) / left)
        firsts.append(int(np.clip(end, firsts[-1] + 1, len(maps) - left)))
    return np.array([*firsts, len(maps)])


def tubes_of(model: Model, law: Law, watched: np.ndarray, probes: np.ndarray) -> Tubes:
    """The tubes of the `watched` rows times the true outputs, states and inputs.

    `probes` are typical sizes of a probe, which only decide where the stretches begin.
    """
    loop, shown = _closed(model, law, watched), len(watched)
    size, steps, rows = len(loop.flow), len(loop.drive), shown * STRETCHES
    shapes = (size, rows), (size, rows), (steps, size), (steps, 2, rows), (rows,)
    unbounded = Tubes(*map(np.zeros, shapes))._replace(reach=np.full(shapes[3], FAR))  # type: ignore[arg-type]
    if (found := _powers(loop.flow)) is None:
        return unbounded
    (powers, later), noises = found, loop.entries.shape[1] - len(loop.growth)
    maps, moved = loop.maps @ powers, np.abs(powers @ loop.entries).sum(axis=0)
    responses = np.abs(np.r_[loop.direct[None], maps[:-1] @ loop.entries])
    beyond = np.abs(maps[-1] @ loop.entries) + np.abs(loop.maps) @ later @ moved
    noise = np.r_[responses, beyond[None]][..., :noises].sum(axis=2).cumsum(axis=0)
    faded = np.abs(maps).max(axis=0) @ later

    centres, signals, rest = _nominal(loop, len(maps))
    unsettled = faded @ np.abs(centres[-1] - rest)
    settled = loop.maps @ rest + loop.offsets[-1]
    largest = np.maximum(np.abs(signals).max(axis=0), np.abs(settled) + unsettled)
    sizes = np.concatenate([(noise + largest)[..., None], np.r_[np.abs(maps), faded[None]]], axis=2)
    added = _added_by_intervals(responses[..., noises:], beyond[:, noises:], loop.growth, sizes)
    if added is None:
        return unbounded

    wander = moved[:, :noises].sum(axis=1)
    typical = np.abs(powers @ loop.inputs).max(axis=0) @ probes + wander
    widths = (noise + added[..., 0])[:, :shown]
    firsts = _stretches(maps[:, :shown], widths[:-1], typical)
    ends = np.r_[maps, faded[None]][:, :shown], np.r_[maps, -faded[None]][:, :shown]
    high, low = np.maximum.reduceat(ends[0], firsts), np.minimum.reduceat(ends[1], firsts)
    # Each step's rounding errors enter like a disturbance.
    amplified = (np.abs(loop.maps) + np.abs(maps).sum(axis=0) @ (np.eye(size) + later))[:shown]
    per_size = amplified @ (np.abs(loop.flow) + np.eye(size))
    doubts = (high - low) / 2 + np.maximum.reduceat(added[:, :shown, 1:], firsts)
    doubts += _ROUNDING * per_size @ np.abs(powers).max(axis=0)
    rounding = per_size @ (np.abs(centres).max(axis=0) + wander) + amplified @ np.abs(
        loop.drive
    ).max(axis=0)
    rounding = (size + 8) * (rounding + np.abs(loop.offsets).max(axis=0)[:shown] + widths[-1])

    def reach_from(step: int) -> Any:
        """From the reference's last step on, the centre is its rest."""
        path = np.tile(settled, (len(maps) + 1, 1)) if step == steps - 1 else signals[step:]
        sides = np.array([-path, path])[..., :shown]
        within = sides[:, : len(maps)] + widths[:-1]
        last = np.maximum(
            sides[:, len(maps) :].max(axis=1), (np.outer([-1, 1], settled) + unsettled)[:, :shown]
        )
        return np.c_[
            np.maximum.reduceat(within, firsts[:-1], axis=1).reshape(2, -1), last + widths[-1]
        ]

    centres[-1], reach = rest, np.array([reach_from(step) for step in range(steps)])
    by_state: list[Any] = [part.reshape(rows, size).T for part in ((high + low) / 2, doubts)]
    return Tubes(*by_state, centres, reach, np.tile(rounding, STRETCHES))  # type: ignore[call-arg,arg-type]
