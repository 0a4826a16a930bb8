"""When a fault may have begun, and how large it is, if it has kept one size since.

A predictor's errors are linear in the fault's size. Each bound on one of their means so bounds the
size, for each onset; an onset for which the bounds cross is ruled out. No solver is involved.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.dynamics import in_continuous_time
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import INTERVALS, Model
from zonojax.core.systems.nominal import Nominal
from zonojax.core.systems.operating_point import changed_matrices
from zonojax.core.systems.parameters import tolerances_of
from zonojax.core.systems.plant import Plant
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import ROUNDING, Box, Impulses, Prediction
from zonojax.maths.relations.means import moving_means

_LENGTHS = (1, 4, 16, 64)
_MOST_NUMBERS = 2_000_000
_ROUNDS = 4
# A sensor's gain of 0 is taken as this, which the allowance for rounding hides.
_DEAD = 1e-12
Table = Float[np.ndarray, "constraints #onsets"]


class Range(NamedTuple):
    """The values that entry `index` of a mode's actuator_gain, sensor_gain or fault may have."""

    quantity: str
    index: int  # type: ignore[assignment]
    lower: float
    upper: float


class Sizing(NamedTuple):
    """The first and the last sample at which a mode may have begun, and its ranges."""

    began: tuple[int, int]
    ranges: tuple[Range, ...]


def _stated_ranges(plant: Plant, first: Mode, mode: Mode) -> tuple[Range, ...]:
    """What the mode changes, or nothing if it does more than scale and add signals."""
    own, usual = mode.intervals(plant), first.intervals(plant)
    mode = in_continuous_time(plant, mode) or mode
    ranges = [
        Range(name, index, float(center - spread), float(center + spread))
        for name in ("actuator_gain", "sensor_gain")
        for index, (center, spread) in enumerate(zip(own[name].center, own[name].spread))
        if (center, spread) != (usual[name].center[index], usual[name].spread[index])
    ]
    sensors = [found for found in ranges if found.quantity == "sensor_gain"]
    if mode.fault is not None:
        bounds = mode.fault.bounds
        ends = zip(bounds.center - bounds.radius, bounds.center + bounds.radius)
        ranges += [Range("fault", i, float(low), float(high)) for i, (low, high) in enumerate(ends)]
    replaces = any(changed_matrices(plant, one) or one.has_own_disturbance for one in (first, mode))
    entangled = sensors and getattr(mode.fault, "F", None) is not None
    return () if replaces or entangled or any(s.lower < 0 for s in sensors) else tuple(ranges)


def _from_onsets(responses: Float[np.ndarray, "constraints rows"], onsets: int) -> Table:
    return np.cumsum(responses[:, ::-1], axis=1)[:, ::-1][:, :onsets]


def _allowed(factor: Table, need: Table) -> tuple[np.ndarray, np.ndarray]:
    """By onset, the least and the greatest θ with factor θ >= need in every constraint."""
    ratio = need / factor
    # With a factor of 0 the ratio is infinite: upwards if no θ will do. A NaN bounds nothing.
    ratio[~(np.isfinite(need) & np.isfinite(factor))] = np.nan
    ratio[factor == 0] *= np.copysign(1, factor[factor == 0])
    falls = factor < 0
    least = np.fmax.reduce(ratio, axis=0, where=~falls, initial=-np.inf)
    return least, np.fmin.reduce(ratio, axis=0, where=falls, initial=np.inf)


def _chord(low: float, high: float) -> tuple[float, float]:
    """The slope and the height at 0 of the lowest line above |θ| on this interval."""
    if not low < 0 < high:
        return np.sign(low + high), 0
    slope = (high + low) / (high - low)
    return slope, high - slope * high


