"""The diagnosis of a log, in words and as plain data."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zonojax.core.diagnosis.narrowing import Narrower
from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.event_wording import (
    as_data,
    in_rows,
    in_words,
    signals_in_words,
    sizes_in_words,
    when,
)
from zonojax.logs.monitoring.parameter_ranges import LoggedRanges
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.log import Log
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.relations.checking import Checked, Checker
from zonojax.wording import counted

_MOST_TOLD = 30
_MOST_SPANS = 4
_MOST_OUTAGES = 8
_SHORTEST_OUTAGE = 33
_MOST_WEAKENED = 0.1
# An input counts as an alarm's possible cause if it leaves its range this near to it.
_BEFORE = 64
_AFTER = 4


def _spans_in_words(spans: Sequence[tuple[int, int]]) -> str:
    told = [f"{a:,}" if a == b else f"{a:,} to {b:,}" for a, b in spans[:_MOST_SPANS]]
    if len(spans) > _MOST_SPANS:
        told.append(f"{len(spans) - _MOST_SPANS:,} more stretches up to row {spans[-1][1]:,}")
    is_one_row = len(spans) == 1 and spans[0][0] == spans[0][1]
    return f"{'row' if is_one_row else 'rows'} {', '.join(told)}"


def _outages(log: Log) -> list[str]:
    """A caution if some signals are long without a value, and are not just read seldom."""
    gaps = []
    for name, values in zip(log.signal_names, [*log.outputs.T, *log.inputs.T]):
        known = np.r_[-1, np.flatnonzero(~np.isnan(values)), len(values)]
        steps = np.diff(known)
        longest = steps.argmax()
        usual = np.median(steps) if len(steps) > 2 else 0
        if steps[longest] > max(_SHORTEST_OUTAGE, 4 * usual):
            span = _spans_in_words([(known[longest] + 1, known[longest + 1] - 1)])
            gaps.append(f"{name} has no value in {span}")
    if len(gaps) > _MOST_OUTAGES:
        gaps[_MOST_OUTAGES:] = [f"and so for {len(gaps) - _MOST_OUTAGES} more signals"]
    return [f"NOT WATCHED: {'; '.join(gaps)}."] if gaps else []


class Survey(NamedTuple):
    """What a study's relations say of a log, besides its events."""

    # For each row and signal, its largest test over that test's bound.
    margins: np.ndarray
    inputs_outside: list[str]
    has_no_model: bool
    remarks: list[str]
    # What went unwatched, for the verdict's first line.
    cautions: list[str]

    @classmethod
    def of(cls, checker: Checker, checked: Checked, verdict: Verdict, log: Log) -> "Survey":
        """The survey of a whole log's tests."""
        faults = [event.row for event in verdict.events if event.kind == "fault"]
        spans = [slice(max(0, row - _BEFORE), row + _AFTER) for row in faults] or [slice(None)]
        is_outside = np.any([checker.inputs_outside(checked.values[span]) for span in spans], 0)
        outside = list(itertools.compress(log.signal_names, is_outside))
        rounded = "The log has fewer digits than the fitted ones, and the bounds allow for that."
        remarks = [rounded] if checker.rounding.any() else []
        cautions = _outages(log)
        if (share := checker.weakened_share(checked.values)) > _MOST_WEAKENED:
            cautions.append(
                f"WEAKLY WATCHED: missing or rounded values more than double {share:.0%} of the "
                "bounds, so a fault could hide. Give a fuller log, or fit without the poor signals."
            )
        margins = checked.margins[log.row_samples]
        return cls(margins, outside, checker.relations.alone, remarks, cautions)


