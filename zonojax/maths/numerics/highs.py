"""Linear programmes on the host, with a breakdown told apart from infeasibility."""

from typing import Any

import numpy as np

from zonojax.errors import RunError

_SECONDS = 300
_OPTIMAL, _INFEASIBLE, _UNBOUNDED = 0, 2, 3
# Each method breaks down on other programmes. Presolve is never used: along a chain of equations
# it can overflow, and even crash the process.
_ATTEMPTS = (("highs-ds", "devex"), ("highs-ipm", None), ("highs-ds", "dantzig"))


def solve_linear(cost: np.ndarray, **constraints: object) -> np.ndarray | None:
    """`scipy.optimize.linprog`'s minimiser, or None if it is confirmed that there is none."""
    return getattr(solution_of(cost, True, **constraints), "x", None)


def solution_of(cost: np.ndarray, persists: bool = True, **constraints: object) -> Any:
    """The same, as the whole result with its dual values. Unless it `persists`, it tries once."""
    from scipy.optimize import linprog

    refusals = 0
    for method, cost_model in _ATTEMPTS if persists else _ATTEMPTS[:1]:
        options = {
            "presolve": False,
            "time_limit": _SECONDS,
            "simplex_dual_edge_weight_strategy": cost_model,
        }
        result = linprog(cost, **constraints, method=method, options=options)
        if result.status == _OPTIMAL:
            return result
        # SciPy gives a programme that HiGHS cannot even read the status of an infeasible one.
        is_unread = "model error" in result.message.lower()
        if result.status in (_INFEASIBLE, _UNBOUNDED) and not is_unread:
            refusals += 1
        if refusals == 2:
            return None
    raise RunError(
        f"the linear solver broke down ({result.message}), which says nothing about the problem. "
        "Try a smaller one."
    )
