"""Nonlinear plants against their linearisations. Name sections to run."""

import dataclasses
import functools
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import mishaps, publish, publish_figure
from timing import seconds

import zonojax as zj

box = zj.Zonotope.box
AREAS, OUTLETS = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
PUMPS = np.array([[0.7 * 3.33, 0], [0, 0.6 * 3.35], [0, 0.4 * 3.35], [0.3 * 3.33, 0]])
PIPES = np.eye(4, k=2) - np.eye(4)
REST = np.array([12.263, 12.783, 1.634, 1.409])
PATTERN = np.repeat([[0, 0], [-1, -1], [-1, -0.5], [0.5, -1], [0.5, 0.5], [-1, 0.5]], 200, axis=0)
DISTURBANCE, NOISE, MARGIN, ONSET, WATCH = 0.002, 0.025, 0.25, 600, 200


def tanks_next(x: Any, u: Any, outlets: Any = OUTLETS) -> Any:
    return x + ((outlets * (2 * 981 * x) ** 0.5) @ PIPES.T + u @ PUMPS.T) / AREAS


def tank_outputs(inputs: np.ndarray, faults: np.ndarray, seed: int) -> np.ndarray:
    """A log for each row of faults: a pump's loss, a leak and a bias. All have the same noise."""
    random, x, outputs = np.random.default_rng(seed), np.tile(REST, (len(faults), 1)), []
    for row, u in enumerate(inputs):
        pump, leak, bias = (row >= ONSET) * faults.T[:, :, None] * np.eye(4)[0]
        outputs.append((x / 2 + bias)[:, :2] + random.uniform(-NOISE, NOISE, 2))
        x = tanks_next(x, u * (1 - pump[:, :2]), OUTLETS * (1 + leak))
        x += random.uniform(-DISTURBANCE, DISTURBANCE, 4)
    return np.stack(outputs, axis=1)


def linearised(plant: zj.Plant, u: Any, y: Any) -> zj.Plant:
    """The plant's own linearisation about the centre of its initial set."""
    bounds = {name: getattr(plant, name) for name in ("disturbance", "noise", "inputs")}
    around = {"operating_input": u, "operating_output": y}
    start = zj.Zonotope(0 * plant.initial_set.center, plant.initial_set.generators)
    return zj.Plant(plant.A, plant.B, plant.C, initial_set=start, **bounds, **around)


@eqx.filter_jit
@functools.partial(eqx.filter_vmap, in_axes=(None, None, None, 0))
def alarms(model: zj.Model, start: zj.Zonotope, inputs: Any, outputs: Any) -> Any:
    """For each log, whether each row after the first lies outside the Kalman filter's hull."""
    observer = zj.Predictor()

    def step(state: zj.ObserverState, rows: tuple) -> tuple:
        update = observer.step(state, *(zj.Instant(model, *row) for row in rows))
        return update.state, (jnp.abs(update.residual.center) > update.residual.radius).any()

    first = observer.init(start, zj.Instant(model, inputs[0], outputs[0]), 100)
    return jax.lax.scan(step, first, ((inputs[:-1], outputs[:-1]), (inputs[1:], outputs[1:])))[1]


def least_faults(plant: zj.Plant, inputs: np.ndarray, seed: int) -> np.ndarray:
    """Of each kind, to 5%."""
    sizes = np.geomspace(0.01, 0.6, 84)
    outputs = tank_outputs(inputs, np.kron(np.eye(3), sizes[:, None]), seed)
    raised = np.asarray(alarms(zj.Model.of(plant), plant.initial_set, inputs, outputs))
    if raised[:, : ONSET - 1].any():
        raise RuntimeError("a false alarm")
    return np.where(raised.any(axis=1).reshape(3, -1), sizes, np.inf).min(axis=1)


