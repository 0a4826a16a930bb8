"""How far a method's gains and inputs are from their exact optima."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.design import gradient_paths
from zonojax.diagnosis.joint import AdvisedGain, JointInput
from zonojax.diagnosis.problem import Problem
from zonojax.diagnosis.separation import pair_differences
from zonojax.errors import InputError
from zonojax.exact.linear import exact_gauge
from zonojax.exact.separating import smallest_separating_input
from zonojax.kernels.arithmetic import take
from zonojax.observers.degree import DegreeGain
from zonojax.observers.exclusion import AbstractExclusionGain, ExclusionNormGain
from zonojax.observers.forecast import Forecast
from zonojax.observers.gains import KalmanGain
from zonojax.observers.safeguard import Safeguard
from zonojax.observers.stable_exclusion import ExclusionStableGain
from zonojax.verification.checks import Check
from zonojax.verification.comparison import GLOBAL_SECONDS, SOLVES, on_forecast, shortfall, spread
from zonojax.verification.degree_gaps import degree_gaps, frobenius_bound, joint_gaps
from zonojax.verification.exclusion_gaps import (
    gauge_gaps,
    norm_gap,
    stability_bound,
    stable_gauge_gaps,
)
from zonojax.verification.moments import Moment


def _descend_radius(forecast: Forecast, _: Any) -> Any:
    return gradient_paths.least_f_radius(forecast)


def _kalman(moments: list[Moment], tolerance: float) -> list[Check]:
    def smallness(moment: Moment, gain: Any = None) -> float:
        step = moment.redo()
        generators = step.corrected(step.kalman_gain() if gain is None else gain).generators
        return float(1 / (np.linalg.norm(generators) + 1e-9 * np.linalg.norm(step.X) + 1e-300))

    few = spread(moments, SOLVES)
    descended = [smallness(moment, on_forecast(_descend_radius, moment)) for moment in few]
    return [
        shortfall(
            "F-radius, fast path",
            [smallness(m, m.gain) for m in moments],
            list(map(smallness, moments)),
            tolerance,
        ),
        shortfall("F-radius, gradient path", descended, list(map(smallness, few)), None),
    ]


def _safeguarded(moments: list[Moment], tolerance: float) -> list[Check]:
    rule = moments[0].rule

    def excess(moment: Moment) -> float:
        if not rule.steady and np.allclose(
            moment.gain, moment.redo().kalman_gain(), rtol=100 * tolerance
        ):
            return -np.inf  # The rule has fallen back on the Kalman gain.
        condition = take(moment.rule.conditions, moment.mode)
        T = condition.coordinates
        closed = T @ (condition.A - moment.gain @ condition.C) @ np.linalg.inv(T)
        return np.linalg.norm(closed, 2, axis=(1, 2)).max() - condition.bound

    worst = max(map(excess, moments))
    return [
        Check(
            "safeguard", f"the norm less its bound is at most {worst:.1e}", bool(worst <= tolerance)
        )
    ]


def _with_solvers(comparison: Callable, *arguments: Any) -> list[Check]:
    try:
        return comparison(*arguments)
    except InputError as error:
        return [Check("exact optimum", f"skipped: {error}", None)]


def gain_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The checks that apply to the method's gain rule and joint design."""
    method = moments[0].case.method
    rule, comparisons = moments[0].rule, []
    if isinstance(rule, KalmanGain):
        comparisons = [_kalman]
    elif isinstance(rule, ExclusionStableGain):
        comparisons = [stability_bound, stable_gauge_gaps]
    elif isinstance(rule, AbstractExclusionGain):
        comparisons = [gauge_gaps] + [norm_gap] * isinstance(rule, ExclusionNormGain)
    elif isinstance(rule, DegreeGain):
        comparisons = [frobenius_bound] * (rule.margin is not None) + [degree_gaps]
    elif isinstance(rule, AdvisedGain):
        comparisons = [frobenius_bound]
    elif isinstance(rule, Safeguard):
        comparisons = [_safeguarded]
    if isinstance(method.input_rule, JointInput) and method.input_rule.margin is not None:
        comparisons.append(joint_gaps)
    return [
        check
        for comparison in comparisons
        for check in _with_solvers(comparison, moments, tolerance)
    ]


def separating_gaps(designs: list[tuple[Problem, Any]]) -> list[Check]:
    """Does HiGHS confirm these separating inputs, and how near is the least norm?"""
    solved: list[tuple] = []
    unconfirmed = 0
    for problem, rule in designs:
        pairs = pair_differences(problem, rule.horizon, rule.first_output)
        u = np.ravel(rule.inputs)
        least = min(
            exact_gauge(np.hstack([G, (S * u).reshape(len(G), -1)]), c + T @ u)[0]
            for c, T, G, S in zip(*pairs)
        )
        unconfirmed += bool(rule.certified and least < 1 - 1e-7)
        if rule.certified and len(solved) < 2:
            solved.append((pairs, problem.admissible_inputs(), rule, np.linalg.norm(u, rule.order)))

    def against_exact() -> list[Check]:
        ratios = []
        for pairs, inputs, rule, cost in solved:
            try:
                exact = smallest_separating_input(
                    pairs, inputs, rule.order, 0.0, 4 * GLOBAL_SECONDS
                )
            except InputError:  # None exists, or none was found in time.
                continue
            ratios.append(exact.bound / max(cost, 1e-300))
        proved = [ratio for ratio in ratios if ratio > 0]
        return [
            shortfall(
                "norm against the exact lower bound", proved, np.ones(len(proved)), None, 1e-4
            )
        ]

    certified = sum(bool(rule.certified) for _, rule in designs)
    finding = f"{certified} of {len(designs)} cells have a guarantee; HiGHS refutes {unconfirmed}"
    return [Check("separation certified", finding, unconfirmed == 0), *_with_solvers(against_exact)]
