"""What a fit has found, in words."""

import functools
from collections.abc import Callable

import numpy as np

from zonojax.core.systems.plant import Plant
from zonojax.logs.fitting.fit import Fitted
from zonojax.logs.fitting.margins import FalseAlarms
from zonojax.logs.reading.log import Log, rows_in_words
from zonojax.maths.relations.relations import Relations
from zonojax.studies.trials.study import Study
from zonojax.wording import counted


class Fit:
    """A study fitted to healthy logs. Print it for the report.

    Attributes:
        study, text: the `Study`, and its file's text.
        has_model: whether the study has a model beside its relations. If not, `plant` and
            `explained` fit one when they are first asked for, which may be slow.
        plant: the model.
        explained: by output, the share of the held-out rows' variance that the model explains,
            "one_step" ahead and in a "free_run" on the inputs alone.
        false_alarms: the rates a row to expect, for `light_tails` and for `any_tails`.
        warnings: what is wrong with the data.
    """

    study: Study
    text: str

    def __init__(
        self,
        model: Callable[[], Fitted],
        relations: Relations,
        risk: FalseAlarms,
        warnings: list[str],
        logs: dict[str, Log],
        notes: list[str],
    ) -> None:
        self._model, self.relations, self.logs, self._notes = model, relations, logs, notes
        self.has_model = not relations.alone
        self.false_alarms, self.warnings = risk, list[str]()
        if self.has_model:
            self.false_alarms = FalseAlarms.of_any([self.fitted.bounds.false_alarms, risk])
            self.warnings = list(self.fitted.warnings)
        elif (rows := sum(len(log.outputs) for log in logs.values())) < 8 * relations.count:
            self.warnings = [f"{rows:,} rows are few for so many signals, so the bounds are wide."]
        self.warnings += warnings

    @functools.cached_property
    def fitted(self) -> Fitted:
        """The model, and what is known of its quality."""
        return self._model()

    @property
    def plant(self) -> Plant:
        return self.fitted.plant

    @functools.cached_property
    def explained(self) -> dict[str, np.ndarray]:
        return {kind: self.fitted.explained(kind) for kind in ("one_step", "free_run")}

    def _model_lines(self) -> list[str]:
        fitted, logs, lines = self.fitted, self.logs, []
        first = next(iter(logs.values()))
        for index, (name, structure) in enumerate(zip(first.output_names, fitted.structures)):
            delays = [
                f"{counted(steps, 'step')} from {source}"
                for source, steps in zip(first.input_names, structure.delays)
                if steps
            ]
            dead_time = f", with a dead time of {' and '.join(delays)}" if delays else ""
            shares = f"{self.explained['one_step'][index]:.0%} of the variance one step ahead"
            if first.input_names:
                shares += f", and {self.explained['free_run'][index]:.0%} from the inputs alone"
            lengths = ", ".join(map(str, fitted.bounds.lengths))
            lines += [
                f"{name}: a model of order {structure.order}{dead_time}.",
                f"  On rows that it had not seen, it explains {shares}.",
                f"  Bounds on its error, averaged over {lengths} steps: "
                f"{', '.join(f'{r:g}' for r in fitted.bounds.radius[:, index])}.",
            ]
        largest = rows_in_words(logs, fitted.bounds.setters)
        lines.append(f"The largest errors, which decide the bounds, are at {largest}.")
        if fitted.outliers:
            lines.append(f"Set aside as outliers: {rows_in_words(logs, fitted.outliers)}.")
        return lines

    def _relation_lines(self) -> list[str]:
        relations, names = self.relations, np.array(next(iter(self.logs.values())).signal_names)
        if self.has_model:
            return ["The study also has relations, which predict each signal from the others."]
        lines = [
            f"The study has no model. Its relations predict each of {relations.count:,} signals "
            "from its past and from the others."
        ]
        if constant := ", ".join(names[np.ptp(relations.ranges, axis=0) == 0]):
            lines.append(f"These were constant, so any change is a fault: {constant}.")
        if drifting := ", ".join(names[relations.by_change]):
            lines.append(f"These drift slowly, so only their changes are watched: {drifting}.")
        return lines

    def lines(self) -> list[str]:
        """The report."""
        logs, rows = self.logs, sum(len(log.outputs) for log in self.logs.values())
        lines = [f"Fitted to {rows:,} rows of {', '.join(logs)}."]
        lines += self._model_lines() if self.has_model else []
        lines += [*self._relation_lines(), *self._notes]
        remarks = dict.fromkeys(remark for log in logs.values() for remark in log.remarks)
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return [*lines, *self.false_alarms.lines(), *remarks, *warnings]

    def __repr__(self) -> str:
        return "\n".join(self.lines())
