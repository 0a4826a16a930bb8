"""Principles II and III of Fan et al., by a semidefinite programme and by branch and bound."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from zonojax.errors import exact_solver
from zonojax.studies.exact.convex import solve
from zonojax.studies.exact.observer import Matrix, Vector

if TYPE_CHECKING:
    from pyscipopt import Expr, Model


class Optimum(NamedTuple):
    """The best value found, and a proved bound on the optimum."""

    value: float
    bound: float


def scip_model(time_limit: float, gap: float) -> "Model":
    """A quiet SCIP model that stops at this relative gap or after this many seconds."""
    model = exact_solver("pyscipopt").Model()
    model.hideOutput()
    model.setParams({"limits/time": time_limit, "limits/gap": gap, "numerics/feastol": 1e-7})
    return model


def scip_dot(coefficients: Vector, variables: list) -> "Expr":
    """A linear expression."""
    return exact_solver("pyscipopt").quicksum(
        float(c) * v for c, v in zip(coefficients, variables) if c
    )


def scip_image(model: "Model", matrix: Matrix, variables: list) -> list:
    """New variables that equal `matrix @ variables`."""
    image = [model.addVar(lb=None) for _ in matrix]
    for row, variable in zip(matrix, image):
        model.addCons(variable == scip_dot(row, variables))
    return image


def scip_one_norm(model: "Model", matrix: Matrix, variables: list) -> "Expr":
    """An expression that is at least |matrix @ variables|₁, and can be made equal to it."""
    sizes = []
    for row in matrix[matrix.any(axis=1)]:
        sizes.append(model.addVar())
        model.addCons(sizes[-1] >= scip_dot(row, variables))
        model.addCons(sizes[-1] >= -scip_dot(row, variables))
    return scip_dot(np.ones(len(sizes)), sizes)


def least_norm_gain(A: Matrix, C: Matrix, axis: Vector, row: Vector) -> float:
    """The least |A - LC|₂ with `axis @ L == row`, from Fan et al.'s SDP with W = I."""
    cvxpy = exact_solver("cvxpy")
    gain, level, identity = cvxpy.Variable(C.T.shape), cvxpy.Variable(), np.eye(len(A))
    closed = A - gain @ C
    lyapunov = cvxpy.bmat([[-identity, closed.T], [closed, -identity]])
    constraints = [(lyapunov + lyapunov.T) / 2 << level * np.eye(2 * len(A)), axis @ gain == row]
    if solve(cvxpy.Problem(cvxpy.Minimize(level), constraints)) in ("stopped", "infeasible"):
        return np.nan
    return 1 + level.value


def best_stable_gauge(
    generators: Matrix,
    point: Vector,
    A: Matrix,
    C: Matrix,
    next_C: Matrix,
    bound: float,
    time_limit: float = 10.0,
) -> Optimum:
    """The greatest gauge of the stacked pair over all gains with |A - LC|₂ <= bound, by SCIP."""
    # Orthonormal rows keep the direction's entries within [-1, 1].
    left, singular, right = np.linalg.svd(generators, full_matrices=False)
    kept = singular > 1e-12 * singular[0]
    back = left[:, kept] / singular[kept]
    M, N = back.T @ np.vstack([C, next_C @ A]), back.T @ np.vstack([0 * C, next_C])
    bends, axes = np.linalg.eigh(M @ M.T - bound**2 * N @ N.T)
    model = scip_model(time_limit, 1e-4)
    w = [model.addVar(lb=-1, ub=1) for _ in bends]
    model.addCons(scip_one_norm(model, right[kept].T @ axes, w) <= 1)
    model.addCons(scip_dot(1e3 * bends / np.abs(bends).max(), [entry * entry for entry in w]) <= 0)
    model.setObjective(scip_dot(point @ back @ axes, w), "maximize")
    model.optimize()
    return Optimum(max(model.getPrimalbound(), 0.0), model.getDualbound())
