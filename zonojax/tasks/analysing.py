"""The smallest faults of a study's plant."""

from pathlib import Path
from typing import Any

import numpy as np

from zonojax.analysis.report import Analysis
from zonojax.analysis.sensitivity import Faults
from zonojax.design.sensitive_gain import sensitive_gain
from zonojax.diagnosis.problem import Problem
from zonojax.errors import InputError, inside
from zonojax.files.builder import SETTINGS, Builder
from zonojax.files.gain_rules import CONSTANT_GAINS
from zonojax.files.section import Section, match_name
from zonojax.files.study_file import ANALYSIS_KEYS, load_study
from zonojax.observers.steady import Nominal, enough_generators
from zonojax.study.study import Study
from zonojax.systems.model import INTERVALS
from zonojax.systems.plant import shaped


def analyze(study: Study | str | Path, *, gain: Any = None) -> Analysis:
    """The smallest detectable and isolable faults of a study's first mode, in its first cell.

    Args:
        study: a bundled name, a TOML file or a `Study`. Its [analysis] table may name the gain
            and the faults; by default they are the steady Kalman gain, the columns of B and the
            output axes.
        gain: a matrix, or the name of a constant gain. "sensitive" tunes one for these faults.
    """
    study = load_study(study)
    with study.naming_errors():
        problem = Problem.of(
            study.plant_at(0), study.modes_at(0)[:1], max_generators=study.max_generators
        )
        model = problem.model(0)
        if model.scheduling is not None or any(
            np.any(getattr(getattr(model, name), "spread", 0)) for name in INTERVALS
        ):
            raise InputError(
                "the guarantees need a first mode with exact, constant matrices. "
                "Run a detection study "
                "instead, or move the uncertainty into the disturbance."
            )
        plant, (n, inputs, outputs) = Nominal.of(model), model.sizes
        with inside("analysis"):
            table = Section(
                {**study.analysis, **({} if gain is None else {"gain": gain})}, ANALYSIS_KEYS
            )
            kinds = {
                "actuator": (n, plant.B),
                "input_sensor": (inputs, None),
                "output_sensor": (outputs, np.eye(outputs)),
            }
            matrices, names = [], []
            for kind, (rows, default) in kinds.items():
                matrix = table.array(f"{kind}_faults", default)
                matrices.append(
                    None
                    if matrix is None or not matrix.size
                    else shaped(matrix, f"{kind}_faults", rows, None)
                )
                names += [
                    f"{kind.replace('_', '-')}-{j + 1}"
                    for j in range(np.shape(matrices[-1])[1] if matrices[-1] is not None else 0)
                ]
            if not names:
                raise InputError("there is no fault to analyse. Give one.")
            faults, gain = Faults.of(plant, *matrices), table.get("gain", "steady")
            if isinstance(gain, str):
                name = match_name(
                    "gain", gain, [name for name in CONSTANT_GAINS if name != "fixed"]
                )
                builder = Builder(problem, Section({}, SETTINGS), {})
                gain = (
                    sensitive_gain(plant, faults, problem.max_generators)
                    if name == "sensitive"
                    else CONSTANT_GAINS[name](builder).gains[0]
                )
            # A study's observer keeps the first number of generators, and a log's the second.
            counts = problem.max_generators, max(problem.max_generators, enough_generators(model))
            return Analysis(plant, shaped(gain, "gain", n, outputs), faults, names, counts)
