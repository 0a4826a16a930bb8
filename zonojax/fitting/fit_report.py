"""What a fit has found, in words."""

from zonojax.fitting.fit import Fitted
from zonojax.logs.log import Log, rows_in_words
from zonojax.study.study import Study


class Fit:
    """A study fitted to healthy logs. Print it for the report.

    Attributes:
        study, text: the `Study`, and its file's text.
        plant: its plant.
        explained: by output, the share of the held-out rows' variance that the model explains,
            "one_step" ahead and in a "free_run" on the inputs alone.
        false_alarms: the rates a row to expect, for `light_tails` and for `any_tails`.
        warnings: what is wrong with the data.
    """

    study: Study
    text: str

    def __init__(self, fitted: Fitted, logs: dict[str, Log]) -> None:
        self.fitted, self.logs, self.plant = fitted, logs, fitted.plant
        self.false_alarms, self.warnings = fitted.bounds.false_alarms, fitted.warnings
        self.explained = {kind: fitted.explained(kind) for kind in ("one_step", "free_run")}

    def lines(self) -> list[str]:
        """The report."""
        fitted, logs = self.fitted, self.logs
        first, rows = next(iter(logs.values())), sum(len(log.outputs) for log in logs.values())
        lines = [f"Fitted to {rows:,} rows of {', '.join(logs)}."]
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
        remarks = dict.fromkeys(remark for log in logs.values() for remark in log.remarks)
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return [*lines, *self.false_alarms.lines(), *remarks, *warnings]

    def __repr__(self) -> str:
        return "\n".join(self.lines())
