"""Timed workloads, each for a process of its own. They run on any release, by the public API."""

import functools
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import seconds

import zonojax as zj

box = zj.Zonotope.box


def study(name: str, methods: str, trials: int, sampling: str = "uniform") -> dict[str, Any]:
    """A study's seconds to compile and to run."""
    return _timed(
        zj.load_study(name).replace(methods=methods.split(","), sampling=sampling), trials, 2
    )


def processor_time(name: str, method: str, trials: int) -> dict[str, Any]:
    """A study's seconds of CPU time to compile and to run, which other processes hardly change."""
    loaded = zj.load_study(name).replace(methods=[method])

    def spent(count: int) -> tuple[float, float]:
        started = time.process_time()
        results = zj.run(loaded, trials=count, progress=False)
        return time.process_time() - started, results.rate(method)

    first, again = (spent(1)[0] for _ in range(2))
    run, rate = min(spent(trials) for _ in range(2))
    return {"compile": first - again, "run": run, "rate": rate}


def small_faults(steps: int, method: str, trials: int, sampling: str) -> dict[str, Any]:
    """The four tanks with 6% faults."""
    grid = {"f1": [0.94], "f2": [0.94]}
    changes = {"steps": steps, "methods": [method], "grid": grid, "sampling": sampling}
    return _timed(zj.load_study("four-tank").replace(**changes), trials, 2)


def monitor() -> dict[str, Any]:
    """The milliseconds of `Monitor.update` on the motor: usually, after its alarm, and at worst."""
    motor = zj.load_study("motor")
    log = zj.diagnose(motor, next(Path(zj.__file__).parent.rglob("motor.csv"))).log
    rounds = []
    for _ in range(5):
        watching = zj.Monitor(motor.plant_at(0), motor.modes_at(0))
        samples = zip(log.outputs, log.inputs)
        rounds.append([seconds(functools.partial(watching.update, *row)) for row in samples])
    times, alarm = 1e3 * np.min(rounds, axis=0), watching.verdict.alarm_row
    return {"run": times[2:alarm].mean(), "after": times[alarm:].mean(), "worst": times[2:].max()}


def _timed(study: zj.Study, trials: int, repeats: int = 1) -> dict[str, Any]:
    def run() -> None:
        found.append(zj.run(study, trials=trials, progress=False))

    found: list[Any] = []
    first, again = seconds(run), seconds(run, repeats)
    rates = [found[0].rate(method) for method in study.methods]
    steps = int(found[0].trials().step.sum())
    return {"compile": first - again, "run": again, "rates": rates, "steps": steps}


def random_study(steps: int, generators: int | None, modes: int, states: int) -> zj.Study:
    """A random plant whose faults are too small to end a trial."""
    random = np.random.default_rng(0)
    A, outputs = 0.9 * np.linalg.qr(random.normal(size=(states, states)))[0], states // 2
    sets = {
        "disturbance": box([0.05] * states),
        "noise": box([0.05] * outputs),
        "initial_set": box([0.1] * states),
        "inputs": box([1, 1]),
    }
    plant = zj.Plant(
        A, random.normal(size=(states, 2)), random.normal(size=(outputs, states)), **sets
    )
    faults = [
        zj.Mode(f"mode-{i}", actuator_gain=zj.Interval([1 - i / 5000, 1], [0.001, 0]))
        for i in range(modes)
    ]
    return zj.Study(
        plant, faults, steps=steps, trials=1, max_generators=generators, inject=["mode-1"]
    )


def synthetic(
    trials: int, steps: int, generators: int | None, modes: int, states: int, method: str = "aafd"
) -> dict[str, Any]:
    """A method on such a plant."""
    return _timed(
        random_study(steps, generators, modes, states).replace(methods=[method]), trials, 2
    )


def gauge(programmes: str) -> dict[str, Any]:
    """The seconds for each of the programmes in a file, with checked bounds, on one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    with np.load(programmes) as arrays:
        data = jax.device_put((arrays["G"], arrays["r"]))
    lower = jax.vmap(lambda G, r: zj.gauge_bounds(G, r, tolerance=1e-6).lower)
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
    times = []
    # Each release gets the compiler options that suit it best.
    for count in (1, 2):
        solve = jax.jit(lower, compiler_options=dict(list(options.items())[:count]))
        times.append(seconds(lambda solve=solve: solve(*data).block_until_ready(), 12))
    return {"run": min(times) / len(data[0])}


if __name__ == "__main__":
    name, arguments = json.loads(sys.argv[1])
    workloads = study, processor_time, small_faults, monitor, synthetic, gauge
    print(json.dumps({own.__name__: own for own in workloads}[name](*arguments)))
