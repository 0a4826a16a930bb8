"""The commented study file of a fitted plant."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zonojax.command.files.relation_tables import relation_lines
from zonojax.command.files.study_file import STUDY_FORMAT
from zonojax.core.systems.plant import Means, Plant
from zonojax.maths.relations.relations import Relations
from zonojax.studies.parsing.toml_text import toml_lines, toml_value

# Each default mode's ending, and its gain's bounds.
_ACTUATOR_FAULTS = {"weak": (0, 0.9)}
_SENSOR_FAULTS = {"reads-low": (0, 0.98), "reads-high": (1.02, 2)}


def _modes(plant: Plant, log: Mapping[str, Sequence]) -> list[str]:
    kinds: list[tuple] = [
        ("actuator_gain", log["inputs"], np.any(plant.B.center, axis=0), _ACTUATOR_FAULTS),
        ("sensor_gain", log["outputs"], [True] * plant.sizes[2], _SENSOR_FAULTS),
    ]
    lines, taken = ["[[modes]]", 'name = "healthy"'], set[str]()
    for key, columns, acting, faults in kinds:
        for index in np.flatnonzero(acting):
            stem = re.sub(r"\W+", "-", str(columns[index]).split("(")[0]).strip("-")
            stem = (
                f"{stem}-{len(taken) + 1}".strip("-") if stem.lower() in taken or not stem else stem
            )
            taken.add(stem.lower())
            for ending, ends in faults.items():
                lower, upper = (np.where(np.arange(len(columns)) == index, e, 1) for e in ends)
                gain = {key: {"lower": lower, "upper": upper}}
                table = toml_lines(name=f"{stem}-{ending}", **gain, steady=True)
                lines += ["", "[[modes]]", *table]
    return lines


def _as_comment(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _model_lines(plant: Any, log: Mapping[str, Sequence]) -> list[str]:
    def entries(owner: Plant | Means | None, *keys: str) -> list[str]:
        values = [getattr(owner, key) for key in keys]
        values = [getattr(value, "center", value) for value in values]
        return [f"{key} = {toml_value(v)}" for key, v in zip(keys, values) if np.size(v)]

    active = plant.inputs is not None and plant.inputs.radius.any() and plant.sizes[1] <= 8
    constant = ["", "[inputs]", f"constant = {toml_value(plant.operating_input)}"]
    return [
        "# For `run`, which uses the bounds on each step alone.",
        "steps = 30",
        "trials = 200",
        f'methods = ["{"aafd" if active else "kalman"}"]',
        "",
        "# x(k+1) = A x + B (u - operating_input) + E w and y = C x + operating_output + v.",
        "# Each output has a chain of states, which carry what the past adds to its next values.",
        "[plant]",
        *entries(plant, "A", "B", "C", "E", "operating_input", "operating_output"),
        "# A log may start anywhere in this set. Simulations start at the operating point.",
        *toml_lines(initial_set=plant.initial_set),
        *entries(plant, "initial_state"),
        "# w is the error of one step, with the sensors' noise in it.",
        *toml_lines(disturbance=plant.disturbance, noise=plant.noise),
        *(["# The range that the logs cover.", *toml_lines(inputs=plant.inputs)] if active else []),
        "",
        "# Errors average out: a bound for each output on the error's mean over so many steps.",
        "[plant.means]",
        *entries(plant.means, "lengths", "radius", "gain"),
        "",
        "# These faults are a first guess: edit them to those that your plant can have.",
        "# A steady fault keeps one size from its onset on.",
        *_modes(plant, log),
        *(constant if plant.sizes[1] and not active else []),
        "",
    ]


def fitted_study(
    plant: Plant | None, relations: Relations, log: Mapping[str, Any], report: Sequence[str]
) -> str:
    """The file's text, with this [log] table, below the fit's report. The plant has means."""
    names = [_as_comment(str(name)) for name in (*log["outputs"], *log["inputs"])]
    lines = [
        "# From `zonojax fit`. Its bounds are estimates, and every guarantee rests on them.",
        "#",
        *(
            f"# {_as_comment(line)}".rstrip()
            for text in report
            for line in text.splitlines() or [""]
        ),
        "",
        f"format = {STUDY_FORMAT}",
        "",
        *([] if plant is None else _model_lines(plant, log)),
        "[log]",
        *toml_lines(**{key: value for key, value in log.items() if value not in (None, [])}),
        "",
        *relation_lines(relations, names),
    ]
    return "\n".join(lines) + "\n"
