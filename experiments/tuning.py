"""How much gradient descent improves on its start, judged on another seed."""

import sys
import time

import numpy as np
from common import ROOT, mishaps, publish

import zonojax as zj
from zonojax.studies.trials.results import Results

PUMPS = ROOT / "tests/samples/three-pumps.toml"
CASES = [
    ("four-tank", "exclusion-radius", {"parts": ["gain"]}),
    ("four-tank", "exclusion-radius", {"parts": ["inputs", "gains"]}),
    ("four-tank", "exclusion-radius", {"parts": ["inputs", "gains", "directions"]}),
    ("four-tank", "window", {"directions": 8}),
    ("four-tank", "window", {}),
    ("four-tank", "window", {"aim": "early"}),
    (PUMPS, "window", {"parts": ["inputs"]}),
    (PUMPS, "exclusion-radius", {"parts": ["inputs", "gains"]}),
]


def rate_and_step(results: Results, name: str) -> str:
    by_step = results.by_step[results.outline.methods.index(name)].sum(axis=0)
    return f"{results.rate(name):.3f} ({np.average(range(len(by_step)), weights=by_step):.1f})"


def flags(options: dict) -> str:
    words = [f"--{key} {','.join(v) if key == 'parts' else v}" for key, v in options.items()]
    return f"`{' '.join(words)}`" if words else "none"


def isolation() -> None:
    rows = []
    for study, rival, options in CASES:
        tuned = zj.tune(study, progress=False, **options)
        methods = {"kalman": "kalman", "start": tuned.start, "tuned": tuned.method, rival: rival}
        trials = 1000 if study == PUMPS else 200
        results = zj.run(study, methods=methods, seed=1, trials=trials, progress=False)
        print(options, results, f"skipped: {tuned.skipped}", sep="\n", flush=True)
        rows.append(
            {
                "Study": getattr(study, "stem", study),
                "Flags": flags(options),
                **{name.title(): rate_and_step(results, name) for name in list(methods)[:3]},
                "For comparison": f"`{rival}` {rate_and_step(results, rival)}",
                "Wrong / failed": mishaps(results, "tuned"),
            }
        )
    publish("tuning", rows)


def detection() -> None:
    study = zj.load_study("four-tank-detection")
    tuned = zj.tune(study, aim="detection", progress=False)
    results = zj.run(study, methods={"kalman": "kalman", "tuned": tuned.method}, seed=1)
    sizes = [cell["size"] for cell in study.cells]
    rows = [
        {"Fault": name, "Method": method}
        | dict(zip(map(str, sizes), results.counts["detected"][index, injected]))
        for injected, name in list(enumerate(study.injected))[1:]
        for index, method in enumerate(results.outline.methods)
    ]
    publish("tuned-detection", rows)


def quadrotor() -> None:
    started = time.perf_counter()
    tuned = zj.tune("quadrotor", progress=False)
    minutes = (time.perf_counter() - started) / 60
    methods = {
        "`random`": "random",
        "the start, the best of 12 sequences": tuned.start,
        f"tuned, in {minutes:.1f} minutes": tuned.method,
        "`probing`": "probing",
        "the default, which looks ahead": "window",
    }
    results = zj.run("quadrotor", methods=methods, seed=1, trials=100, progress=False)
    rows = [
        {"Inputs": name, "Isolated (mean step)": rate_and_step(results, name)}
        | {"Wrong / failed": mishaps(results, name)}
        for name in methods
    ]
    publish("tuned-quadrotor", rows)


SECTIONS = {section.__name__: section for section in (isolation, detection, quadrotor)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