def _narrowed(
    errors: Table, room: Table, terms: list[tuple[Table, Table]], ends: Float[np.ndarray, "terms 2"]
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each θ by onset, given |errors - Σ θ effect| <= room + Σ |θ| doubt."""
    lower, upper = (np.repeat(end[:, None], terms[0][0].shape[1], axis=1) for end in ends.T)

    def with_the_others_anywhere(own: int) -> tuple[Table, Table]:
        rest, slack = errors, room
        for other, (effect, doubt) in enumerate(terms):
            if other != own:
                low, high = lower[other], np.maximum(lower[other], upper[other])
                rest = rest - (low + high) / 2 * effect
                slack = slack + (high - low) / 2 * np.abs(effect) + np.maximum(-low, high) * doubt
        return rest, slack

    for _ in range(1 if len(terms) == 1 else _ROUNDS):
        for own, (effect, doubt) in enumerate(terms):
            (rest, slack), (slope, height) = with_the_others_anywhere(own), _chord(*ends[own])
            slack = slack + height * doubt
            for sign in (1, -1):
                least, most = _allowed(sign * effect + slope * doubt, sign * rest - slack)
                lower[own], upper[own] = np.maximum(lower[own], least), np.minimum(upper[own], most)
    return lower, upper


class Sizer:
    """Sizes the modes of one plant. `stated` holds those that it can, with their own ranges."""

    def __init__(self, plant: Plant, modes: Sequence[Mode], model: Model, uneven: bool) -> None:
        self.plant, self.model, self.first = plant, model, modes[0]
        self.modes = {mode.name: mode for mode in modes[1:] if mode.watched}
        exact = not any(np.any(getattr(getattr(model, name), "spread", 0)) for name in INTERVALS)
        plain = modes[0].fault is None and modes[0].sensor_gain is None
        self.stated: dict[str, tuple[Range, ...]] = {}
        linear = plant.scheduling is None and plant.equations is None
        # A fault acts by the true matrices, and the means' predictor has only their centres.
        has_means = plant.means is not None and not tolerances_of(plant, modes[0])
        if plain and linear and not model.lag and (has_means or (exact and not uneven)):
            found = {name: _stated_ranges(plant, modes[0], m) for name, m in self.modes.items()}
            self.stated = {name: ranges for name, ranges in found.items() if ranges}
        self.lengths = plant.means.lengths if plant.means else _LENGTHS
        unknowns = 1 if plant.means and not plant.sampling else sum(Nominal.of(model).E.shape)
        # The number of rows to look at together.
        self.span = int(np.clip(np.sqrt(_MOST_NUMBERS / (plant.sizes[2] * unknowns)), 48, 512))

    def size(
        self, samples: Samples, start: Box, latest: int, ranges: dict[str, tuple[Range, ...]]
    ) -> dict[str, Sizing | None]:
        """Each mode's sizing within its `ranges`, for an onset up to the row `latest`, or None."""
        with np.errstate(all="ignore"):
            stretch = _Stretch(self, samples, start, latest + 1)
            return {name: stretch.size(self.modes[name], own) for name, own in ranges.items()}


class _Stretch:
    """The constraints of some rows."""

    def __init__(self, sizer: Sizer, samples: Samples, start: Box, onsets: int) -> None:
        self.sizer, self.samples, self.onsets, means = sizer, samples, onsets, sizer.plant.means
        self.prediction = Prediction(sizer.model, samples, start, means.gain if means else None)
        self.room = self.prediction.room(sizer.lengths, means)[0].reshape(-1, 1)
        self.errors = moving_means(self.prediction.errors, sizer.lengths).reshape(-1, 1)

    def _response(self, column: np.ndarray, rows: int) -> Float[np.ndarray, "constraints rows"]:
        """The effect of this addition to the next state and the output, at each row."""
        parts = np.split(column[:, None], [self.sizer.plant.sizes[0]])
        added = self.prediction.response(Impulses.at_every_row(rows, *parts))[0]
        return moving_means(added, self.sizer.lengths).reshape(len(self.room), rows)

    def _term(self, mode: Mode, own: Range) -> tuple[Table, Table]:
        """By onset, what a unit of θ adds to the errors' means, and how far that is unknown."""
        plant, model, samples = self.sizer.plant, self.sizer.model, self.samples
        (n, _, outputs), rows, index = plant.sizes, len(samples.outputs), own.index
        if own.quantity == "actuator_gain":
            column = np.r_[model.B.center[:, index], np.zeros(outputs)]
            signal, doubt = samples.inputs[:, index], samples.input_radius[:, index]
        elif own.quantity == "sensor_gain":
            column = np.eye(n + outputs)[n + index]
            signal = np.nan_to_num(samples.outputs - self.prediction.noise_center)[:, index]
            noise = np.abs(self.prediction.plant.F[index]).sum()
            doubt = noise + ROUNDING * self.prediction.output_size[index]
        else:
            flowing = in_continuous_time(plant, mode)
            fault = (flowing or mode).fault
            assert fault is not None
            unit = type(fault.bounds)(np.eye(len(fault.bounds.center))[index], [])
            column = np.array(type(fault)(unit, fault.E, fault.F).effect(n, outputs).center)
            if flowing is not None and plant.sampling is not None:
                column[:n] = plant.sampling.flow.held @ column[:n]
            signal, doubt = np.ones(rows), np.zeros(rows)
        response = self._response(column, rows)
        effect, unknown = response * signal, np.abs(response) * doubt
        return _from_onsets(effect, self.onsets), _from_onsets(unknown, self.onsets)

    @functools.cached_property
    def _kicks(self) -> Float[np.ndarray, "n constraints onsets-1"]:
        n, _, outputs = self.sizer.plant.sizes
        return np.abs([self._response(axis, self.onsets - 1) for axis in np.eye(n, n + outputs)])

    def _first_step(self, mode: Mode, ranges: tuple[Range, ...]) -> Table | float:
        """Room for what the mode may have done to the state in the step that leads to its onset."""
        plant, kinds = self.sizer.plant, {found.quantity for found in ranges}
        moves = "actuator_gain" in kinds or getattr(mode.fault, "E", None) is not None
        shows = "sensor_gain" in kinds or getattr(mode.fault, "F", None) is not None
        if not moves or not (shows or plant.sampling) or self.onsets == 1:
            return 0.0
        cover = Model.covering(plant, self.sizer.first, mode)
        by_input = np.abs(cover.B.center) * 2 * cover.actuator_gain.spread
        by_input = by_input + (0 if cover.input_spread is None else cover.input_spread)
        inputs = (np.abs(self.samples.inputs) + self.samples.input_radius)[: self.onsets - 1]
        added = (np.abs(cover.shared.center) + cover.shared.radius)[: plant.sizes[0]]
        room = np.einsum("ict,ti->ct", self._kicks, np.asarray(inputs @ by_input.T + added))
        return np.pad(room, ((0, 0), (1, 0)))

    def _theta(self, own: Range, value: float, inverse: bool = False) -> float:
        """The parameter in which the errors are linear, for a value; or the value for it."""
        if own.quantity == "sensor_gain":
            return 1 / (1 - value) if inverse else 1 - 1 / max(value, _DEAD)
        if own.quantity == "fault":
            return value
        usual = float(self.sizer.model.actuator_gain.center[own.index])
        return value + usual if inverse else value - usual

    def size(self, mode: Mode, ranges: tuple[Range, ...]) -> Sizing | None:
        ends = np.array([[self._theta(own, end) for end in own[2:]] for own in ranges])
        terms = [self._term(mode, own) for own in ranges]
        lower, upper = _narrowed(
            self.errors, self.room + self._first_step(mode, ranges), terms, ends
        )
        possible = np.flatnonzero((lower <= upper).all(axis=0))
        if not len(possible):
            return None
        narrowed = []
        for own, low, high in zip(ranges, lower[:, possible], upper[:, possible]):
            least, most = (float(self._theta(own, end, True)) for end in (low.min(), high.max()))
            least = own.lower if least < 2 * _DEAD and own.quantity == "sensor_gain" else least
            narrowed.append(own._replace(lower=least, upper=most))
        return Sizing((int(possible[0]), int(possible[-1])), tuple(narrowed))
