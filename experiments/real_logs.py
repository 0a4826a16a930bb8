"""`fit` and `diagnose` on public logs. Name the data's folder."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from common import publish

import zonojax as zj


def first_fault(study: zj.Study, log: Any) -> Any:
    return next((event for event in zj.diagnose(study, log).events if event.kind == "fault"), None)


def scaled(log: pandas.DataFrame, column: str, factor: float, row: int) -> pandas.DataFrame:
    return log.assign(**{column: log[column] * np.where(np.arange(len(log)) >= row, factor, 1)})


def smallest(study: zj.Study, log: pandas.DataFrame, column: str, is_input: bool) -> str:
    """The largest gain that is found from the middle of the log on. A weak actuator is played by
    logging a larger command than was applied."""
    row, found = len(log) // 2, "none"
    for gain in (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98):
        event = first_fault(study, scaled(log, column, 1 / gain if is_input else gain, row))
        if event is None:
            break
        found = f"{gain}, after {event.row - row} rows" if event.row > row else f"{gain}, at once"
    return found


def others(folder: Path) -> None:
    valve = pandas.read_csv(folder / "damadics/one-hour.csv")
    tanks = pandas.read_csv(folder / "cascaded-tanks/dataBenchmark.csv")
    tanks = [tanks[[f"u{run}", f"y{run}"]].set_axis(["u", "y"], axis=1) for run in ("Est", "Val")]
    runs = {path.stem: pandas.read_csv(path) for path in sorted(folder.glob("tclab/*.csv"))}
    cases = [
        ("Valve, second half", valve[:1800], valve[1800:], "CV", ["X", "F"], "time"),
        ("Tanks, second run", *tanks, "u", ["y"], None),
    ]
    for name, log in runs.items():
        rest = [other for other in runs.values() if other is not log]
        cases.append((f"Heater, {name}", rest, log, "Q1", ["T1", "T2"], "Time"))
    rows = []
    for label, training, log, input, outputs, time in cases:
        study = zj.fit(training, inputs=input, outputs=outputs, time=time).study
        diagnosis = zj.diagnose(study, log)
        kinds = [event.kind for event in diagnosis.events]
        rows.append(
            {
                "Healthy log": label,
                "Faults / outliers": f"{kinds.count('fault')} / {kinds.count('outlier')}",
                "Margin": f"{diagnosis.margin:.2f}",
                "Sensor gain found": smallest(study, log, outputs[0], False),
                "Actuator gain found": smallest(study, log, input, True),
            }
        )
    publish("real-logs", rows)


if __name__ == "__main__":
    others(Path(sys.argv[1]))
