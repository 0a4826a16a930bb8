"""A log, and the diagnosis of it in words and as plain data."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from zonojax.diagnosis.monitor import Band, Verdict


class Log(NamedTuple):
    """A plant's samples, one a row, less their origins. A NaN output was not measured."""

    inputs: Float[np.ndarray, "rows inputs"]
    outputs: Float[np.ndarray, "rows outputs"]
    parameters: Float[np.ndarray, "rows p"] | None
    output_origin: Float[np.ndarray, " outputs"]
    output_names: list[str]
    time_name: str | None
    times: Float[np.ndarray, " rows"] | None
    # Dates and clock times as the log wrote them; `times` then counts seconds from the first row.
    time_labels: Shaped[np.ndarray, " rows"] | None


class Diagnosis:
    """What a log says about its plant. Print it for the verdict in words.

    Attributes:
        rows, alarm_row, consistent, unsure, margin: as in a `Verdict`.
        alarm_time: the alarm row's entry in the time column, or None.
        log, band: the samples, and the first mode's bounds and margin at each.
    """

    def __init__(self, verdict: Verdict, first_mode: str, log: Log, band: Band) -> None:
        self.rows, self.alarm_row, self.margin = verdict.rows, verdict.alarm_row, verdict.margin
        self.consistent, self.unsure = list(verdict.consistent), list(verdict.unsure)
        self.first_mode, self.log, self.band = first_mode, log, band
        self.alarm_time: Any = None
        if self.alarm_row is not None and log.times is not None:
            self.alarm_time = (
                float(log.times[self.alarm_row])
                if log.time_labels is None
                else log.time_labels[self.alarm_row]
            )

    def to_dict(self) -> dict[str, Any]:
        """The verdict as data that JSON can hold. An infinite margin is None."""
        names = ("rows", "alarm_row", "alarm_time", "consistent", "unsure")
        missing = int(np.isnan(self.log.outputs).sum())
        margin = self.margin if math.isfinite(self.margin) else None
        return {name: getattr(self, name) for name in names} | {
            "margin": margin,
            "missing_measurements": missing,
        }

    def __repr__(self) -> str:
        first = self.first_mode
        others = ", ".join(name for name in self.consistent if name != first)
        if self.alarm_row is None:
            lines = [f"No alarm: {first} explains all {self.rows:,} rows."]
            lines += [f"These modes explain them too: {others}."] * bool(others)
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
        return "\n".join([*lines, "This holds if the model and its bounds do."])
