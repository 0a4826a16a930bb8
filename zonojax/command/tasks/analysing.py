"""The smallest faults of a study's plant."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from zonojax.command.files.study_file import ANALYSIS_KEYS, load_study
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.gains.steady_state import enough_generators
from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.model import INTERVALS
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import InputError, inside
from zonojax.studies.analysis.sensitivity import Faults
from zonojax.studies.analysis.smallest_faults import Analysis
from zonojax.studies.design.sensitive_gain import sensitive_gain
from zonojax.studies.methods.catalogue import designed_gain, designed_gain_name
from zonojax.studies.parsing.section import Section
from zonojax.studies.trials.study import Study


def analyze(study: Study | str | Path, *, gain: ArrayLike | None = None) -> Analysis:
    """The smallest constant faults that an observer is sure to detect and to isolate.

    It takes the study's first mode, at the first point of its grid. Print the result for a table.

    Args:
        study: a bundled name, a TOML file or a `Study`. Its [analysis] table may name the gain
            and the faults; by default they are the steady Kalman gain, the columns of B and the
            output axes.
        gain: a matrix, or the name of a constant gain. "sensitive" tunes one for these faults.

    Examples:
        >>> analysis = zj.analyze("two-tank")
        >>> analysis.names[0], round(float(analysis.sizes["guaranteed"][0]), 2)
        ('actuator-1', 0.48)
    """
    study = load_study(study)
    with study.naming_errors():
        problem = Problem.of(
            study.plant_at(0), study.modes_at(0)[:1], max_generators=study.max_generators_at(0)
        )
        model = problem.model(0)
        model.require_linear("analyze")
        model.require_every_sample("analyze")
        if model.lag:
            raise InputError("analyze does not take input_delay or output_delay. Run a study.")
        spreads = [getattr(getattr(model, name), "spread", 0) for name in INTERVALS]
        if model.scheduling is not None or any(map(np.any, spreads)):
            raise InputError(
                "the guarantees need a first mode with exact, constant matrices. "
                "Run a detection study "
                "instead, or move the uncertainty into the disturbance."
            )
        plant, (n, _, outputs) = Nominal.of(model), model.sizes
        with inside("analysis"):
            chosen = {} if gain is None else {"gain": gain}
            table = Section({**study.analysis, **chosen}, ANALYSIS_KEYS)
            faults, names = _faults(table, plant)
            gain = table.get("gain", "steady")
            name = designed_gain_name(gain) if isinstance(gain, str) else None
            if name == "sensitive":
                gain = sensitive_gain(plant, faults, problem.max_generators)
            elif name is not None:
                gain = designed_gain(name, problem)
            # A study's observer keeps the first number of generators, and a log's the second.
            counts = problem.max_generators, max(problem.max_generators, enough_generators(model))
            return Analysis(plant, shaped(gain, "gain", n, outputs), faults, names, counts)


def _faults(table: Section, plant: Nominal) -> tuple[Faults, list[str]]:
    (n, inputs), outputs = plant.B.shape, len(plant.C)
    kinds = {
        "actuator": (n, plant.B),
        "input_sensor": (inputs, None),
        "output_sensor": (outputs, np.eye(outputs)),
    }
    matrices: list[np.ndarray | None] = []
    names = []
    for kind, (rows, default) in kinds.items():
        matrix = table.array(f"{kind}_faults", default)
        if matrix is None or not matrix.size:
            matrices.append(None)
            continue
        matrices.append(matrix := shaped(matrix, f"{kind}_faults", rows, None))
        names += [f"{kind.replace('_', '-')}-{j + 1}" for j in range(matrix.shape[1])]
    if not names:
        raise InputError("there is no fault to analyse. Give one.")
    return Faults.of(plant, *matrices), names
