"""A second reference for ratios of quadratics: Algorithms 1 and 2 and the piecewise-linear
programme (46) of Xu, Wan, Wang and Puig, with the links that it lacks in print.
"""

from typing import Any

import numpy as np
import scipy.linalg

from zonojax.errors import InfeasibleError, RunError, exact_solver
from zonojax.studies.exact.convex import solve
from zonojax.studies.exact.fractional import Fraction
from zonojax.studies.exact.observer import Matrix, Vector
from zonojax.studies.exact.stability import Optimum


def _parametric(problem: Fraction, level: float) -> tuple[Matrix, Vector, float]:
    """Denominator - level·numerator as μᵀHμ + 2gᵀμ + c. The paper minimises the inverse ratio."""
    top, bottom = problem.forms()
    form = bottom - level * top
    return form[:-1, :-1], form[-1, :-1], form[-1, -1]


def _convex_limit(problem: Fraction) -> float:
    """The largest level at which the parametric problem is convex."""
    top, bottom = (form[:-1, :-1] for form in problem.forms())
    whiten = scipy.linalg.pinvh(scipy.linalg.sqrtm(bottom + 1e-300).real)
    return 1 / max(np.linalg.eigvalsh(whiten @ top @ whiten)[-1], 1e-300)


def _optimum(problem: Any, *how: Any) -> float:
    ending = solve(problem, *how)
    if ending == "infeasible":
        raise InfeasibleError("the constraints are empty.")
    if ending == "stopped":
        raise RunError("the solver stopped without an answer. Give it more time.")
    return float(problem.value)


def piecewise_linear_step(
    problem: Fraction, level: float, pieces: int = 16, time_limit: float = 10.0
) -> Vector:
    """Programme (46): the parametric problem with each concave axis replaced by `pieces` chords."""
    cvxpy = exact_solver("cvxpy")
    exact_solver("pyscipopt")
    curvature, slope, _ = _parametric(problem, level)
    bends, axes = np.linalg.eigh(curvature / abs(problem.bottom[:, -1] @ problem.bottom[:, -1]))
    point = cvxpy.Variable(len(slope))
    feasible = [cvxpy.norm(ball[:, :-1] @ point + ball[:, -1]) <= 1 for ball in problem.balls]
    if problem.vertices is not None:
        mixture = cvxpy.Variable(len(problem.vertices), nonneg=True)
        feasible += [
            cvxpy.sum(mixture) == 1,
            point[-problem.vertices.shape[1] :] == problem.vertices.T @ mixture,
        ]
    convex = bends > -1e-12 * np.abs(bends).max()
    objective = 2 * slope @ point / (problem.bottom[:, -1] @ problem.bottom[:, -1])
    if convex.any():
        objective += cvxpy.sum_squares((axes[:, convex] * np.sqrt(np.abs(bends[convex]))).T @ point)
    chords = []
    for bend, axis in zip(bends[~convex], axes.T[~convex]):
        senses = (cvxpy.Minimize, cvxpy.Maximize)
        ends = [_optimum(cvxpy.Problem(sense(axis @ point), feasible)) for sense in senses]
        knots = np.linspace(ends[0], ends[1], pieces + 1)
        weights = cvxpy.Variable(pieces + 1, nonneg=True)
        piece = cvxpy.Variable(pieces, boolean=True)
        beside = np.eye(pieces + 1, pieces) + np.eye(pieces + 1, pieces, -1)
        chords += [
            cvxpy.sum(weights) == 1,
            cvxpy.sum(piece) == 1,
            weights <= beside @ piece,
            axis @ point == knots @ weights,
        ]
        objective += bend * knots**2 @ weights
    step = cvxpy.Problem(cvxpy.Minimize(objective), feasible + chords)
    _optimum(step, "SCIP" if chords else "CLARABEL", time_limit)
    return point.value


def by_bisection(problem: Fraction, precision: float = 1e-12, pieces: int = 16) -> Optimum:
    """Algorithm 1. Under constraints, Algorithm 2 finds its bracket and (46) solves each step.

    Algorithm 2 walks in equal strides; here they double, so that a poor first stride costs little.
    """

    def minimiser(level: float) -> Vector:
        if problem.balls:
            return piecewise_linear_step(problem, level, pieces)
        curvature, slope, _ = _parametric(problem, level)
        return -np.linalg.lstsq(curvature, slope, rcond=1e-15)[0]

    def is_below_root(level: float) -> bool:
        tried.append(minimiser(level))
        return level * problem(tried[-1]) < 1

    tried: list[Vector] = []
    low, high = 0.0, _convex_limit(problem)
    while problem.balls and is_below_root(high):
        low, high = high, 2 * high
    while high - low > precision * high:
        middle = (low + high) / 2
        low, high = (middle, high) if is_below_root(middle) else (low, middle)
    best = max(tried, key=problem.__call__)
    return Optimum(problem(best), np.inf)
