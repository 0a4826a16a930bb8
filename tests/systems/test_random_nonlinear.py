"""The guarantee on nonlinear plants, end to end, against a simulator of its own.

For N logs of each structure, of which each random plant gives ten:
    PYTHONPATH=tests python tests/systems/test_random_nonlinear.py N [PLANT...]
"""

import functools
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from nonlinear_simulator import ACTUATOR, MODES, SENSOR, SIGNAL, STRUCTURES, NonlinearPlant

import zonojax as zj


def slider(x, u, p):
    return [x[1], u[0] - 2 * x[0] - 0.5 * x[1] - p["k"] * jnp.sign(x[1])]


def table(at, x, y):
    return jnp.interp(at, np.array(x), np.array(y))


def tanks(x, u, p):
    pumped = table(u[0] - 0.2 * x[0], [-0.2, 0.1, 0.4, 0.7], [0.08, 0.1, 0.3, 0.36])
    spilt, roots = 0.8 * jnp.maximum(x[0] - 0.9, 0) ** 1.5, jnp.where(x > 0, jnp.sqrt(x), 0)
    return [pumped - p["k"] * roots[0] - spilt, spilt + 0.01 - 0.15 * roots[1] - 0.1 * x[1]]


def pendulum(x, u, p):
    drag = (0.5 + 0.05 * jnp.abs(x[1])) * x[1]
    return [x[1], jnp.clip(u[0] - 0.3 * x[1], -4, 4) - p["k"] * jnp.sin(x[0]) - drag]


def reactor(x, u, p):
    growth = p["k"] * x[0] * x[1] / (0.5 + x[1])
    return [growth - u[0] * x[0], u[0] * (3 - x[1]) - 2 * growth + 0.1, 15 * (x[1] - x[2])]


def relay(x, u, p):
    root, heat = jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0), jnp.where(x[1] < 0.1, 0.2, -0.1)
    steep = jnp.tanh(2 * x[0]) ** 67
    return [p["k"] * x[0] + 0.5 * u[0] + heat, 0.5 * x[1] + 0.4 * root - 0.3 * steep]


def orifices(x, u, p):
    def flow(c, drop):
        return c * jnp.sign(drop) * jnp.sqrt(jnp.abs(drop))

    first, second = flow(p.get("c0", 0.0144), x[0] - x[1]), flow(p.get("c1", 0.0131), x[1] - x[2])
    return [u[0] - first, first - second, 2e-3 + second - flow(p["k"], x[2])]


def drain(x, u, p):
    first, second = p["k"] * jnp.sqrt(x[0]), 0.25 * jnp.sqrt(x[1])
    return [jnp.maximum(u[0], 0) + 0.021 - first, first - second + 0.021]


MODELS = {
    "orifices": (orifices, lambda x, u, p: x[1:2]),
    "steadyorifices": (orifices, lambda x, u, p: x[1:2]),
    "drain": (drain, lambda x, u, p: jnp.sqrt(x[1:])),
    "slider": (slider, lambda x, u, p: x[:1]),
    "tanks": (tanks, lambda x, u, p: [x[0], table(x[1], [0, 0.2, 0.6], [0, 0.4, 0.8])]),
    "pendulum": (pendulum, lambda x, u, p: [jnp.arctan2(jnp.sin(x[0]), 0.5 + jnp.cos(x[0])), x[1]]),
    "reactor": (reactor, lambda x, u, p: [x[0], x[2]]),
    "relay": (relay, lambda x, u, p: [x[0], jnp.where(x[1] > 0.5, jnp.log(x[1]), x[1] - 1)]),
}


def between(ends, size=1):
    """An interval on the first entry. The others are 1."""
    first = np.arange(size) == 0
    return zj.Interval(np.where(first, np.mean(ends), 1), first * np.ptp(ends) / 2)


def study_of(name, true):
    own, (dynamics, outputs) = true.structure, MODELS[name]
    tolerances = {f"c{i}": zj.Interval([c], [r]) for i, (c, r) in enumerate(own.tolerances)}
    plant = zj.nonlinear_plant(
        **{"rates" if true.step else "next": dynamics},
        outputs=outputs,
        sample_time=true.step,
        parameters={"k": np.mean(own.healthy)} | tolerances,
        steady=bool(tolerances),
        domain=own.domain,
        operating_input=[np.mean(own.inputs)],
        initial_set=box(true.x0, own.start),
        disturbance=box(true.w),
        noise=box(true.v),
    )
    mode = functools.partial(zj.Mode, parameters={"k": between(own.healthy)})
    signal = zj.Signal(box([np.ptp(SIGNAL) / 2], [np.mean(SIGNAL)]), np.c_[list(own.push)])
    modes = [
        mode("healthy"),
        mode("parameter", parameters={"k": between(own.faulty)}),
        mode("signal", fault=signal),
        mode("actuator", actuator_gain=between(ACTUATOR)),
        mode("sensor", sensor_gain=between(SENSOR, len(true.v))),
    ]
    # One size of sets lets all plants of a structure share their compiled code.
    log = {"time": "t", "sample_time": true.step or 1}
    return zj.Study(plant, modes, log=log, max_generators=400)


def live_verdict(study, log):
    monitor = zj.Monitor(study.plant_at(0), study.modes_at(0), max_generators=400)
    outputs = np.transpose([log[name] for name in log if name[0] == "y"])
    return [monitor.update(*sample) for sample in zip(outputs, log["u1"])][-1]


def outcomes(true, study, mode, live=False):
    """What the plant's next random log comes to."""
    log, first_faulty = true.simulate(mode)
    live = live and np.allclose(np.diff(log["t"]), true.step or 1)
    found = live_verdict(study, log) if live else zj.diagnose(study, log)
    alarmed, kept = found.alarm_row is not None, {*found.consistent, *found.unseen}
    return {
        "runs": True,
        "excluded": mode not in kept,
        "false alarms": alarmed and (mode == "healthy" or found.alarm_row < first_faulty),
        "broke down": mode in found.unsure or "healthy" in found.unsure,
        "faults": mode != "healthy",
        "found": alarmed,
        "isolated": alarmed and kept == {mode},
    }


def tally(name, seeds, live=lambda seed: False, logs_a_plant=1):
    """The counts over these logs, and the seeds of those that broke the guarantee."""
    counts, wrong = Counter(), []
    for seed in seeds:
        if seed % logs_a_plant == 0:
            true = NonlinearPlant(name, seed)
            study = study_of(name, true)
        found = outcomes(true, study, MODES[seed % len(MODES)], live(seed))
        counts.update({key: int(value) for key, value in found.items()})
        wrong += [seed] * bool(found["excluded"] or found["false alarms"])
    return counts, wrong


def check(name, runs, **how):
    counts, wrong = tally(name, range(runs), **how)
    assert wrong == []
    assert counts["broke down"] <= 0.1 * runs and counts["found"] >= 0.5 * counts["faults"]


def test_the_true_mode_stays_and_faults_are_found():
    check("relay", 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.usefixtures("as_users_compile")
def test_every_structure(name):
    check(name, 10, live=lambda seed: name == "slider" and seed % 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    failed = False
    for name in sys.argv[2:] or STRUCTURES:
        seeds = range(int(sys.argv[1]))
        counts, wrong = tally(name, seeds, lambda seed: seed % 16 == 7, logs_a_plant=10)
        print(f"{name}: {dict(counts)}; wrong seeds: {wrong}", flush=True)
        failed |= bool(wrong)
        jax.clear_caches()
    sys.exit(int(failed))
