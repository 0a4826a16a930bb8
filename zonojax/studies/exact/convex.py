"""CVXPY's solvers under a time limit, with a breakdown told apart from infeasibility."""

import warnings
from typing import Any

from zonojax.errors import exact_solver

_SECONDS = 300.0


def solve(
    problem: Any, solver: str = "CLARABEL", seconds: float = _SECONDS, **options: object
) -> str:
    """How it ended: "optimal", "inaccurate", "infeasible", or "stopped" by time or a breakdown.

    After "stopped" the variables may hold anything.
    """
    cvxpy = exact_solver("cvxpy")
    if solver == "SCIP":
        exact_solver("pyscipopt")
        options = {"scip_params": {"limits/time": seconds, **options}}
    else:
        options["time_limit"] = seconds
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The status says it.
            problem.solve(solver=solver, **options)
    except (cvxpy.SolverError, KeyError):  # Out of time with no point, SCIP's reader misses a key.
        return "stopped"
    endings = {
        cvxpy.OPTIMAL: "optimal",
        cvxpy.OPTIMAL_INACCURATE: "inaccurate",
        cvxpy.INFEASIBLE: "infeasible",
    }
    return endings.get(problem.status, "stopped")
