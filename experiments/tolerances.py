"""What it is worth to know that tolerances are constant. Name sections to run."""

import dataclasses
import itertools
import re
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import ROOT, mishaps, publish
from scipy.optimize import linprog, minimize

import zonojax as zj

TRIALS = 1000
SEARCHED = 200


def studies() -> dict[str, zj.Study]:
    """The bundled spring, and the manual's heater."""
    page = (ROOT / "docs" / "tolerances.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "heater.toml"
        path.write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0], "utf-8")
        return {"Spring": zj.load_study("spring"), "Heater": zj.load_study(path)}


def timed(study: zj.Study, method: str) -> tuple[float, float]:
    """The share that is isolated, and the CPU time of a step once it is compiled."""
    times = []
    for _ in range(4):
        started = time.process_time()
        results = zj.run(study, methods=[method], trials=TRIALS, progress=False)
        times.append(time.process_time() - started)
    assert mishaps(results, method) == "0 / 0"
    return results.rate(method), min(times) / results.trials()["step"].sum()


def scale_needed(theta: np.ndarray, gain: float, inputs: np.ndarray, outputs: np.ndarray) -> float:
    """The least scale on the spring's bounds at which these parameters explain the outputs."""
    A = np.array([[1, 0.1], [-0.4 + 0.04 * theta[0], 0.9 + 0.02 * theta[1]]])
    state = np.c_[np.zeros(2), 0.01 * np.eye(2), np.zeros((2, len(inputs)))]
    rows = [state[0]]
    for step, u in enumerate(inputs):
        state = A @ state
        state[1, 0] += 0.1 * gain * u
        state[1, 3 + step] = 0.002
        rows.append(state[0])
    center, generators = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    equations = np.c_[generators, 0.005 * np.eye(len(rows)), center - outputs]
    count = equations.shape[1]
    bounds = [(-1, 1)] * (count - 1) + [(0, None)]
    return -1 / linprog(-np.eye(count)[-1], A_eq=equations, b_eq=0 * center, bounds=bounds).fun


def limit(study: zj.Study) -> float:
    """The share of the spring's trials in which no value of the tolerances saves another mode."""
    problem = study.scenarios[0].problem
    method = zj.Method(test=zj.WindowTest())
    options = zj.Options(exact_margins=False)
    injected = 1 + np.arange(SEARCHED) % 2

    def trial(key: jax.Array, mode: jax.Array) -> tuple:
        trace = zj.simulate(problem, method, key, mode, options=options)
        return trace.alive[-1], trace.inputs[:, 0], trace.outputs[:, 0]

    def is_saved(mode: int, *signals: np.ndarray) -> bool:
        given = [1, 0.95, 1.05][mode], *signals
        grid = itertools.product((-0.8, 0, 0.8), repeat=2)
        start = np.array(min(grid, key=lambda theta: scale_needed(theta, *given)))
        settings = {"initial_simplex": start + 0.2 * np.eye(3, 2), "xatol": 3e-3, "fatol": 3e-3}
        bounds = [(-1, 1)] * 2
        found = minimize(scale_needed, start, given, "Nelder-Mead", bounds=bounds, options=settings)
        return found.fun <= 1

    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(0), SEARCHED)
        trials = zip(injected, *jax.device_get(jax.jit(jax.vmap(trial))(keys, injected)))
    # What the window has excluded needs no search.
    lost = [
        any(is_saved(mode, *signals) for mode in np.flatnonzero(alive) if mode != true)
        for true, alive, *signals in trials
    ]
    return 1 - np.mean(lost)


def power() -> None:
    columns = {}
    for name, study in studies().items():
        free = study.replace(
            plant=dataclasses.replace(study.plant_at(0), steady=False),
            modes=[dataclasses.replace(mode, steady=False) for mode in study.modes_at(0)],
        )
        kalman = zj.run(study, methods=["kalman"], trials=TRIALS, progress=False).rate("kalman")
        plain, constant = timed(free, "window"), timed(study, "window")
        columns[name] = {
            "`kalman`": f"{kalman:.3f}",
            "`window`, without `steady`": f"{plain[0]:.3f}",
            "`window`": f"{constant[0]:.3f}",
            "its time for a step, against that without `steady`": f"{constant[1] / plain[1]:.1f}×",
            f"the limit, on {SEARCHED} trials": f"{limit(study):.2f}" if name == "Spring" else "",
        }
    first = f"{2 * TRIALS:,} trials"
    rows = [{first: row} | {k: own[row] for k, own in columns.items()} for row in columns["Spring"]]
    publish("tolerances", rows)


def corners() -> None:
    rows = []
    for precision, (name, study) in itertools.product(("float64", "float32"), studies().items()):
        short = study.replace(steps=16, onset=[0, 8], sampling="vertex", max_generators=30)
        trials = 400_000 if name == "Spring" else 100_000
        results = zj.run(short, methods=["window"], trials=trials, precision=precision)
        row = {"Plant": name, "Precision": precision, "Trials of 16 steps": f"{2 * trials:,}"}
        row["Isolated"] = f"{results.rate('window'):.3f}"
        rows.append(row | {"Wrong / failed": mishaps(results, "window")})
    publish("tolerance-corners", rows)


if __name__ == "__main__":
    for section in power, corners:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
