"""The gauge by the simplex method."""

import threading

import highspy
import numpy as np
from jaxtyping import Float

_OPTIMAL = highspy.HighsModelStatus.kOptimal
_DUAL, _PRIMAL = 1, 4
_solvers = threading.local()


def _solver() -> highspy.Highs:
    """This thread's solver, kept because making one costs as much as a solve."""
    if not hasattr(_solvers, "highs"):
        _solvers.highs = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}
        # The time limit would count all of this solver's runs, so pivots are limited instead.
        options["simplex_iteration_limit"] = 1_000_000
        options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for name, value in options.items():
            _solvers.highs.setOptionValue(name, value)
    return _solvers.highs


def exact_gauge(
    generators: Float[np.ndarray, "n m"], point: Float[np.ndarray, " n"]
) -> tuple[float, Float[np.ndarray, " n"]]:
    """The gauge of `point` in <0, generators> and a dual direction, by HiGHS.

    It maximises t subject to generators ξ = t point and |ξ| <= 1; the gauge is 1 / t.
    """
    if not point.any():
        return 0.0, np.zeros(len(point))
    generators = generators[:, generators.any(axis=0)]
    n, m = generators.shape
    widths = np.abs(generators).sum(axis=1)
    widths[widths == 0] = 1
    size = np.abs(point / widths).max()
    matrix = np.vstack([generators.T, -point / size]) / widths
    cost, lower, upper = np.zeros(m + 1), -np.ones(m + 1), np.ones(m + 1)
    cost[m], lower[m], upper[m] = -1, 0, 2
    starts = np.arange(0, n * (m + 1), n, dtype=np.int32)
    rows = np.tile(np.arange(n, dtype=np.int32), m + 1)
    zeros = np.zeros(n)
    # The counts of columns, rows and entries; then: stored by columns, minimised, with no offset.
    layout = m + 1, n, matrix.size, 1, 1, 0.0
    entries = starts, rows, matrix.ravel()
    continuous = np.zeros(m + 1, np.int32)
    highs = _solver()
    highs.passModel(*layout, cost, lower, upper, zeros, zeros, *entries, continuous)
    highs.run()
    if highs.getModelStatus() != _OPTIMAL:
        # The dual simplex method gives up on a rare degenerate programme that the primal solves.
        highs.clearSolver()
        highs.setOptionValue("simplex_strategy", _PRIMAL)
        highs.run()
        highs.setOptionValue("simplex_strategy", _DUAL)
    if highs.getModelStatus() != _OPTIMAL:
        return np.nan, zeros
    solution = highs.getSolution()
    direction = np.array(solution.row_dual) / widths
    reach = solution.col_value[m]
    return size / reach if reach > 1e-12 else np.inf, direction * np.sign(direction @ point)
