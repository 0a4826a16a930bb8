"""Sensors on a heated rod: placed by `tune`, evenly, and by a random search of equal CPU time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import mishaps, publish

import zonojax as zj

# The segments, those that may be bare, the sensors, and their noise.
RODS = [(10, (5, 7, 9), 2, 0.03), (20, (3, 8, 11, 14, 17, 19), 4, 0.015)]
SEARCH_TRIALS = 50
FRESH_TRIALS = 20_000


def rod(segments: int, bare: tuple[int, ...], noise: float, positions: Any) -> zj.Study:
    """The tutorial's rod. With more segments it is the same rod, with narrower sensors."""
    length, indices = segments / 10, np.arange(segments)
    neighbours = np.eye(segments, k=1) + np.eye(segments, k=-1)
    A = length**2 * (neighbours - np.diag(neighbours.sum(axis=1))) - 0.01 * np.eye(segments)
    modes = [zj.Mode("healthy"), zj.Mode("weak-heater", actuator_gain=0.9)]
    modes += [zj.Mode(f"bare-{one}", A=A - 0.02 * length * np.diag(indices == one)) for one in bare]
    distances = (indices + 0.5) / segments - positions[:, None]
    weights = jnp.exp(-0.5 * (distances * length / 0.06) ** 2)
    C = weights / weights.sum(axis=1, keepdims=True)
    B = length * np.eye(segments, 1)
    plant = zj.Plant(A, B, C, disturbance=0.002, noise=noise, initial_set=0.1)
    return zj.Study(*zj.discretise(plant, modes, 10), inputs=[1.0], steps=8, methods=["window"])


def random_search(study_of: Callable, sensors: int, seconds: float) -> tuple[np.ndarray, int]:
    """The best of the placements that fit in this CPU time, and their number.

    All get the same few trials. In the last fifth of the time, the best get more.
    """
    random, started = np.random.default_rng(0), time.process_time()

    def rate(positions: np.ndarray, trials: int) -> float:
        return zj.run(study_of(positions), trials=trials, progress=False).rate("window")

    tried, finalists = [], []
    while time.process_time() - started < 0.8 * seconds:
        positions = random.uniform(size=sensors)
        tried.append((rate(positions, SEARCH_TRIALS), positions))
    for _, positions in sorted(tried, key=lambda pair: -pair[0]):
        finalists.append((rate(positions, 10 * SEARCH_TRIALS), positions))
        if time.process_time() - started > seconds:
            break
    return max(finalists, key=lambda pair: pair[0])[1], len(tried)


def rows_for(segments: int, bare: tuple[int, ...], sensors: int, noise: float) -> list[dict]:
    study_of = functools.partial(rod, segments, bare, noise)
    even = (np.arange(sensors) + 0.5) / sensors
    started = time.process_time()
    tuned = zj.tune(study_of, parameters=even, bounds=(0, 1), progress=False)
    seconds = time.process_time() - started
    best, count = random_search(study_of, sensors, seconds)
    placements = {
        "even": even,
        "even, with the ends": np.linspace(0, 1, sensors),
        f"best of {count:,} random ones": best,
        f"`tune`, in {seconds:.0f} s of CPU time": tuned.parameters,
    }
    rows = []
    for name, positions in placements.items():
        trials = -(-FRESH_TRIALS // (1 + len(bare)))
        results = zj.run(study_of(positions), seed=1, trials=trials, progress=False)
        rows.append(
            {"Rod": f"{segments} segments, {1 + len(bare)} faults", "Placement": name}
            | {"Positions": ", ".join(f"{one:.2f}" for one in np.sort(positions))}
            | {"Isolated": f"{results.rate('window'):.3f}"}
            | {"Wrong / failed": mishaps(results, "window")}
        )
        print(rows[-1], flush=True)
    return rows


if __name__ == "__main__":
    publish("placement", [row for case in RODS for row in rows_for(*case)])
