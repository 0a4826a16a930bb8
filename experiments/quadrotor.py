"""What the choice of inputs is worth on the bundled quadrotor. An argument sets the trials."""

import sys
import warnings

import jax
from common import mishaps, publish

import zonojax as zj

LABELS = {
    "window": "the default, which looks ahead",
    "probing": "`probing`",
    "random": "`random`",
    "held": "`random`, with `hold = 8`",
    "one-step": "the one-step rule of `aafd`",
}
SETTINGS = {"held": {"base": "random", "hold": 8}, "one-step": {"base": "window", "input": "aafd"}}


LATE_LABELS = {"window": "late: the default", "random": "late: `random`"}


def rows_for(labels: dict[str, str], **changes: object) -> list[dict[str, str]]:
    results = zj.run("quadrotor", methods=list(labels), **changes)
    rotors = [name for name in results.outline.injected if name.startswith("rotor")]
    sensors = [name for name in results.outline.injected if name not in rotors]
    rows = []
    for method, label in labels.items():
        row = {"Inputs": label, "Isolated": f"{results.rate(method):.3f}"}
        for column, names in ("Rotors", rotors), ("Sensors", sensors):
            row[column] = f"{sum(results.rate(method, name) for name in names) / len(names):.3f}"
        rows.append(row | {"Wrong / failed": mishaps(results, method)})
    return rows


def inputs(trials: int) -> None:
    warnings.filterwarnings("ignore", "the input rule of one-step")
    rows = rows_for(LABELS, settings=SETTINGS, trials=trials)
    rows += rows_for(LATE_LABELS, onset=(3, 6), steps=20, trials=trials)
    publish("quadrotor-inputs", rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    inputs(int(sys.argv[1]) if sys.argv[1:] else 100)
