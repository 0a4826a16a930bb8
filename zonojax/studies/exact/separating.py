"""The smallest separating input, by mixed-integer programming.

Two output sets are disjoint just if a facet of their difference has the origin outside it. One
binary for each facet gives a MILP for the 1-norm and a MIQP for the 2-norm. Where the facets are
too many, SCIP searches over the separating directions instead.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.separation import OutputSets, input_box
from zonojax.errors import InfeasibleError, InputError, exact_solver
from zonojax.maths.sets.input_sets import Ball, InputSet, Polytope
from zonojax.studies.exact.convex import solve
from zonojax.studies.exact.observer import Matrix
from zonojax.studies.exact.stability import scip_dot, scip_model, scip_one_norm

_MAX_FACETS = 2_000
_NONE = (
    "no admissible input separates every pair of modes. "
    "Lengthen the horizon, or widen the input set."
)


class ExactInput(NamedTuple):
    """The best input found, and a proved lower bound on the least norm."""

    inputs: Float[np.ndarray, "steps inputs"]
    bound: float


def _facet_normals(pair: OutputSets) -> Matrix | None:
    """A normal for each pair of opposite facets, or None if the set is flat or has too many."""
    rows = len(pair.offset)
    columns = np.hstack([pair.generators, pair.segments.reshape(rows, -1)]).T
    if np.linalg.matrix_rank(pair.generators) < rows:
        return None
    columns = columns[columns.any(axis=1)]
    columns = _distinct_lines(columns / np.linalg.norm(columns, axis=1, keepdims=True))
    if rows == 1 or math.comb(len(columns), rows - 1) > _MAX_FACETS:
        return np.ones((1, 1)) if rows == 1 else None
    _, singular, axes = np.linalg.svd(
        columns[list(itertools.combinations(range(len(columns)), rows - 1))]
    )
    return _distinct_lines(axes[singular[:, -1] > 1e-10, -1])


def _distinct_lines(units: Matrix) -> Matrix:
    units = units * np.sign(units @ np.sqrt(np.arange(2, units.shape[1] + 2)) + 1e-300)[:, None]
    return units[np.unique(np.round(units, 11), axis=0, return_index=True)[1]]


def _by_facets(
    pairs: list[OutputSets],
    normals: list[Matrix],
    inputs: InputSet,
    order: int,
    target: float,
    time_limit: float,
) -> ExactInput:
    cvxpy = exact_solver("cvxpy")
    width, count = len(inputs.center), pairs[0].response.shape[1]
    u, size = cvxpy.Variable(count), cvxpy.Variable(count)
    largest = np.tile(np.abs(input_box(inputs)).max(axis=0), count // width)
    constraints = [size >= u, size >= -u, size <= largest]
    for first in range(0, count, width):
        if isinstance(inputs, Ball):
            constraints.append(
                cvxpy.norm(u[first : first + width] - inputs.center) <= inputs.radius
            )
        else:
            mixture = cvxpy.Variable(len(inputs.vertices), nonneg=True)
            constraints += [
                cvxpy.sum(mixture) == 1,
                u[first : first + width] == inputs.vertices.T @ mixture,
            ]
    for pair, one_side in zip(pairs, normals):
        both = np.vstack([one_side, -one_side])
        both = both / np.abs(both @ pair.generators).sum(axis=1, keepdims=True)
        spread = target * np.abs(np.tensordot(both, pair.segments, 1)).sum(axis=1)
        offset, response = both @ pair.offset - target, both @ pair.response
        deepest = np.maximum((np.abs(response) + spread) @ largest - offset, 0)
        outside = cvxpy.Variable(len(both), boolean=True)
        constraints += [
            cvxpy.sum(outside) == 1,
            offset + response @ u - spread @ size >= cvxpy.multiply(deepest, outside - 1),
        ]
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum(size) if order == 1 else cvxpy.norm(u)), constraints
    )
    if order == 1 and not isinstance(inputs, Ball):
        ending = solve(
            problem, "HIGHS", time_limit, mip_rel_gap=1e-8, mip_feasibility_tolerance=1e-8
        )
    else:
        ending = solve(problem, "SCIP", time_limit, **{"numerics/feastol": 1e-8})
    if ending == "infeasible":
        raise InfeasibleError(_NONE)
    # Out of time, a solver may hand back a point that meets no constraint.
    if u.value is None or not all(np.max(rule.violation()) < 1e-5 for rule in constraints):
        raise _out_of_time(time_limit)
    return ExactInput(
        u.value.reshape(-1, width), float(problem.value) if ending == "optimal" else 0.0
    )


def _out_of_time(time_limit: float) -> InputError:
    return InputError(
        f"the exact solver found no separating input in {time_limit:g} s, though there may be one. "
        "Raise time_limit, or use the gradient solver."
    )


def _by_directions(
    pairs: list[OutputSets], inputs: InputSet, order: int, target: float, time_limit: float
) -> ExactInput:
    model = scip_model(time_limit, 1e-5)
    width, count = len(inputs.center), pairs[0].response.shape[1]
    u = [
        model.addVar(lb=low, ub=high)
        for low, high in zip(*np.tile(input_box(inputs), count // width))
    ]
    sizes = [scip_one_norm(model, axis[None], u) for axis in np.eye(count)]
    for step in np.reshape(np.array(u, object), (-1, width)):
        if isinstance(inputs, Ball):
            model.addCons(
                sum((entry - float(middle)) ** 2 for entry, middle in zip(step, inputs.center))
                <= float(inputs.radius) ** 2
            )
        else:
            mixture = [model.addVar() for _ in inputs.vertices]
            model.addCons(sum(mixture) == 1)
            for entry, column in zip(step, np.asarray(inputs.vertices).T):
                model.addCons(entry == scip_dot(column, mixture))
    for pair in pairs:
        left, singular, _ = np.linalg.svd(pair.generators)
        singular = np.maximum(np.pad(singular, (0, len(left) - len(singular))), 1e-6 * singular[0])
        pair = OutputSets(*(np.tensordot(left.T / singular[:, None], leaf, 1) for leaf in pair))
        w = [model.addVar(lb=-1, ub=1) for _ in pair.offset]
        support = scip_one_norm(model, pair.generators.T, w)
        reach = scip_dot(pair.offset, w)
        for index in range(count):
            support += scip_one_norm(model, pair.segments[..., index].T, w) * sizes[index]
            reach += scip_dot(pair.response[:, index], w) * u[index]
        model.addCons(support <= 1)
        model.addCons(reach >= target)
    cost = model.addVar()
    model.addCons(cost >= (sum(sizes) if order == 1 else sum(entry * entry for entry in u)))
    model.setObjective(cost)
    model.optimize()
    if not model.getNSols():
        if model.getStatus() == "infeasible":
            raise InfeasibleError(_NONE)
        raise _out_of_time(time_limit)
    return ExactInput(
        np.reshape([model.getVal(entry) for entry in u], (-1, width)),
        max(model.getDualbound(), 0) ** (1 / order),
    )


def smallest_separating_input(
    differences: OutputSets, inputs: InputSet, order: int, margin: float, time_limit: float
) -> ExactInput:
    """The input of least norm that brings every pair's gauge to 1 + margin."""
    # The solvers' tolerances are absolute, so give the inputs and each output a size near 1.
    unit = float(2 ** np.round(np.log2(np.abs(input_box(inputs)).max() or 1)))
    if isinstance(inputs, Ball):
        inputs = Ball(inputs.center / unit, inputs.radius / unit)
    else:
        inputs = Polytope(inputs.vertices / unit)
    pairs = []
    for offset, response, generators, segments in zip(*differences):
        widths = np.abs(generators).sum(axis=1)
        rows = np.diag(1 / np.where(widths > 0, widths, 1))
        parts = (offset, unit * response, generators, unit * segments)
        pairs.append(OutputSets(*(np.tensordot(rows, part, 1) for part in parts)))
    normals = [own for own in map(_facet_normals, pairs) if own is not None]
    if len(normals) < len(pairs):
        found = _by_directions(pairs, inputs, order, 1 + margin, time_limit)
    else:
        found = _by_facets(pairs, normals, inputs, order, 1 + margin, time_limit)
    return ExactInput(unit * found.inputs, unit * found.bound)
