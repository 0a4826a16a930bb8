"""Tuned designs as small JSON files."""

import functools
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import ENDLESS, Problem
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.size_limits import whole_number
from zonojax.studies.design.starts import Design
from zonojax.studies.parsing.formats import read_versioned_json
from zonojax.studies.parsing.writing import replacing
from zonojax.studies.trials.study import MethodLike
from zonojax.version import __version__

DESIGN_FORMAT = 1
_KIND = "zonojax tuned design"
_SIZES = ("states", "inputs", "outputs")


def shortened(design: Design) -> Design:
    """The design with four-digit directions, for a small file. Any direction is sound."""
    if design.directions is None:
        return design
    rounded = [float(f"{value:.4g}") for value in design.directions.ravel()]
    return design._replace(directions=np.reshape(rounded, design.directions.shape))


def save_design(path: Path, design: Design, problem: Problem, notes: Mapping[str, object]) -> None:
    """Write the design, with what it was tuned for."""
    arrays = {
        name: None if value is None else np.asarray(value).tolist()
        for name, value in design._asdict().items()
    }
    stored = {
        "kind": _KIND,
        "format": DESIGN_FORMAT,
        "zonojax": __version__,
        **notes,
        "modes": list(problem.names),
        "steps": problem.steps,
        "sizes": dict(zip(_SIZES, problem.models.sizes)),
        **arrays,
    }
    with replacing(path) as file:
        lines = [
            f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
            for key, value in stored.items()
        ]
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def _needs(modes: Iterable[str], sizes: Iterable[int], steps: int) -> dict[str, object]:
    return {"modes": list(modes), **dict(zip(_SIZES, sizes)), "steps": steps}


def load_design(path: Path) -> MethodLike:
    """The method in a design file. It checks that it fits each problem that it is used on."""
    with inside(path):
        stored = read_versioned_json(path, _KIND, DESIGN_FORMAT)
        try:
            n, inputs, outputs = (whole_number(stored["sizes"][name], name, 0) for name in _SIZES)
            modes = [str(name) for name in stored["modes"]]
            window = whole_number(stored["window"], "window", 0)
            arrays = {
                name: None if stored[name] is None else as_real(stored[name], name)
                for name in Design._fields[:3]
            }
            steps = whole_number(stored["steps"], "steps", 1)
        except (KeyError, TypeError):
            raise InputError("is damaged: a key is missing. Tune again.") from None
        # For each array, the ranks that it may have, and the sizes of its last axes.
        forms = {
            "inputs": ((2,), (inputs,)),
            "gains": ((3, 4), (n, outputs)),
            "directions": ((3,), ((window + 1) * outputs,)),
        }
        for name, array in arrays.items():
            if array is not None:
                ranks, tail = forms[name]
                fits = array.ndim in ranks and array.shape[-len(tail) :] == tail and array.size
                if not fits or (name != "inputs" and len(array) != len(modes)):
                    raise InputError(f"is damaged: {name} has shape {array.shape}. Tune again.")
    needs = _needs(modes, (n, inputs, outputs), steps)
    design = Design(**arrays, window=window, paired=stored.get("paired") is True)
    return functools.partial(_fitted, path, needs, design, design.method(), set())


def _fitted(
    path: Path, needs: dict, design: Design, method: Method, checked: set, problem: Problem
) -> Method:
    found = _needs(problem.names, problem.models.sizes, problem.steps)
    # A log has its own length and inputs, and a schedule's last gain serves all later rows.
    on_a_log = problem.steps == ENDLESS
    for name, value in needs.items():
        if found[name] != value and not (on_a_log and name == "steps"):
            raise InputError(
                f"{path} was tuned for {name} = {value}, and this study has {found[name]}. "
                "Tune it for this study."
            )
    if design.inputs is not None and not on_a_log:
        inputs = problem.admissible_inputs()
        key = b"".join(np.asarray(leaf).tobytes() for leaf in vars(inputs).values())
        if key not in checked and not all(map(inputs.holds, design.inputs)):
            raise InputError(
                f"{path} has inputs outside this study's input set. Tune it for this study."
            )
        checked.add(key)
    return method
