"""The closed loops of a study's cells: their checks, and their common shape."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from zonojax.control.refusals import Start, check_certified, warn_of_no_promise
from zonojax.diagnosis.problem import Problem
from zonojax.sets.input_sets import Polytope


def check_loops(
    cells: Sequence[Mapping[str, float]], problems: Sequence[Problem], precision: str, filter: bool
) -> None:
    """Refuse limits that the controller alone does not keep, and warn of those with no promise."""
    first = problems[0]
    if first.loop is None or not filter:
        return
    starts = []
    for cell, own in zip(cells, problems):
        values = ", ".join(f"{axis} = {value:g}" for axis, value in cell.items())
        starts.append(Start(own.loop, own.initial_set, own.names, values and f" at {values}"))  # type: ignore[arg-type]
    check_certified(starts, precision)
    warn_of_no_promise(first.loop, first.models)


def with_equal_shapes(problems: Sequence[Problem]) -> list[Problem]:
    """The cells' problems, padded so that one compiled program takes them all."""
    sets = [one.input_set for one in problems if isinstance(one.input_set, Polytope)]
    if len(sets) < len(problems) or len({inputs.vertices.shape for inputs in sets}) == 1:
        return list(problems)
    # Vertices are repeated where a cell's input set has fewer than another's.
    shape = max(inputs.vertices.shape for inputs in sets)
    return [
        dataclasses.replace(problem, input_set=Polytope(np.resize(inputs.vertices, shape)))
        for problem, inputs in zip(problems, sets)
    ]
