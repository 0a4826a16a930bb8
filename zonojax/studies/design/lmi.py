"""Observer gains from linear matrix inequalities. Each design checks its own result.

The conditions are those of Pourasghar, "On the fault diagnosis of dynamic systems using set-based
approaches", chapter 7, with their signs and normalisation corrected.
lumping.py adds their Eθ to the noise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.errors import InfeasibleError, InputError, exact_solver
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.studies.exact.convex import solve

_SLACK = 1e-5


class GainDesign(NamedTuple):
    """A gain, and the value of the objective that it was designed for."""

    gain: Float[np.ndarray, "n outputs"]
    cost: float


def _solve(objective: Any, constraints: list, infeasible: str) -> None:
    cvxpy = exact_solver("cvxpy")
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    ending = solve(problem)
    if ending == "infeasible":
        raise InfeasibleError(infeasible)
    if ending == "stopped":
        # It can mean either, and callers that fall back on another design should do so here too.
        raise InfeasibleError(
            f"the solver stopped without an answer. Either the plant's units are too far apart, "
            f"and it needs rescaling, or {infeasible}"
        )


def _well_scaled(plant: Nominal) -> tuple[Nominal, float, np.ndarray]:
    """The plant with its noise near 1, and the states' one unit and the outputs' units for that.

    The states keep their proportions, on which the designs' costs depend.
    """
    states, outputs = plant.scales()
    size = float(states.max())
    return plant.rescaled(np.full_like(states, size), outputs), size, outputs


def _symmetric(cvxpy: Any, blocks: list) -> Any:
    matrix = cvxpy.bmat(blocks)
    return (matrix + matrix.T) / 2


def peak_gain(closed_loop: Matrix, driven: Matrix) -> float:
    """The H∞ norm from the noise to the error, on a fine grid of frequencies."""
    resonances = np.abs(np.angle(np.linalg.eigvals(closed_loop)))
    angles = np.r_[0, np.geomspace(1e-5, np.pi, 2000), resonances]
    resolvents = np.exp(1j * angles)[:, None, None] * np.eye(len(closed_loop)) - closed_loop
    return float(np.linalg.norm(np.linalg.solve(resolvents, driven[None]), 2, axis=(1, 2)).max())


def h_infinity_gain(plant: Nominal, monotone: bool = False) -> GainDesign:
    """The observer gain with the smallest H∞ norm from the noise to the estimation error.

    The result has the `gain` and its `cost`. If `monotone`, A - LC is also kept non-negative, as a
    trajectory-based observer needs. It needs the `exact` extra.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> nominal = zj.Nominal.of(zj.Model.of(plant))
        >>> zj.h_infinity_gain(nominal).gain.shape
        (1, 1)
    """
    cvxpy = exact_solver("cvxpy")
    (A, _, C, E, F), size, outputs = _well_scaled(plant)
    (n, m), zeros = E.shape, np.zeros
    # Only a diagonal P carries the sign of PA - MC over to A - LC.
    P = cvxpy.diag(cvxpy.Variable(n)) if monotone else cvxpy.Variable((n, n), symmetric=True)
    M, level = cvxpy.Variable((n, len(C))), cvxpy.Variable()
    closed, driven = P @ A - M @ C, P @ E - M @ F
    bounded_real = [
        [P, closed, driven, zeros((n, n))],
        [closed.T, P, zeros((n, m)), np.eye(n)],
        [driven.T, zeros((m, n)), level * np.eye(m), zeros((m, n))],
        [zeros((n, n)), np.eye(n), zeros((n, m)), level * np.eye(n)],
    ]
    signs, goal = ([closed >= 0], "stable and non-negative") if monotone else ([], "stable")
    reason = f"no gain makes A - LC {goal}. Use another design."
    if monotone:  # With the LMI, a plant that has no such gain makes the solver break down.
        _solve(0, [A - M @ C >= 0], reason)
    _solve(level, [_symmetric(cvxpy, bounded_real) >> 0, *signs], reason)
    gain = np.linalg.solve(P.value, M.value)
    closed = A - gain @ C
    allowed = level.value * (1 + 100 * _SLACK)
    holds = spectral_radius(closed) < 1 and peak_gain(closed, E - gain @ F) <= allowed
    if not holds or (monotone and closed.min() < -_SLACK):
        raise InfeasibleError(reason)
    return GainDesign(gain * size / outputs, float(level.value) * size)


def w_radius_gain(plant: Nominal, rate: float = 0.8) -> GainDesign:
    """The observer gain that keeps the estimate's set smallest in a weighted norm W ⪰ I.

    The set's squared radius in that norm obeys r⁺ <= rate·r + cost. The result has the `gain` with
    the smallest `cost`. It needs the `exact` extra.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> nominal = zj.Nominal.of(zj.Model.of(plant))
        >>> zj.w_radius_gain(nominal, rate=0.5).gain.shape
        (1, 1)
    """
    if not 0 < rate < 1:
        raise InputError(f"rate is {rate}. Give a number between 0 and 1.")
    cvxpy = exact_solver("cvxpy")
    (A, _, C, E, F), size, outputs = _well_scaled(plant)
    n, m = E.shape
    W = cvxpy.Variable((n, n), symmetric=True)
    Y = cvxpy.Variable((n, len(C)))
    costs = cvxpy.Variable(m)
    closed, driven = W @ A - Y @ C, W @ E - Y @ F
    blocks = [
        [rate * W, np.zeros((n, m)), closed.T],
        [np.zeros((m, n)), cvxpy.diag(costs), driven.T],
        [closed, driven, W],
    ]
    reason = f"no gain contracts the W-radius at the rate {rate}. Raise the rate."
    condition = _symmetric(cvxpy, blocks)
    _solve(cvxpy.sum(costs), [condition >> 0, np.eye(n) << W], reason)
    gain, eigenvalues = np.linalg.solve(W.value, Y.value), np.linalg.eigvalsh(condition.value)
    if (
        eigenvalues[0] < -_SLACK * eigenvalues[-1]
        or spectral_radius(A - gain @ C) ** 2 > rate + _SLACK
    ):
        raise InfeasibleError(reason)
    return GainDesign(gain * size / outputs, float(costs.value.sum()) * size**2)


def poly_quadratically_stable(corners: Sequence[Nominal], gains: Sequence[Matrix]) -> bool:
    """Whether A - LC is proved stable for all mixtures of corners and of gains, in any order.

    This is the poly-quadratic condition of Tan et al. False means only that no proof was found.

    Examples:
        >>> plants = [zj.Plant(a, 1, 1, disturbance=1, noise=1, initial_set=1) for a in (0.8, 1.2)]
        >>> corners = [zj.Nominal.of(zj.Model.of(plant)) for plant in plants]
        >>> zj.poly_quadratically_stable(corners, [np.array([[1.0]])] * 2)
        True
    """
    cvxpy = exact_solver("cvxpy")
    n = len(corners[0].A)
    S = [cvxpy.Variable((n, n), symmetric=True) for _ in corners]
    conditions = []
    for corner, own in zip(corners, S):
        G = cvxpy.Variable((n, n))
        for gain in gains:
            moved = (corner.A - gain @ corner.C) @ G
            conditions += [
                _symmetric(cvxpy, [[G + G.T - own, moved.T], [moved, other]]) for other in S
            ]
    try:
        _solve(
            sum(map(cvxpy.trace, S)), [condition >> np.eye(2 * n) for condition in conditions], ""
        )
    except InfeasibleError:
        return False
    return all(np.linalg.eigvalsh(condition.value)[0] > 0 for condition in conditions)
