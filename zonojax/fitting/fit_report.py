"""What a fit has found, in words."""

import functools
from collections.abc import Callable

import numpy as np

from zonojax.fitting.fit import Fitted
from zonojax.fitting.margins import FalseAlarms
from zonojax.logs.log import Log, rows_in_words
from zonojax.relations.relations import Relations
from zonojax.study.study import Study
from zonojax.systems.plant import Plant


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
            delays = [f"{d} from {u}" for u, d in zip(first.input_names, structure.delays) if d]
            dead_time = f", dead steps {' and '.join(delays)}" if delays else ""
            shares = f"{self.explained['one_step'][index]:.0%} one step ahead"
            if first.input_names:
                shares += f", {self.explained['free_run'][index]:.0%} from the inputs alone"
            lines += [
                f"{name}: order {structure.order}{dead_time}.",
                f"  Held-out variance explained: {shares}.",
                f"  Bounds on the error's mean over {', '.join(map(str, fitted.bounds.lengths))} "
                f"steps: {', '.join(f'{r:g}' for r in fitted.bounds.radius[:, index])}.",
            ]
        lines.append(f"The bounds are set at {rows_in_words(logs, fitted.bounds.setters)}.")
        if fitted.outliers:
            lines.append(f"Set aside as outliers: {rows_in_words(logs, fitted.outliers)}.")
        return lines

    def _relation_lines(self) -> list[str]:
        relations, names = self.relations, np.array(next(iter(self.logs.values())).signal_names)
        if self.has_model:
            return ["Relations between the signals stand beside the model."]
        lines = [f"Relations between {relations.count:,} signals stand in place of a model."]
        for chosen, what in (
            (np.ptp(relations.ranges, axis=0) == 0, "Constant, so any change is a fault"),
            (relations.by_change, "Wandering, so only their changes are watched"),
        ):
            lines += [f"{what}: {', '.join(names[chosen])}."] if chosen.any() else []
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
