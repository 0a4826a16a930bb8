"""The diagnosis of a log, in words and as plain data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from zonojax.kernels.arithmetic import take
from zonojax.logs.log import Log
from zonojax.logs.stream import Band
from zonojax.logs.verdict import Verdict


def _blindness(log: Log, band: Band, alarm_row: int | None) -> list[str]:
    """A warning if the first mode's bounds end up far wider than anything that the log does."""
    remarks = []
    for name, values, width in zip(log.output_names, log.outputs.T, (band.upper - band.lower).T):
        measured = ~np.isnan(values)
        if alarm_row is None and measured.sum() > 1:
            size = max(np.abs(values[measured]).max(), np.fmin.reduce(width[measured]))
            if not width[measured][-1] <= 100 * size:
                remarks.append(
                    f"The bounds on {name} have grown far past its values, so a fault could hide. "
                    "Narrow the intervals, or raise max_generators."
                )
    return remarks


class Diagnosis:
    """What a log says about its plant. Print it for the verdict in words.

    Attributes:
        rows, alarm_row, consistent, unseen, unsure, margin: as in a `Verdict`, but rows are the
            file's.
        alarm_time: the alarm row's entry in the time column, or None.
        log, band: the rows, and the first mode's bounds and margin at each.
        remarks: what was assumed about the log, and what else weakens the verdict.
    """

    def __init__(
        self, verdict: Verdict, first_mode: str, log: Log, band: Band, remarks: Sequence[str] = ()
    ) -> None:
        self.rows, self.alarm_row, self.margin = len(log.outputs), verdict.alarm_row, verdict.margin
        if verdict.alarm_row is not None:
            self.alarm_row = int(np.searchsorted(log.row_samples, verdict.alarm_row))
        band = take(band, log.row_samples)
        self.unseen = list(verdict.unseen)
        self.remarks = [*log.remarks, *remarks, *_blindness(log, band, self.alarm_row)]
        self.consistent, self.unsure = list(verdict.consistent), list(verdict.unsure)
        self.first_mode, self.log, self.band = first_mode, log, band
        self.alarm_time: Any = None
        if self.alarm_row is not None and log.times is not None:
            labels, row = log.time_labels, self.alarm_row
            self.alarm_time = float(log.times[row]) if labels is None else labels[row]

    def to_dict(self) -> dict[str, Any]:
        """The verdict as data that JSON can hold. An infinite margin is None."""
        names = ("rows", "alarm_row", "alarm_time", "consistent", "unsure", "unseen", "remarks")
        skipped = 0 if self.log.grid is None else self.log.grid.skipped
        missing = int(np.isnan(self.log.outputs).sum()) + skipped * self.log.outputs.shape[1]
        margin = self.margin if math.isfinite(self.margin) else None
        counts = {"missing_measurements": missing, "skipped_samples": skipped}
        return {**{name: getattr(self, name) for name in names}, "margin": margin, **counts}

    def __repr__(self) -> str:
        first = self.first_mode
        others = ", ".join(name for name in self.consistent if name != first)
        if self.alarm_row is None:
            lines = [f"No alarm: {first} explains all {self.rows:,} rows."]
            lines += [f"These modes explain them too: {others}."] * bool(others)
            if self.unseen:
                lines.append(
                    f"Not ruled out, as they may have begun unseen: {', '.join(self.unseen)}."
                )
            lines.append(
                f"Margin: at its worst the log reaches {self.margin:.2f} of the bounds; "
                "above 1 is an alarm."
            )
        else:
            time = (
                f"{self.alarm_time:.12g}" if isinstance(self.alarm_time, float) else self.alarm_time
            )
            when = "" if time is None else f" ({self.log.time_name} = {time})"
            lines = [
                f"Alarm at row {self.alarm_row:,} of {self.rows:,}{when}: "
                f"{first} cannot explain the log from there."
            ]
            if not others:
                lines.append(
                    "No mode explains the data. Either the fault is none of the study's modes, or "
                    "the model or its bounds are wrong."
                )
            else:
                alone = len(self.consistent) == 1
                lead = "Only one mode remains" if alone else "These modes remain"
                lines.append(f"{lead}: {others}.")
            lines.append(f"Margin: at the alarm the log reaches {self.margin:.3f} of the bounds.")
        if self.unsure:
            lines.append(
                f"The numbers broke down for {', '.join(self.unsure)}, which so could not be ruled "
                "out."
            )
        if missing := self.to_dict()["missing_measurements"]:
            lines.append(f"Missing measurements: {missing:,}. Those steps had no correction.")
        return "\n".join([*lines, *self.remarks, "This holds if the model and its bounds do."])