def faults() -> None:
    exact = zj.nonlinear_plant(
        next=tanks_next,
        outputs=lambda x, u: x[:2] / 2,
        initial_set=box([0.5] * 4, REST),
        disturbance=(1 + MARGIN) * DISTURBANCE,
        noise=(1 + MARGIN) * NOISE,
        operating_input=[3, 3],
    )
    rows = []
    for swing in (1.5, 0.1):
        inputs, linear = 3 + swing * PATTERN, linearised(exact, [3, 3], REST[:2] / 2)
        (healthy,) = tank_outputs(inputs, np.zeros((1, 3)), seed=100)
        study = zj.Study(linear, [zj.Mode("healthy")])
        bounds = zj.calibrate(study, inputs=inputs, outputs=healthy, margin=MARGIN)
        linear = dataclasses.replace(linear, disturbance=bounds.disturbance, noise=bounds.noise)
        levels = 2 * healthy[:, 0]
        for name, plant in ("linear", linear), ("nonlinear", exact):
            found = [least_faults(plant, inputs[: ONSET + WATCH], seed) for seed in range(10)]
            pump, leak, bias = np.median(found, axis=0)
            rows.append(
                {
                    "Level of tank 1": f"{levels.min():.1f} to {levels.max():.1f} cm",
                    "Model": name,
                    "Loss of pump 1": f"{pump:.1%}",
                    "Leak, as a share of outlet 1": f"{leak:.1%}",
                    "Bias of sensor 1": f"{bias:.3f} V",
                }
            )
    publish("nonlinear-faults", rows)


def pendulums(x: Any, u: Any) -> Any:
    """Three coupled pendulums with drag: six states and over 60 scalar operations."""
    angles, speeds = x[:3], x[3:]
    pull = jnp.sin(jnp.roll(angles, 1) - angles) + jnp.tanh(jnp.roll(speeds, 1) - speeds)
    drag = speeds * (1 + 0.2 * jnp.abs(speeds)) * (2 + jnp.cos(angles))
    push = u * jnp.exp(-(angles**2))
    return jnp.r_[
        angles + 0.1 * speeds, speeds + 0.1 * (0.3 * pull + push - jnp.sin(angles) - drag)
    ]


def compile_and_trial_times(study: zj.Study, trials: int = 1024) -> tuple[float, float]:
    """The seconds that a first run spends on compiling, and the milliseconds for each trial."""
    run = functools.partial(zj.run, study, methods=["kalman"], progress=False)
    jax.clear_caches()
    first, again = (seconds(lambda: run(trials=64)) for _ in range(2))
    run(trials=trials)
    return first - again, 1e3 * seconds(lambda: run(trials=trials)) / trials


def cost() -> None:
    bounds = {"initial_set": box([0.05] * 6), "disturbance": 0.002, "noise": 0.01}
    swinging = zj.nonlinear_plant(
        next=pendulums, outputs=lambda x, u: x[:3], inputs=box([1] * 3), **bounds
    )
    tanks, rows = zj.load_study("nonlinear-tanks").plant_at(0), []
    zj.run("four-tank", trials=1, progress=False)  # Pays for what only the first run costs.
    for label, plant, u, y, applied in (
        ("Three pendulums, 6 states", swinging, [0] * 3, [0] * 3, [0.3] * 3),
        ("The four tanks, in continuous time", tanks, [3, 3], REST[:2] / 2, [3.5, 2.5]),
    ):
        # A fault too small to end a trial. Its late onset keeps linear trials from sharing sets.
        modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.9999] * len(u))]
        settings: dict = {"steps": 30, "onset": 5, "inputs": applied, "max_generators": 100}
        studies = [zj.Study(own, modes, **settings) for own in (linearised(plant, u, y), plant)]
        # Taking turns spreads the machine's drift evenly over the two.
        times = np.min([list(map(compile_and_trial_times, studies)) for _ in range(3)], axis=0)
        cells = [
            f"{linear:.2g} and {curved:.2g} {unit}: {curved / linear:.1f}×"
            for linear, curved, unit in zip(*times, ("s", "ms"))
        ]
        rows.append({"Plant": label, "Compiling": cells[0], "A trial of 30 steps": cells[1]})
    publish("nonlinear-cost", rows)


def soundness() -> None:
    rows = []
    for precision in ("float64", "float32"):
        results = zj.run("nonlinear-tanks", sampling="vertex", trials=25_000, precision=precision)
        row = {"Precision": precision, "Trials": f"{results.counts['trials'].sum():,}"}
        for name in results.outline.methods:
            row[f"`{name}`"] = f"{results.rate(name):.4f}; {mishaps(results, name)}"
        rows.append(row)
    publish("nonlinear-soundness", rows)


def figure() -> None:
    trial = zj.replay("nonlinear-tanks", "window")
    publish_figure("window-bounds", zj.plot.state_bounds(trial, window=True))


SECTIONS = {section.__name__: section for section in (faults, cost, soundness, figure)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
