"""The closed loops of a study's cells: their checks, and their common shape."""

import dataclasses
from collections.abc import Mapping, Sequence

from zonojax.core.control.padding import with_one_shape
from zonojax.core.control.refusals import Start, check_starts
from zonojax.core.diagnosis.problem import Problem
from zonojax.maths.numerics.pytrees import namespace
from zonojax.maths.sets.input_sets import Polytope
from zonojax.studies.trials.axes import in_words


def check_loops(
    cells: Sequence[Mapping[str, float]], problems: Sequence[Problem], precision: str, filter: bool
) -> None:
    """Refuse limits that the controller alone does not keep, and warn of doubtful loops."""
    starts = []
    for cell, problem in zip(cells, problems):
        if problem.loop is not None:
            place = f" at {in_words(cell)}" if cell else ""
            starts.append(Start(problem.loop, problem.models, problem.names, place))
    if starts:
        check_starts(starts, precision, filter)


def _with_equal_input_sets(problems: Sequence[Problem]) -> list[Problem]:
    """Vertices are repeated where a cell's input set has fewer than another's."""
    sets = [one.input_set for one in problems if isinstance(one.input_set, Polytope)]
    if len(sets) < len(problems) or len({inputs.vertices.shape for inputs in sets}) == 1:
        return list(problems)
    shape = max(inputs.vertices.shape for inputs in sets)
    return [
        dataclasses.replace(
            problem, input_set=Polytope(namespace(inputs).resize(inputs.vertices, shape))
        )
        for problem, inputs in zip(problems, sets)
    ]


def with_equal_shapes(problems: Sequence[Problem]) -> list[Problem]:
    """The cells' problems, padded so that one compiled program takes them all."""
    problems = _with_equal_input_sets(problems)
    loops = [problem.loop for problem in problems if problem.loop is not None]
    if len(loops) < len(problems):
        return problems
    return [
        problem if loop is problem.loop else dataclasses.replace(problem, loop=loop)
        for problem, loop in zip(problems, with_one_shape(loops))
    ]
