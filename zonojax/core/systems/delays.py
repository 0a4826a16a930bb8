"""A model with its plant's signals: further states for the delays, and noise for the rounding.

Each delayed channel has a line of states, which move up by one in each step. With v = g u - u₀, an
input's line takes in v, and an output's takes in C x + D v. So the model's M = [[A, B], [C, D]]
becomes `left` M `right` + `wiring`, and whatever adds to M becomes `left` (that) `right`.

The true gain acts when an input leaves its line, and the model's when it enters. That is sound: an
input that enters before the alarm gets a cover's gain, and one that enters later meets the fault.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.plant import Plant, Scheduling
from zonojax.core.systems.signals import Channels
from zonojax.core.systems.tolerances import Tolerances
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import namespace, require_values
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

if TYPE_CHECKING:
    from zonojax.core.systems.model import Model

Matrix = Float[np.ndarray, "_ _"]
# The rows and the columns of M that each matrix has.
_PLACES = {"A": (0, 0), "B": (0, 1), "C": (1, 0), "D": (1, 1)}


class Line(NamedTuple):
    """The lines of the inputs, of the outputs, or of the inputs' sizes, among all states."""

    # Where each channel enters, where it leaves, and all the states that it passes.
    head: Float[np.ndarray, "all channels"]
    end: Float[np.ndarray, "channels all"]
    whole: Float[np.ndarray, "all channels"]

    @classmethod
    def of(cls, delays: Sequence[int], first: int, count: int) -> "Line":
        """Lines of these lengths from the state `first` on, each with its oldest entry first."""
        stops = first + np.cumsum(delays, dtype=int)
        starts = stops - np.array(delays, int)
        index = np.arange(count)[:, None]
        whole = 1.0 * ((starts <= index) & (index < stops))
        return cls(whole * (index == stops - 1), (whole * (index == starts)).T, whole)

    @property
    def direct(self) -> Float[np.ndarray, "channels channels"]:
        """Passes the channels with no delay."""
        return np.diag(1 - self.end.sum(axis=1))


class Lines(NamedTuple):
    """All lines of a plant. `own` puts the plant's states among all."""

    own: Float[np.ndarray, "all n"]
    inputs: Line
    outputs: Line
    sizes: Line

    @property
    def wiring(self) -> dict[str, Matrix]:
        """The part of each matrix that only moves the lines."""
        waiting = sum((line.whole - line.head).sum(axis=1) for line in self[1:])
        shift = np.diag(waiting) @ np.eye(len(self.own), k=1)
        direct = np.zeros((len(self.outputs.end), len(self.inputs.end)))
        # Copies, since JAX remembers the precision in which it first met an array.
        return {"A": shift, "B": self.inputs.head.copy(), "C": self.outputs.end.copy(), "D": direct}

    def placed(self, terms: Mapping[str, Any]) -> dict[str, Any]:
        """`left` M `right` by name, for the parts of M that are given. They may be stacked."""
        left = {(0, 0): self.own, (0, 1): self.outputs.head, (1, 1): self.outputs.direct}
        right = {(0, 0): self.own.T, (1, 0): self.inputs.end, (1, 1): self.inputs.direct}
        found: dict[str, Any] = {}
        for target, (row, column) in _PLACES.items():
            for source, (from_row, from_column) in _PLACES.items():
                sides = left.get((row, from_row)), right.get((from_column, column))
                if terms.get(source) is None or sides[0] is None or sides[1] is None:
                    continue
                if source == target or (sides[0].any() and sides[1].any()):
                    found[target] = found.get(target, 0) + sides[0] @ terms[source] @ sides[1]
        return found


@functools.lru_cache(maxsize=64)
def lines_of(channels: Channels) -> Lines:
    """The lines, which follow the plant's own states."""
    delays = channels.input_delay, channels.output_delay, channels.size_delay
    *firsts, count = np.cumsum([channels.states, *map(sum, delays)])
    lines = (Line.of(own, first, count) for own, first in zip(delays, firsts))
    return Lines(np.eye(count, channels.states), *lines)


def _check_feedthrough(model: "Model", channels: Channels) -> None:
    """A line has only g u to offer, and D needs u."""
    if model.D is None:
        return
    if model.maps is not None:
        raise InputError(
            "input_delay and output_delay need equations whose outputs do not read the input. "
            "Make that input a state."
        )
    terms = getattr(model.scheduling, "D", None)
    gain = model.actuator_gain
    require_values("a delayed feedthrough", model.D, terms, gain)
    passes = model.D.magnitude + (0 if terms is None else np.abs(terms).sum(axis=0))
    is_late = np.add.outer(channels.output_delay, channels.input_delay) > 0
    clashes = (is_late * passes).any(axis=0) & ((gain.center != 1) | (gain.spread != 0))
    if clashes.any():
        raise InputError(
            f"input {clashes.argmax() + 1} has an actuator_gain, and reaches an output through D "
            "and a delay. Give that fault as a B, or remove the input_delay or output_delay."
        )


