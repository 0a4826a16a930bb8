"""Ratios of quadratics, such as the excluding degree, maximised exactly.

Besides the pencil, a semidefinite bound and SCIP, this has Algorithms 1 and 2 and the
piecewise-linear programme (46) of Xu, Wan, Wang and Puig, with the links that it lacks in print.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from zonojax.errors import InfeasibleError, RunError, exact_solver
from zonojax.exact.convex import solve
from zonojax.exact.observer import Matrix, Vector
from zonojax.exact.stability import Optimum, scip_dot, scip_image, scip_model


def affine(function: Callable[[Vector], np.ndarray], size: int) -> Matrix:
    """A square matrix M with |M [μ; 1]| = |function(μ)|, for an affine function."""
    base = np.ravel(function(np.zeros(size)))
    columns = [np.ravel(function(axis)) - base for axis in np.eye(size)]
    return np.asarray(np.linalg.qr(np.column_stack([*columns, base]), mode="r"))


class Fraction(NamedTuple):
    """Maximise |top [μ; 1]|² / |bottom [μ; 1]|² subject to |ball [μ; 1]| <= 1 for each ball.

    If there are `vertices`, the last entries of μ must also lie in their convex hull.
    """

    top: Matrix
    bottom: Matrix
    balls: Sequence[Matrix] = ()
    vertices: Matrix | None = None

    def __call__(self, point: Vector) -> float:
        extended = np.append(point, 1)
        return float(np.sum((self.top @ extended) ** 2) / np.sum((self.bottom @ extended) ** 2))

    def forms(self) -> tuple[Matrix, Matrix]:
        """The numerator's and the denominator's matrices."""
        return self.top.T @ self.top, self.bottom.T @ self.bottom

    def whitening(self) -> Matrix:
        """Coordinates in which the denominator is a sum of squares, without its null space."""
        _, singular, axes = np.linalg.svd(self.bottom, full_matrices=False)
        kept = singular > 1e-12 * singular[0]
        return axes[kept].T / singular[kept]


def by_pencil(problem: Fraction) -> Optimum:
    """The unconstrained supremum, from the top generalised eigenvector; maybe at infinity."""
    whiten = problem.whitening()
    _, singular, axes = np.linalg.svd(problem.top @ whiten)
    vector = whiten @ axes[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return Optimum(singular[0] ** 2, singular[0] ** 2, vector[:-1] / vector[-1])


def semidefinite_bound(problem: Fraction) -> float:
    """Shor's upper bound. With one ball it is the optimum, by the S-lemma."""
    cvxpy = exact_solver("cvxpy")
    size = problem.top.shape[1]
    corner = np.diag(np.eye(size)[-1])
    forms = [ball.T @ ball - corner for ball in problem.balls]
    whiten = _well_scaled(problem, corner)
    moments = cvxpy.Variable((whiten.shape[1],) * 2, PSD=True)

    def mean(form: Matrix) -> Any:
        return cvxpy.sum(cvxpy.multiply(whiten.T @ form @ whiten, moments))

    top, bottom = problem.forms()
    scales = [np.abs(whiten.T @ form @ whiten).max() or 1.0 for form in (top, bottom, *forms)]
    inside = [mean(form / scale) <= 0 for form, scale in zip(forms, scales[2:])]
    constraints = [mean(bottom / scales[1]) == 1, *inside]
    relaxation = cvxpy.Problem(cvxpy.Maximize(mean(top / scales[0])), constraints)
    ending = solve(relaxation, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    if ending in ("stopped", "infeasible"):
        return np.nan
    return float(relaxation.value * scales[0] / scales[1])


def _well_scaled(problem: Fraction, corner: Matrix) -> Matrix:
    """Coordinates of order 1 on the feasible set, less the directions on which nothing depends."""
    bottom = problem.bottom / np.linalg.norm(problem.bottom[:, -1])
    return problem._replace(bottom=np.vstack([*problem.balls, corner, bottom])).whitening()


def by_branch_and_bound(problem: Fraction, time_limit: float = 10.0, gap: float = 1e-4) -> Optimum:
    """The constrained maximum by SCIP, with the bound that it proves within its time."""
    model = scip_model(time_limit, gap)
    point = [model.addVar(lb=None) for _ in range(problem.top.shape[1] - 1)]

    def square(matrix: Matrix) -> Any:
        matrix = matrix[np.abs(matrix).max(axis=1) > 1e-12 * np.abs(matrix).max()]
        return scip_dot(
            np.ones(len(matrix)),
            [entry * entry for entry in scip_image(model, matrix, [*point, 1])],
        )

    for ball in problem.balls:
        model.addCons(square(ball) <= 1)
    if problem.vertices is not None:
        weights = [model.addVar() for _ in problem.vertices]
        model.addCons(scip_dot(np.ones(len(weights)), weights) == 1)
        for entry, column in zip(point[-problem.vertices.shape[1] :], problem.vertices.T):
            model.addCons(entry == scip_dot(column, weights))
    ceiling = semidefinite_bound(problem)
    if np.isnan(ceiling):
        return Optimum(np.nan, np.nan)
    least = np.asarray(np.linalg.qr(problem.bottom, mode="r"))[-1, -1]
    scale = abs(least) or np.linalg.norm(problem.bottom)
    share, noise = model.addVar(ub=1 + 1e-6), model.addVar()
    model.addCons(square(problem.bottom / scale) <= noise)
    model.addCons(share * noise <= square(problem.top / (scale * ceiling**0.5)))
    model.setObjective(share, "maximize")
    model.optimize()
    found = np.array([model.getVal(entry) for entry in point]) if model.getNSols() else None
    return Optimum(
        0.0 if found is None else problem(found), ceiling * min(1, model.getDualbound()), found
    )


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
    return Optimum(problem(best), np.inf, best)
