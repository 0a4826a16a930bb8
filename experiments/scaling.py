"""How the cost grows with the window and with the plant. Name sections to run."""

import json
import sys
import time

import numpy as np
from common import ROOT, mishaps, publish
from timing import child, seconds
from workloads import small_faults

import zonojax as zj
from zonojax.maths.runtime.devices import usable_cores


def windows() -> None:
    rows = []
    for steps, methods in (10, ["window"]), (100, ["aafd", "window:10", "window:40", "window"]):
        for method in methods:
            found = small_faults(steps, method, 500, "uniform")
            cost = f"{1e6 * found['run'] / found['steps']:.1f}"
            rates = {"Isolated": f"{found['rates'][0]:.2f}", "µs for a step of a trial": cost}
            rows.append({"Steps": steps, "Method": f"`{method}`", **rates})
    publish("windows", rows)


def _flops_a_second() -> float:
    """Of all cores, on a large product of matrices."""
    square = np.ones((1500, 1500))
    return 2 * 1500**3 / seconds(lambda: square @ square, 5)


def sizes() -> None:
    rows, peak = [], _flops_a_second()
    for states, modes, trials in (
        (4, 3, 8192),
        (12, 7, 1024),
        (12, 25, 256),
        (40, 7, 128),
        (40, 25, 64),
    ):
        row = {"States": states, "Modes": modes}
        for method in "aafd", "window":
            job = json.dumps(["synthetic", [trials, 10, 10 * states, modes, states, method]])
            output = child(ROOT / "experiments" / "workloads.py", job)[2]
            each = json.loads(output)["run"] / (trials * 10 * modes)
            row[f"`{method}`, µs"] = f"{1e6 * each:.1f}"
            if method == "aafd":
                # The sets' products: (A - LC) H, C H twice, Y Hᵀ, and two Gram matrices.
                n, p = states, states // 2
                flops = 2 * 10 * n * (n * n + 3 * p * n + p * p)
                row["Times the arithmetic's limit"] = f"{each * peak / flops:.0f}"
        rows.append(row)
    print(f"The limit is {peak / 1e9:.0f} GFLOP/s on {usable_cores()} cores.")
    publish("growth", rows)


def generators() -> None:
    rows = []
    for count in (400, 200, 100):
        row = {"Generators": count}
        for method in "kalman", "window":
            study = zj.load_study("quadrotor").replace(methods=[method], max_generators=count)
            zj.run(study, trials=1, progress=False)
            started = time.process_time()
            results = zj.run(study, trials=50, progress=False)
            spent = time.process_time() - started
            steps = results.trials().step.sum() * len(study.modes_at(0))
            row[f"`{method}`: isolated"] = f"{results.rate(method):.3f}"
            row[f"`{method}`: µs"] = f"{1e6 * spent / steps:.0f}"
        rows.append(row)
    publish("quadrotor-generators", rows)


def soundness() -> None:
    rows = []
    for precision in ("float64", "float32"):
        settings = {"sampling": "vertex", "precision": precision, "trials": 6200}
        results = zj.run("four-tank", methods=["window"], progress=False, **settings)
        trials = f"{results.counts['trials'].sum():,}"
        rows.append(
            {"Precision": precision, "Trials": trials, "Wrong / failed": mishaps(results, "window")}
        )
    publish("window-soundness", rows)


SECTIONS = {section.__name__: section for section in (windows, sizes, generators, soundness)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
