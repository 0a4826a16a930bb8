"""Follows the first mode through a log from some row on, up to its next alarm."""

import copy
import dataclasses
from typing import Any

import numpy as np

from zonojax.core.diagnosis.bank import Reading
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.core.systems.plant import Means
from zonojax.logs.monitoring.bank_runner import Band, Stream, joined
from zonojax.logs.monitoring.recent_rows import KEPT_ROWS, Rows
from zonojax.logs.monitoring.takeover import alarm_row
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.relations.means import moving_means
from zonojax.maths.runtime.devices import sequentially
from zonojax.maths.sets.zonotope import Zonotope

_BLOCK_ROWS = 512
# A restart allows for states this many times larger than the log and the initial set suggest.
_RESTART_FACTOR = 1000
_LONGEST_DELAY = 16
_FAR_OUT = 1.5


@dataclasses.dataclass
class Watch:
    """The observers, and the test of the error's means, after the rows up to `position`."""

    rows: Rows
    stream: Stream
    model: Model
    means: Means | None
    # A box that holds the state at the row `anchor`, from which the means' predictor runs.
    box: Box
    anchor: int = 0
    start: int = 0
    position: int = 0
    blanked: tuple[int, ...] = ()
    # Whether the means raised the last alarm, with every step within its own bounds.
    by_means: bool = False
    # The outputs' errors at the last alarm, 0 unless far out; and those after the last blank row.
    jump: Any = 0
    echo: Any = 0
    # The width of each output's bounds at the last row, if it was measured there.
    widths: Any = np.nan
    # Broken observers are started again from this row on, and less often while that fails.
    revival: int = 0
    revival_delay: int = 1

    def fork(self) -> "Watch":
        """A watch that goes on from here by itself."""
        return dataclasses.replace(self, stream=copy.copy(self.stream))

    def blank(self, row: int) -> None:
        """Take a row's measurements as missing."""
        self.blanked = (*(old for old in self.blanked if old > row - KEPT_ROWS), row)

    def any_state(self, row: int) -> Box:
        """A box for the state at a row, whatever has happened before."""
        initial, plant = self.stream.bank.problem.initial_set, Nominal.of(self.model)
        center, radius = np.asarray(initial.center), np.abs(initial.generators).sum(axis=1)
        if (maps := self.model.maps) is not None and maps.domain is not None:
            lower, upper = np.asarray(maps.domain)
            return Box((lower + upper) / 2, (upper - lower) / 2)
        (states, outputs), samples = plant.scales(), self.rows.between(row, row + _BLOCK_ROWS)
        seen = np.abs(np.nan_to_num(samples.outputs - self.model.bias)) / outputs
        driven = np.abs(samples.inputs @ plant.B.T + self.model.disturbance.center)
        radius = radius + states * (1 + seen.max()) + driven.max(axis=0)
        return Box(center, np.asarray(_RESTART_FACTOR * (np.abs(center) + radius)))

    def restarted(self, row: int, alone: bool = False) -> "Watch":
        """A watch that begins at this row. If `alone`, it follows no fault mode."""
        box = self.any_state(row)
        stream = self.stream.restarted(Zonotope.box(box.radius, box.center), alone)
        return Watch(self.rows, stream, self.model, self.means, box, row, row, row)

    def _revive(self) -> None:
        """Start the observers again whose numbers have broken down."""
        has_lasted = self.position > self.revival + _LONGEST_DELAY
        self.revival_delay = 1 if has_lasted else min(2 * self.revival_delay, _LONGEST_DELAY)
        self.revival = self.position + self.revival_delay
        # With nothing measured, nothing says how large the state may have become.
        if np.any(self.stream.state.reading.measured):  # type: ignore[union-attr]
            box = self.any_state(self.position - 1)
            self.stream.revive(Zonotope.box(box.radius, box.center))

    def follow(self, stop: int, until_alarm: bool = False) -> Band:
        """Give the observers the rows up to `stop`, or only through that of their alarm."""
        bands = [self._follow_until_a_breakdown(stop, until_alarm)]
        while self.position < stop and not (
            until_alarm and alarm_row(self.stream.state) is not None
        ):
            bands.append(self._follow_until_a_breakdown(stop, until_alarm))
        return joined(bands)

    def _follow_until_a_breakdown(self, stop: int, until_alarm: bool) -> Band:
        if self.position > self.start:
            applied = self.rows.between(self.position - 1, self.position).inputs[0]
            self.stream.choice = self.stream.choice._replace(input=applied)
        if self.stream.has_broken_observers and self.position >= self.revival:
            self._revive()
        if self.stream.has_broken_observers:
            stop = min(stop, self.revival)
        outputs, inputs, *rest = self.rows.between(self.position, stop, self.blanked)
        measured = ~np.isnan(outputs)
        readings = Reading(np.where(measured, outputs, 0), measured, *rest)  # type: ignore[arg-type]
        band = self.stream.take_in(readings, inputs, until_alarm)
        self.position += len(band.margin)
        return band

    def pass_quiet_row(self, output: Any, input: Any) -> Band | None:
        """`advance` by a new and complete sample, if it changes no mode's standing; else None.

        Most of a live plant's rows are such, and need no checkpoint.
        """
        stream, old = self.stream, self.stream.state
        if old is None or self.means is not None or old.broken.any():
            return None
        with sequentially():
            state, band = stream.after(Reading(output, np.isfinite(output)), input)
        if state.broken.any() or (state.alive != old.alive).any():
            return None
        self.rows.append(Samples(output[None], input[None]))
        stream.state, stream.choice = state, stream.choice._replace(input=input)
        self.position += 1
        return band

    def advance(self, stop: int) -> tuple[Band, int | None]:
        """Go on to `stop`, or to just before an alarm. The band includes the alarm's row."""
        first, checkpoints, bands, alarm = self.position, [], [], None
        while alarm is None and self.position < stop:
            checkpoints.append(self.fork())
            bands.append(self.follow(min(stop, self.position + self.stream.stride), True))
            alarm = alarm_row(self.stream.state)
        band, alarm = joined(bands), None if alarm is None else self.start + alarm
        if self.means is not None:
            alarm = self._alarm_with_means(self.means, first, band, alarm)
        self._note_errors(first, band, alarm)
        if alarm is None:
            return band, None
        self._go_back_to(alarm, checkpoints)
        return take(band, slice(alarm + 1 - first)), alarm

    def _alarm_with_means(
        self, means: Means, first: int, band: Band, alarm: int | None
    ) -> int | None:
        """The earlier of the observers' alarm and the means'. The band gets their margins too."""
        margins = self._margins_of_means(means, first, self.position)
        last = first + len(margins) - 1
        self.by_means = bool(margins[-1] > 1) and last != alarm
        band.margin[: len(margins)] = np.fmax(band.margin[: len(margins)], margins)  # type: ignore[index]
        return last if self.by_means else alarm

    def _note_errors(self, first: int, band: Band, alarm: int | None) -> None:
        errors = self.rows.between(first, self.position).outputs - (band.lower + band.upper) / 2
        self.widths = band.upper[-1] - band.lower[-1] + 0 * errors[-1]
        if self.blanked and first <= self.blanked[-1] + 1 < self.position:
            self.echo = errors[self.blanked[-1] + 1 - first]
        if alarm is not None:
            far_out = np.abs(errors) > _FAR_OUT * (band.upper - band.lower) / 2
            self.jump = np.where(far_out, errors, 0)[alarm - first]

    def _go_back_to(self, row: int, checkpoints: list["Watch"]) -> None:
        before = [watch for watch in checkpoints if watch.position <= row][-1]
        self.stream, self.position = before.stream, before.position
        if row > self.position:
            self.follow(row)

    @property
    def broken(self) -> bool:
        """Whether the first mode's numbers have broken down at some row, which so says nothing."""
        return bool(self.stream.unsure[0])

    def pass_alarm(self) -> None:
        """Take in the row of the alarm, which rules the first mode out."""
        self.follow(self.position + 1)
        self.stream.raise_alarm()

    def means_stay_out(self, count: int) -> bool:
        """Whether the means raised the alarm, and break their bounds in most of the next rows."""
        if self.means is None or not self.by_means:
            return False
        margins = self._margins(self.means, self.position + count, 0)[0]
        return bool(np.mean(margins[-count:] > 1) > 0.5)

    def _margins(self, means: Means, stop: int, until: int) -> tuple[np.ndarray, Box]:
        """Each row's largest mean over its bound, from the anchor on, and a box at `until`."""
        samples = self.rows.between(self.anchor, stop, self.blanked)
        with np.errstate(all="ignore"):
            prediction = Prediction(self.model, samples, self.box, means.gain)
            room, box = prediction.room(means.lengths, means, until)
            ratios = np.abs(moving_means(prediction.errors, means.lengths)) / room
        return np.nan_to_num(ratios).max(axis=(0, 2)), box

    def _margins_of_means(self, means: Means, first: int, stop: int) -> np.ndarray:
        """The rows' margins, up to the first that passes 1. The anchor follows them."""
        found, longest = list[np.ndarray](), means.lengths[-1]
        for begin in range(first, stop, _BLOCK_ROWS):
            end = min(stop, begin + _BLOCK_ROWS)
            # Each new box is coarser than what it replaces, so it is not made often.
            shift = begin - longest - self.anchor
            shift = shift if shift > longest + 64 else 0
            margins, box = self._margins(means, end, shift)
            margins = margins[begin - self.anchor :]
            if shift:
                self.anchor, self.box = self.anchor + shift, box
            if (margins > 1).any():
                return np.concatenate([*found, margins[: np.argmax(margins > 1) + 1]])
            found.append(margins)
        return np.concatenate(found)
