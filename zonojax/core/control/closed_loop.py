"""A linear plant in one mode under its controller alone, as one linear system."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.control.graphs import reached
from zonojax.core.control.law import Law
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.linear_algebra import block_diagonal
from zonojax.maths.sets.interval import Interval


class ClosedLoop(NamedTuple):
    """z⁺ = flow z + entries v + drive, and signals = maps z + direct v + offsets.

    z is the plant's state and then the controller's. The first entries of v are noise within ±1.
    The others are boxes that hold what the model's intervals add, within `growth @ |signals|`.
    The drive and the offsets have a row for each step of the reference and the feedforward.
    """

    flow: Float[np.ndarray, "z z"]
    entries: Float[np.ndarray, "z v"]
    drive: Float[np.ndarray, "steps z"]
    maps: Float[np.ndarray, "signals z"]
    direct: Float[np.ndarray, "signals v"]
    offsets: Float[np.ndarray, "steps signals"]
    growth: Float[np.ndarray, "boxes signals"]
    # How an input moves z.
    inputs: Float[np.ndarray, "z inputs"]
    # The sizes of the terms that cancel at an operating point, in the drive and in the offsets.
    drive_terms: Float[np.ndarray, " z"]
    offset_terms: Float[np.ndarray, " signals"]

    @property
    def noises(self) -> int:
        """The number of entries of v that are noise."""
        return self.entries.shape[1] - len(self.growth)

    def seen_by_first(self, count: int) -> "ClosedLoop":
        """With zeros for all that cannot act on the first `count` signals.

        Such a state need not settle: a motor's angle may grow while its speed keeps its limits.
        """
        sizes = len(self.flow), len(self.growth), len(self.maps)
        boxes = slice(self.noises, None)
        links = np.block(
            [
                [self.flow, self.entries[:, boxes], np.zeros((sizes[0], sizes[2]))],
                [np.zeros((sizes[1], sizes[0] + sizes[1])), self.growth],
                [self.maps, self.direct[:, boxes], np.zeros((sizes[2], sizes[2]))],
            ]
        )
        wanted = np.r_[np.zeros(sizes[0] + sizes[1], bool), np.arange(sizes[2]) < count]
        states, used_boxes, _ = np.split(reached(links.T != 0, wanted), np.cumsum(sizes[:2]))
        return self._replace(
            flow=self.flow * np.outer(states, states),
            entries=self.entries * states[:, None],
            drive=self.drive * states,
            maps=self.maps * states,
            growth=self.growth * used_boxes[:, None],
            inputs=self.inputs * states[:, None],
        )


def _measured(model: Model) -> Float[np.ndarray, "outputs n"]:
    return np.asarray(model.sensor_gain.center[:, None] * model.C.center, float)


def _by_input(model: Model, law: Law) -> Float[np.ndarray, "z inputs"]:
    return np.vstack([model.B.center * model.actuator_gain.center, law.B_applied])


def _feedback(model: Model, law: Law) -> Float[np.ndarray, "inputs z"]:
    return np.hstack([-law.D @ _measured(model), law.C])


def flow_of(model: Model, law: Law) -> Float[np.ndarray, "z z"]:
    """How z moves, at the centres of the model's intervals."""
    corner = np.zeros((model.sizes[0], len(law.A)))
    apart = np.block([[np.asarray(model.A.center), corner], [-law.B @ _measured(model), law.A]])
    by_input = _by_input(model, law)
    if model.D is not None:  # The controller then has no D, so an input reaches only its state.
        by_input[model.sizes[0] :] -= law.B @ (model.sensor_gain.center[:, None] * model.D.center)
    return apart + by_input @ _feedback(model, law)


