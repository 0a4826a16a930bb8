"""Relations on public benchmarks, beside three rivals. Name the data's folder, then sections."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import baselines
import benchmark_logs as logs
import numpy as np
import pandas
from common import publish, publish_figure
from timing import child

import zonojax as zj

BENCHMARKS = {
    "Tennessee Eastman, 11 faults": logs.tennessee_eastman,
    "SKAB, 8 sensors, 17 faults": logs.skab,
    "SKAB's flow alone, 10 faults": logs.skab_flow,
    "BATADAL, 7 faults": logs.batadal,
    "Cranfield, 9 faults": logs.cranfield,
}


def ours(case: logs.Case) -> Callable:
    study = zj.fit(case.healthy, inputs=case.inputs).study

    def flags(log: pandas.DataFrame) -> np.ndarray:
        found = np.zeros(len(log), bool)
        for event in zj.diagnose(study, log).events:
            found[event.row :] = event.kind == "fault"
        return found

    return flags


def _rival(build: Callable) -> Callable:
    def detector(case: logs.Case) -> Callable:
        # BATADAL's healthy year has more digits than its attacks, for which no rival allows.
        digits = 2 if "S_V2" in case.inputs else 12
        flags = build([log.round(digits).to_numpy() for log in case.healthy])
        return lambda log: flags(log.to_numpy())

    return detector


def benchmarks(folder: Path) -> None:
    rivals = {"PCA": baselines.pca, "CVA": baselines.cva, "CUSUM": baselines.cusum}
    detectors, rows = {"zonojax": ours} | {name: _rival(one) for name, one in rivals.items()}, []
    for title, load in BENCHMARKS.items():
        cases = list(load(folder))
        scores = {name: logs.score(cases, detector) for name, detector in detectors.items()}
        cells = {
            name: "{found} / {false} / {missed:.0%}".format(**own) for name, own in scores.items()
        }
        rows.append({"Benchmark": title} | cells)
    publish("whole-plants", rows)


def naming(folder: Path) -> None:
    (case,), rows = logs.tennessee_eastman(folder), []
    study, healthy = zj.fit(case.healthy, inputs=case.inputs).study, case.healthy[0]
    for size in 3, 6:
        suspects = {}
        for name in healthy.columns[:41]:
            log = case.runs[0].log[:500].copy()
            log.loc[300:, name] += size * healthy[name].std()
            for event in [e for e in zj.diagnose(study, log).events if e.kind == "fault"][:1]:
                suspects[name] = event.suspects
        rows.append(
            {
                "Bias, in standard deviations": size,
                "Found": len(suspects),
                "Among the suspects": sum(name in own for name, own in suspects.items()),
                "The only suspect": sum(own == (name,) for name, own in suspects.items()),
            }
        )
    publish("naming", rows)
    publish_figure("whole-plant", zj.plot.diagnosis(zj.diagnose(study, case.runs[6].log)))


def cost(_data: Path) -> None:
    rows, random = [], np.random.default_rng(0)
    for signals, count in (52, 1000), (500, 5000), (50, 100_000), (50, 1_000_000):
        row, mixing = {"Signals": signals, "Rows": f"{count:,}"}, random.normal(size=(5, signals))
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "log.csv").open("w") as file:
                file.write(",".join(f"s{index}" for index in range(signals)) + "\n")
                for _ in range(count // 1000):
                    values = random.normal(size=(1000, 5)) @ mixing + random.normal(
                        0, 0.1, (1000, signals)
                    )
                    np.savetxt(file, values, "%.3f", ",")
            for words in ("fit", "log.csv", "--out", "s.toml"), ("diagnose", "s.toml", "log.csv"):
                seconds, megabytes, _ = child("-m", "zonojax", *words, folder=folder)
                row[f"`{words[0]}`"] = f"{seconds:.1f} s, {megabytes:,.0f} MB"
        rows.append(row)
    publish("whole-plant-cost", rows)


SECTIONS = {section.__name__: section for section in (benchmarks, naming, cost)}

if __name__ == "__main__":
    for name in sys.argv[2:] or SECTIONS:
        SECTIONS[name](Path(sys.argv[1]))
