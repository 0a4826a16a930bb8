"""Follows the first mode through a log from some row on, up to its next alarm."""

import dataclasses
from typing import NamedTuple

import numpy as np

from zonojax.core.diagnosis.narrowing import Narrower
from zonojax.core.systems.delays import lines_of
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.core.systems.plant import Means
from zonojax.logs.monitoring.bank_runner import Band, RunningBank, joined
from zonojax.logs.monitoring.fault_size import Sizer
from zonojax.logs.monitoring.recent_rows import KEPT_ROWS, RecentRows
from zonojax.logs.monitoring.takeover import takeover_verdict
from zonojax.logs.monitoring.unwatched import UnwatchedRows
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.relations.means import mean_ratios

_BLOCK_ROWS = 512
# A restart allows for states this many times larger than the log and the initial set suggest.
_RESTART_FACTOR = 1000
_LONGEST_DELAY = 16
_FAR_OUT = 1.5


class Setup(NamedTuple):
    """What is known of a plant before its first sample. The model is the first mode's."""

    names: tuple[str, ...]
    model: Model
    means: Means | None
    initial: Box
    sizer: Sizer
    # The modes that keep one size.
    steady: frozenset[str]
    # None unless some mode has unknown constants.
    narrower: Narrower | None = None


@dataclasses.dataclass
class ModelDetector:
    """The observers, and the test of the error's means, after the rows up to `position`."""

    setup: Setup
    # These three are shared with all forks and restarts. Each band comes with its first row.
    rows: RecentRows[Samples]
    unwatched: UnwatchedRows
    bands: list[tuple[int, Band]]
    bank: RunningBank
    # A box that holds the state at the row `anchor`, from which the means' predictor runs.
    box: Box
    anchor: int = 0
    start: int = 0
    position: int = 0
    blanked: tuple[int, ...] = ()
    margin: float = 0.0
    # Whether the means raised the last alarm, with every step within its own bounds.
    by_means: bool = False
    # The outputs' errors at the last alarm, 0 unless far out.
    jump: np.ndarray | float = 0.0
    error_after_blank: np.ndarray | float = 0.0
    # The width of each output's bounds at the last row, if it was measured there.
    widths: np.ndarray | float = np.nan
    # Broken observers are started again from this row on, and less often while that fails.
    revival: int = 0
    revival_delay: int = 1

    def fork(self) -> "ModelDetector":
        """A detector that goes on from here by itself."""
        return dataclasses.replace(self, bank=self.bank.fork())

    def without_alarm(self) -> "ModelDetector":
        other = self.fork()
        kept = (row for row in self.blanked if row > self.position - KEPT_ROWS)
        other.blanked = (*kept, self.position)
        return other

    def restarted(self, row: int, as_probe: bool = False) -> "ModelDetector":
        box = self.any_state(row)
        bank = self.bank.restarted(box, as_probe)
        shared = self.setup, self.rows, self.unwatched, self.bands
        return ModelDetector(*shared, bank, box, anchor=row, start=row, position=row)

    def samples(self, start: int, stop: int) -> Samples:
        """These rows, with no measurements in those that are set aside."""
        rows = self.rows.between(start, stop)
        return rows.without(row - start for row in self.blanked) if self.blanked else rows

    def verdict(self) -> Verdict:
        """How the observers stand."""
        return takeover_verdict(self.bank, self.margin)

    def any_state(self, row: int) -> Box:
        """A box for the state at a row, whatever has happened before."""
        model = self.setup.model
        if model.maps is None or model.maps.domain is None:
            return self._wide_box(row)
        lower, upper = np.asarray(model.maps.domain)
        domain = Box((lower + upper) / 2, (upper - lower) / 2)
        if not model.lag:
            return domain
        return Box(
            *(np.r_[own, wide[len(own) :]] for own, wide in zip(domain, self._wide_box(row)))
        )

    def _wide_box(self, row: int) -> Box:
        model = self.setup.model
        plant = Nominal.of(model)
        states, outputs = plant.scales()
        samples = self.rows.between(row, row + _BLOCK_ROWS)
        seen = np.abs(np.nan_to_num(samples.outputs - model.bias)) / outputs
        driven = np.abs(samples.inputs @ plant.B.T + model.disturbance.center)
        center, radius = self.setup.initial
        radius = radius + states * (1 + seen.max()) + driven.max(axis=0)
        if model.channels is not None and model.lag:
            lines = lines_of(model.channels)
            sent = self.rows.between(max(row - model.lag, self.rows.first), row + 1).inputs
            largest = np.abs(sent).max(axis=0) + np.abs(np.asarray(model.operating_input))
            radius += (lines.inputs.whole + lines.sizes.whole) @ largest
        return Box(center, np.asarray(_RESTART_FACTOR * (np.abs(center) + radius)))

    def _revive(self) -> None:
        """Start the observers again whose numbers have broken down."""
        has_lasted = self.position > self.revival + _LONGEST_DELAY
        self.revival_delay = 1 if has_lasted else min(2 * self.revival_delay, _LONGEST_DELAY)
        self.revival = self.position + self.revival_delay
        last = self.samples(self.position - 1, self.position)
        # With nothing measured, nothing says how large the state may have become.
        if not np.isnan(last.outputs).all():
            self.bank.revive(self.any_state(self.position - 1), last)

    def follow(self, stop: int, until_alarm: bool = False) -> Band:
        """Give the observers the rows up to `stop`, or only through that of their alarm."""
        bank = self.bank
        if self.position > self.start:
            # A live plant's input may have been chosen after its row was taken in.
            bank.apply(self.rows.between(self.position - 1, self.position).inputs[0])
        bands: list[Band] = []
        while self.position < stop and not (bands and until_alarm and bank.alarm_step is not None):
            if bank.has_broken_observers and self.position >= self.revival:
                self._revive()
            end = min(stop, self.revival) if bank.has_broken_observers else stop
            bands.append(bank.take_in(self.samples(self.position, end), until_alarm))
            self.position += len(bands[-1].margin)
        return joined(bands)

    def pass_quiet_row(self, sample: Samples) -> bool:
        """A quicker `advance` by a live plant's latest row. If False, nothing has changed."""
        if self.setup.means or self.position == self.start or self.bank.has_broken_observers:
            return False
        bank = self.bank.fork()
        band = bank.take_in(sample)
        if bank.alarm_step is not None:
            return False
        self.bank = bank
        self.margin = float(np.fmax(self.margin, band.margin[0]))
        self.unwatched.look_at(self.position, band, sample.outputs)
        self.position += 1
        return True

    def advance(self, stop: float) -> int | None:
        alarm = None
        while alarm is None and self.position < (end := min(stop, self.rows.end)):
            alarm = self._advance(int(min(end, self.position + 2 * _BLOCK_ROWS)))
        return alarm

    def _advance(self, stop: int) -> int | None:
        """The observers go ahead in strides, and back to just before the first alarm."""
        first = self.position
        checkpoints = []
        bands = []
        alarm = None
        while alarm is None and self.position < stop:
            checkpoints.append((self.position, self.bank.fork()))
            bands.append(self.follow(min(stop, self.position + self.bank.programs.stride), True))
            alarm = self.bank.alarm_step
        band = joined(bands)
        alarm = None if alarm is None else self.start + alarm
        if self.setup.means is not None:
            margins = self._margins_of_means(self.setup.means, first, self.position)
            band.margin[: len(margins)] = np.fmax(band.margin[: len(margins)], margins)
            last = first + len(margins) - 1
            self.by_means = bool(margins[-1] > 1) and last != alarm
            alarm = last if self.by_means else alarm
        self._record(first, band, alarm)
        if alarm is not None:
            self.position, self.bank = [one for one in checkpoints if one[0] <= alarm][-1]
            if alarm > self.position:
                self.follow(alarm)
        return alarm

    def _record(self, first: int, band: Band, alarm: int | None) -> None:
        """Keep what later decisions need of these rows, up to and with the alarm's."""
        outputs = self.rows.between(first, self.position).outputs
        self.widths = band.upper[-1] - band.lower[-1] + 0 * outputs[-1]

        def error(row: int) -> np.ndarray:
            return outputs[row - first] - (band.lower[row - first] + band.upper[row - first]) / 2

        if self.blanked and first <= self.blanked[-1] + 1 < self.position:
            self.error_after_blank = error(self.blanked[-1] + 1)
        if alarm is not None:
            radius = (band.upper - band.lower)[alarm - first] / 2
            self.jump = np.where(np.abs(error(alarm)) > _FAR_OUT * radius, error(alarm), 0)
            band, outputs = take((band, outputs), slice(alarm + 1 - first))
        if not self.bank.is_probe:
            self.margin = float(np.fmax.reduce(band.margin, initial=self.margin))
            self.bands.append((first, band))
            self.unwatched.look_at(first, band, outputs)

    def pass_alarm(self) -> None:
        """Take in the row of the alarm, which rules the first mode out."""
        self.follow(self.position + 1)
        self.bank.raise_alarm()

    def means_stay_out(self, count: int) -> bool:
        """Whether the means raised the alarm, and break their bounds in most of the next rows."""
        if self.setup.means is None or not self.by_means:
            return False
        margins = self._margins(self.setup.means, self.position + count, 0)[0]
        return bool(np.mean(margins[-count:] > 1) > 0.5)

    def _margins(self, means: Means, stop: int, until: int) -> tuple[np.ndarray, Box]:
        """Each row's largest mean over its bound, from the anchor on, and a box at `until`."""
        samples = self.samples(self.anchor, stop)
        with np.errstate(all="ignore"):
            prediction = Prediction(self.setup.model, samples, self.box, means.gain)
            room, box = prediction.room(means.lengths, means, until)
            ratios = mean_ratios(prediction.errors, means.lengths, room)
        return np.nan_to_num(ratios).max(axis=(0, 2)), box

    def _margins_of_means(self, means: Means, first: int, stop: int) -> np.ndarray:
        """The rows' margins, up to the first that passes 1. The anchor follows them."""
        found: list[np.ndarray] = []
        longest = means.lengths[-1]
        for begin in range(first, stop, _BLOCK_ROWS):
            end = min(stop, begin + _BLOCK_ROWS)
            # Each new box is coarser than what it replaces, so it is not made often.
            shift = begin - longest - self.anchor
            shift = shift if shift > longest + 64 else 0
            margins, box = self._margins(means, end, shift)
            margins = margins[begin - self.anchor :]
            if shift:
                self.anchor += shift
                self.box = box
            if (margins > 1).any():
                return np.concatenate([*found, margins[: np.argmax(margins > 1) + 1]])
            found.append(margins)
        return np.concatenate(found)