def _drive(model: Model, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """At each step of the reference, what moves z at z = 0, and the input that is then asked."""
    n = model.sizes[0]
    level = model.sensor_gain.center * model.bias + model.noise.center + model.shared.center[n:]
    errors = np.asarray(law.references - level)
    asked = np.asarray(law.operating_input + errors @ law.D.T)
    if law.feedforward is not None:
        asked = asked + np.asarray(law.feedforward)
    on_plant = np.tile(model.disturbance.center + model.shared.center[:n], (len(errors), 1))
    on_controller = errors @ law.B.T - law.B_applied @ law.operating_input
    return np.hstack([on_plant, on_controller]) + asked @ _by_input(model, law).T, asked


def _unknowns(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How v acts on the plant's next state, on the true outputs and on the readings.

    Its parts are the shared noise, the disturbance and the sensors' noise, and then boxes on the
    next state, the actuators, the true outputs and the sensors.
    """
    n, m, p = model.sizes
    apart = block_diagonal(model.disturbance.generators, model.noise.generators)
    noise = np.hstack([model.shared.generators, apart])
    sensors = np.diag(model.sensor_gain.center)
    on_state = np.hstack([noise[:n], np.eye(n), model.B.center, np.zeros((n, 2 * p))])
    on_output = np.hstack([np.zeros((p, noise.shape[1] + n + m)), np.eye(p, 2 * p)])
    on_reading = np.hstack([noise[n:], np.zeros((p, n + m)), sensors, np.eye(p)])
    return on_state, on_output, on_reading


def _growth(model: Model) -> Float[np.ndarray, "boxes signals"]:
    """Each box's size, by the true outputs, the states, the inputs and what is delivered."""
    n, m, p = model.sizes
    # The boxes are linear in the signals' sizes, so each signal's column is the box of a unit one.
    y, x, u, delivered = np.split(np.eye(p + n + 2 * m), np.cumsum([p, n, m]), axis=1)
    unit_sensors = dataclasses.replace(model, sensor_gain=Interval(np.ones(p)))
    on_state = 0 * x + model.state_box(x, delivered + model.leeway(u), u)
    on_outputs = 0 * y + unit_sensors.output_box(x)
    on_sensors = 0 * y + model.output_box(None, sensed=y)
    return np.hstack([on_state, model.leeway(u), on_outputs, on_sensors]).T


def closed_loop(model: Model, law: Law, watched: Float[np.ndarray, "watched p+n+m"]) -> ClosedLoop:
    """The loop whose first signals are these rows times the true outputs, states and inputs."""
    n, m, p = model.sizes
    gain = np.asarray(model.actuator_gain.center)
    by_input = _by_input(model, law)
    feedback = _feedback(model, law)
    drive, asked = _drive(model, law)
    on_state, on_output, on_reading = _unknowns(model)
    on_input = -law.D @ on_reading
    entries = np.vstack([on_state, -law.B @ on_reading]) + by_input @ on_input

    # The true outputs, the states, the inputs, and what the actuators deliver past u₀.
    states = np.eye(n, len(by_input))
    maps = np.vstack([model.C.center @ states, states, feedback, gain[:, None] * feedback])
    direct = np.vstack([on_output, 0 * on_state, on_input, gain[:, None] * on_input])
    of_plant = np.tile(np.r_[model.bias, np.zeros(n)], (len(asked), 1))
    u0 = 0 if model.operating_input is None else model.operating_input
    offsets = np.hstack([of_plant, asked, gain * asked - u0])

    reading_terms = np.abs(model.sensor_gain.center * model.bias)
    input_terms = np.abs(law.operating_input) + np.abs(law.D) @ reading_terms
    if law.feedforward is not None:
        input_terms = input_terms + np.abs(law.feedforward).max(axis=0)
    drive_terms = np.abs(by_input) @ input_terms
    drive_terms[n:] += np.abs(law.B) @ reading_terms
    offset_terms = np.r_[np.zeros(p + n), input_terms, np.abs(gain) * input_terms]

    # Besides the watched signals, only those are followed that make some box grow.
    growth = _growth(model)
    boxes = growth.any(axis=1)
    feeding = growth.any(axis=0)
    used = np.r_[np.full(entries.shape[1] - len(growth), True), boxes]
    rows = np.vstack([np.pad(watched, ((0, 0), (0, m))), np.eye(len(maps))[feeding]])
    return ClosedLoop(
        flow=flow_of(model, law),
        entries=entries[:, used],
        drive=drive,
        maps=rows @ maps,
        direct=rows @ direct[:, used],
        offsets=offsets @ rows.T,
        growth=np.pad(growth[boxes][:, feeding], ((0, 0), (len(watched), 0))),
        inputs=by_input,
        drive_terms=drive_terms,
        offset_terms=np.abs(rows) @ offset_terms,
    )