class Diagnosis:
    """What a log says about its plant. Print it for the verdict in words.

    Attributes:
        rows, alarm_row, consistent, unseen, unsure, margin, events, unwatched: as in a `Verdict`,
            but rows are the file's.
        mend: if some rows were not watched, what would help; else None.
        alarm_time: the alarm row's entry in the time column, or None.
        log, band: the rows, and the first mode's bounds and margin at each.
        inputs_outside: the inputs that leave the fitted range near a fault, or with none anywhere.
        survey: for a study with relations, each signal's `margins` by row; else None.
        remarks: what was assumed about the log, and what else weakens the verdict.
        ranges: as in a `Verdict`. `range_rows` are the first and last row that they rest on.
        method: the name of the method that was used, or None if it has none.
    """

    def __init__(
        self,
        verdict: Verdict,
        first_mode: str,
        log: Log,
        band: Band,
        remarks: Sequence[str] = (),
        mend: str = "",
        survey: Survey | None = None,
        *,
        method: str | None = None,
        narrower: Narrower | None = None,
    ) -> None:
        self.method = method
        self.ranges = verdict.ranges
        self.range_rows = None
        self._narrower = narrower
        if isinstance(self.ranges, LoggedRanges):
            first, last = self.ranges.rows
            self.range_rows = log.row_of(first), log.row_of(last + 1) - 1
        self.survey, self.inputs_outside = survey, survey.inputs_outside if survey else []
        self._has_model = survey is None or not survey.has_no_model
        remarks = [*remarks, *(survey.remarks + survey.cautions if survey else ())]
        self.rows, self.alarm_row, self.margin = len(log.outputs), verdict.alarm_row, verdict.margin
        if verdict.alarm_row is not None:
            self.alarm_row = log.row_of(verdict.alarm_row)
        if len(band.margin) > self.rows:
            band = take(band, log.row_samples)
        self.unseen = list(verdict.unseen)
        self.unwatched = [
            (log.row_of(first), min(log.row_of(last), self.rows - 1))
            for first, last in verdict.unwatched
        ]
        self.mend, self.remarks = mend if self.unwatched else None, [*log.remarks, *remarks]
        if self.unwatched:
            self.remarks.append(
                f"In the rows that were not watched, the bounds for {first_mode} broke down or "
                "were far too wide, so a fault could hide there."
            )
        self.consistent, self.unsure = list(verdict.consistent), list(verdict.unsure)
        self.first_mode, self.log, self.band = first_mode, log, band
        self.alarm_time = None if self.alarm_row is None else log.time_of(self.alarm_row)
        self.events = [in_rows(event, log) for event in verdict.events]

    def to_dict(self) -> dict[str, Any]:
        """The verdict as data that JSON can hold. An infinite margin is None."""
        names = ("rows", "alarm_row", "alarm_time", "consistent", "unsure", "unseen", "remarks")
        skipped = 0 if self.log.grid is None else self.log.grid.skipped
        missing = int(np.isnan(self.log.outputs).sum()) + skipped * self.log.outputs.shape[1]
        margin = self.margin if math.isfinite(self.margin) else None
        counts = {"missing_measurements": missing, "skipped_samples": skipped}
        events = [as_data(event, self.log) for event in self.events]
        found = {name: getattr(self, name) for name in names}
        blindness = {"unwatched": [list(span) for span in self.unwatched], "mend": self.mend}
        found["inputs_outside"] = self.inputs_outside
        found["method"] = self.method
        found["ranges"] = {
            mode: own and {name: list(ends) for name, ends in own.items()}
            for mode, own in self.ranges.items()
        }
        found["range_rows"] = list(self.range_rows) if self.ranges and self.range_rows else None
        return found | {"margin": margin, **counts, **blindness, "events": events}

    def _after_the_alarm(self) -> list[str]:
        if [event.kind for event in self.events] not in ([], ["fault"]):
            told = [
                line
                for event in self.events[:_MOST_TOLD]
                for line in in_words(event, self.log, self._has_model)
            ]
            if (more := len(self.events) - _MOST_TOLD) > 0:
                told.append(f"  And {more:,} more, which --json lists.")
            return ["Events:", *told]
        named = [line for event in self.events for line in signals_in_words(event, self.log)]
        if not self._has_model:
            return named
        if not self.consistent:
            return [
                "No mode explains the data. Either the fault is none of the study's modes, or "
                "the model or its bounds are wrong.",
                *named,
            ]
        lead = "Only one mode remains" if len(self.consistent) == 1 else "These modes remain"
        sizes = [sizes_in_words(event, self.log, self.consistent) for event in self.events]
        return [f"{lead}: {', '.join(self.consistent)}.", *sum(sizes, []), *named]

    def _of_tolerances(self) -> list[str]:
        """The ranges with their premises, and the method."""
        if self._narrower is None:
            return []
        lines = []
        # The last event may keep a mode that the verdict has dropped.
        listed = self.consistent + self.unseen
        ranges = {mode: own for mode, own in self.ranges.items() if own or mode in listed}
        if ranges and self.range_rows:
            lines.append(
                f"Ranges of the unknown constants, from {_spans_in_words([self.range_rows])}:"
            )
            lines += self._narrower.in_words(ranges)
            if self.first_mode in ranges:
                lines.append(
                    f"Those of {self.first_mode} hold if the plant was in that mode in all these "
                    "rows. A fault that has not shown can lead them astray."
                )
            if ranges.keys() - {self.first_mode}:
                lines.append(
                    "A fault's hold if it is the only one and has lasted, whenever it began."
                )
        return lines + ([f"Method: {self.method}."] if self.method else [])

    def __repr__(self) -> str:
        first = self.first_mode
        others = ", ".join(name for name in self.consistent if name != first)
        if self.alarm_row is None:
            lines = [f"No alarm: the mode {first} explains all {self.rows:,} rows."]
            if others:
                lines.append(f"These modes explain them too: {others}.")
            if self.unseen:
                lines.append(
                    f"These faults could have begun without showing yet: {', '.join(self.unseen)}."
                )
            lines.append(
                f"Margin: the largest error is {self.margin:.2f} times what the bounds allow. "
                "Above 1 is an alarm."
            )
        else:
            lines = [
                f"Alarm at row {self.alarm_row:,} of {self.rows:,}"
                f"{when(self.log, self.alarm_row)}: "
                f"the mode {first} cannot explain the log from there.",
                *self._after_the_alarm(),
                f"Margin: at the alarm the error is {self.margin:.3f} times what the bounds allow.",
            ]
        # An outlier that a fault mode explains too may be that fault.
        harmless = [event.kind == "outlier" and len(event.consistent) == 1 for event in self.events]
        if harmless and all(harmless):
            count = counted(len(self.events), "outlier")
            lines[0] = (
                f"No lasting fault: but for {count}, {first} explains all {self.rows:,} rows. "
                f"The first is at row {self.alarm_row:,}{when(self.log, self.events[0].row)}."
            )
        if self.unwatched:
            if self.alarm_row is None:
                lines[0] = "No alarm in the rows that were watched."
            lines[0] += f" NOT WATCHED: {_spans_in_words(self.unwatched)}. {self.mend}"
        if self.alarm_row is None and self.ranges.get(first, {}) is None:
            lines[0] += f" But no constant parameters let {first} explain the log: see the ranges."
        cautions = self.survey.cautions if self.survey else _outages(self.log)
        lines[0] = " ".join([lines[0], *cautions])
        if self.inputs_outside:
            caution = (
                f"The inputs leave the range that was fitted: {', '.join(self.inputs_outside)}. "
                "The bounds do not vouch for that, so an alarm there need not be a fault."
            )
            lines.insert(0 if self.alarm_row is not None else 1, caution)
        lines += self._of_tolerances()
        if self.unsure:
            lines.append(
                f"The numbers broke down for {', '.join(self.unsure)}, which may be kept for that "
                "reason alone."
            )
        if missing := self.to_dict()["missing_measurements"]:
            effect = " Those steps had no correction." if self._has_model else ""
            lines.append(f"Missing measurements: {missing:,}.{effect}")
        remarks = [remark for remark in self.remarks if remark not in cautions]
        basis = "the model and its bounds" if self._has_model else "the fitted bounds"
        return "\n".join([*lines, *remarks, f"This verdict holds as long as {basis} are right."])