def _matrices(model: "Model", lines: Lines) -> dict[str, Any]:
    given = {name: getattr(model, name) for name in _PLACES if getattr(model, name) is not None}
    centers = lines.placed({name: own.center for name, own in given.items()})
    radii = lines.placed({name: own.radius for name, own in given.items()})
    changes: dict[str, Any] = {}
    if model.input_spread is not None:
        # The box needs |u| when u arrives. A second line brings some number within ±|u|.
        spread = lines.own @ model.input_spread
        changes["input_spread"] = spread @ lines.inputs.direct + lines.sizes.head
        if lines.sizes.end.any():
            radii["A"] = radii.get("A", 0) + spread @ lines.sizes.end
    for name in given:
        changes[name] = Interval(centers[name] + lines.wiring[name], radii.get(name))
    return changes


def _scheduling(scheduling: Scheduling, lines: Lines) -> Scheduling:
    terms = lines.placed({name: getattr(scheduling, name) for name in _PLACES})
    ranges = scheduling.lower, scheduling.upper, scheduling.error
    return Scheduling(*ranges, **terms, values=scheduling.values)


def _slope(slope: Interval, lines: Lines) -> Interval:
    def placed(matrix: Array) -> Matrix:
        A, B, constant = np.split(matrix, [lines.own.shape[1], -1], axis=1)
        found = lines.placed({"A": A, "B": B})
        return np.hstack([found["A"], found["B"], lines.own @ constant])

    return Interval(placed(slope.center), placed(slope.spread))


def _delayed(model: "Model", channels: Channels) -> "Model":
    _check_feedthrough(model, channels)
    lines = lines_of(channels)
    changes = _matrices(model, lines)
    # The constants take off what the new B and D make of u₀, in place of the old.
    u0 = model.operating_input
    moved = (lines.own @ model.B.center - changes["B"].center) @ u0
    changes["disturbance"] = lines.own @ model.disturbance + moved
    if model.D is not None:
        changes["bias"] = model.bias + (model.D.center - changes["D"].center) @ u0
    both = np.eye(len(lines.own) + len(channels.output_delay))
    changes["shared"] = np.delete(both, np.s_[channels.states : len(lines.own)], 1) @ model.shared
    if model.scheduling is not None:
        changes["scheduling"] = _scheduling(model.scheduling, lines)
    if (tolerances := model.tolerances) is not None and model.maps is None:
        terms = tolerances.slopes, tolerances.curvature
        changes["tolerances"] = Tolerances(*map(lines.placed, terms))
    if model.slope is not None:
        changes["slope"] = _slope(model.slope, lines)
    return dataclasses.replace(model, **changes)


def _with_shift_in_lines(model: "Model", shift: Interval, channels: Channels) -> "Model":
    """What a mode adds to the true outputs is delayed with them."""
    line = lines_of(channels).outputs
    shared = model.shared
    if shift.radius is not None:
        shared += np.pad(line.head, ((0, len(line.end)), (0, 0))) @ Zonotope.box(shift.radius)
    disturbance = model.disturbance + line.head @ shift.center
    bias = model.bias - line.end.sum(axis=1) * shift.center
    return dataclasses.replace(model, shared=shared, disturbance=disturbance, bias=bias)


def with_signals(
    model: "Model", plant: Plant, shift: Interval | None, entering: Interval | None = None
) -> "Model":
    """The model with the plant's signals.

    Its bias has the mode's `shift` of the outputs. A delayed input's gain is `entering`, if given.
    """
    if (channels := Channels.of(plant)) is None:
        return model
    noise = model.noise
    if plant.resolution is not None:
        noise += Zonotope.box(plant.resolution / 2)
    gain = model.actuator_gain
    if entering is not None and any(channels.input_delay):
        pick = functools.partial(
            namespace(gain, entering).where, np.array(channels.input_delay) > 0
        )
        gain = Interval(pick(entering.center, gain.center), pick(entering.spread, gain.spread))
    model = dataclasses.replace(model, noise=noise, actuator_gain=gain, channels=channels)
    if not channels.lag:
        return model
    model = _delayed(model, channels)
    if shift is None or not any(channels.output_delay):
        return model
    return _with_shift_in_lines(model, shift, channels)
