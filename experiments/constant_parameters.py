"""The state bounds of Pourasghar's chapter 7, on the plant (7.66) with the thesis's input."""

import dataclasses
import itertools
import sys

import numpy as np
from common import publish

import zonojax as zj
from zonojax.studies.trials.replay import Replay

STEPS, TRIALS = 200, 3
# The window's bounds take many linear programmes, so only these steps are compared.
COMPARED = np.arange(20, STEPS + 1, 20)
INPUTS = np.sin(np.linspace(0, 3 * np.pi, STEPS))[:, None]
GAIN = np.array([[0.3], [0.2], [0.8]])
PLANT = zj.load_study("three-state").plant_at(0)
FIXED = {"gain": "fixed", "matrix": GAIN}
OBSERVERS = {
    "`trajectory`": {"base": "trajectory", **FIXED},
    "`interval`": {"base": "interval", **FIXED},
    "either, with `tight = true`": {"base": "trajectory", "tight": True, **FIXED},
    "`kalman`": {"base": "kalman"},
}


def replayed(plant: zj.Plant, settings: dict, trial: int = 0) -> Replay:
    study = zj.Study(plant, steps=STEPS, inputs=INPUTS, stop="alarm", settings={"own": settings})
    return zj.replay(study, "own", trial=trial)


def hull(trial: Replay) -> np.ndarray:
    sets = trial.trace.estimates
    return np.array([sets.center - sets.radius, sets.center + sets.radius])[:, :, 0]


def widths(bounds: np.ndarray, trial: Replay) -> np.ndarray:
    """Each state's mean width, for bounds that must hold the trial's states."""
    (lower, upper), states = bounds[:, COMPARED], trial.trace.states[COMPARED]
    assert (lower <= states).all() and (states <= upper).all()
    return (upper - lower).mean(axis=0)


def of_the_window(trial: Replay) -> np.ndarray:
    alive = np.isin(np.arange(STEPS + 1), COMPARED)[:, None] & trial.trace.alive
    fewer = dataclasses.replace(trial, trace=trial.trace._replace(alive=alive))
    return fewer.window_bounds()[:, :, 0]


def over_the_corners(outputs: np.ndarray) -> np.ndarray:
    """(7.34) with θ at its 512 corners only, and exact in the noise and the initial state."""
    A, B, C, E, F = zj.Nominal.of(zj.Model.of(PLANT))
    signs = np.reshape(list(itertools.product([-1, 1], repeat=A.size)), (-1, *A.shape))
    closed = A + signs * PLANT.A.radius - GAIN @ C
    center = noise = np.zeros((len(closed), len(A)))
    power, bounds = (
        np.tile(np.eye(len(A)), (len(closed), 1, 1)),
        [PLANT.initial_set.interval_hull()],
    )
    for u, y in zip(INPUTS, outputs):
        center = np.einsum("vij,vj->vi", closed, center) + B @ u + GAIN @ y
        noise = noise + np.abs(power @ (E - GAIN @ F)).sum(axis=2)
        power = closed @ power
        radius = noise + np.abs(power @ PLANT.initial_set.generators).sum(axis=2)
        bounds.append([(center - radius).min(axis=0), (center + radius).max(axis=0)])
    return np.swapaxes(bounds, 0, 1)


def bounds() -> None:
    steady, found = dataclasses.replace(PLANT, steady=True), {}
    for index in range(TRIALS):
        own = {}
        for name, settings in OBSERVERS.items():
            trial = replayed(steady, settings, index)
            own[name] = widths(hull(trial), trial)
        corners = over_the_corners(trial.trace.outputs)
        own["(7.34) at the corners, which is no bound"] = np.ptp(corners, axis=0)[COMPARED].mean(0)
        trial = replayed(steady, {"base": "window"}, index)
        own["`window`"] = widths(of_the_window(trial), trial)
        print(f"trial {index} is done", flush=True)
        found = {name: found.get(name, 0) + width / TRIALS for name, width in own.items()}
    rows = [
        {"Bounds": name, **{state: f"{size:.2f}" for state, size in zip(("x₁", "x₂", "x₃"), width)}}
        for name, width in found.items()
    ]
    publish("constant-parameters", rows)


def gains() -> None:
    nominal = zj.Nominal.of(zj.Model.of(PLANT))
    without = {
        "h-infinity": zj.h_infinity_gain(nominal).gain,
        "monotone": zj.h_infinity_gain(nominal, monotone=True).gain,
        "w-radius": zj.w_radius_gain(nominal).gain,
    }
    rows = []
    for name, plain in without.items():
        rows.append({"Gain": f"`{name}`"})
        for radius in 0.003, 0.01, 0.03:
            plant = dataclasses.replace(PLANT, A=zj.Interval(PLANT.A.center, radius))
            tables = {"gain": "fixed", "matrix": plain}, {"base": name}
            trials = [replayed(plant, settings) for settings in tables]
            sums = [f"{widths(hull(trial), trial).sum():.1f}" for trial in trials]
            rows[-1][f"Radius {radius}"] = " → ".join(sums)
    publish("lmi-gains", rows)


if __name__ == "__main__":
    for section in sys.argv[1:] or ("gains", "bounds"):
        {"gains": gains, "bounds": bounds}[section]()
