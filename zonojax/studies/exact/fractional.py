"""Ratios of quadratics, such as the excluding degree, maximised exactly."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zonojax.errors import exact_solver
from zonojax.studies.exact.convex import solve
from zonojax.studies.exact.observer import Matrix, Vector
from zonojax.studies.exact.stability import Optimum, scip_dot, scip_image, scip_model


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


def by_pencil(problem: Fraction) -> float:
    """The unconstrained supremum, the top generalised eigenvalue; maybe reached at infinity."""
    return np.linalg.svd(problem.top @ problem.whitening())[1][0] ** 2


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


def by_branch_and_bound(problem: Fraction, time_limit: float = 10.0) -> Optimum:
    """The constrained maximum by SCIP, with the bound that it proves within its time."""
    model = scip_model(time_limit, 1e-4)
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
    value = problem(np.array(list(map(model.getVal, point)))) if model.getNSols() else 0.0
    return Optimum(value, ceiling * min(1, model.getDualbound()))
