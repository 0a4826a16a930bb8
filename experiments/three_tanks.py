"""The smallest loss of a pump that the three tanks show. An argument sets the trials."""

import dataclasses
import sys

import jax
from common import mishaps, publish

import zonojax as zj

LOSSES = 0.4, 0.3, 0.25, 0.2, 0.15, 0.1
EMPTY, FILLED = (0, 0, 0), (0.24, 0.14, 0.19)
COLUMNS = {
    "From empty": (EMPTY, True),
    "From 0.24, 0.14 and 0.19 m": (FILLED, True),
    "From empty, without `steady`": (EMPTY, False),
}


def modes(cell: dict[str, float]) -> list[zj.Mode]:
    return [zj.Mode("healthy"), zj.Mode("pump", actuator_gain=[1 - cell["loss"], 1])]


def losses(trials: int) -> None:
    bundled = zj.load_study("three-tanks")
    rows = [{"Loss of pump 1": f"{loss:.0%}"} for loss in LOSSES]
    last = {"Loss of pump 1": "Wrong / failed"}
    for label, (levels, steady) in COLUMNS.items():
        start = zj.Zonotope.box([0, 0, 0], levels)
        plant = dataclasses.replace(bundled.plant_at(0), initial_set=start, steady=steady)
        study = dataclasses.replace(bundled, plant=plant, modes=modes, grid={"loss": LOSSES})
        results = zj.run(study, trials=trials, progress=False)
        for row, detected in zip(rows, results.counts["detected"][0].ravel()):
            row[label] = f"{detected / trials:.2f}"
        last[label] = mishaps(results, "window")
    publish("three-tanks-losses", [*rows, last])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    losses(int(sys.argv[1]) if sys.argv[1:] else 100)
