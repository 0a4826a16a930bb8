"""How far each gain rule and input design is from its exact optimum, by the fast and the gradient path."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from zonojax.design import gradient_paths
from zonojax.diagnosis.bank import Bank, BankState
from zonojax.diagnosis.inputs import Situation
from zonojax.diagnosis.joint import AdvisedGain, JointInput
from zonojax.diagnosis.problem import Problem
from zonojax.diagnosis.separation import pair_differences
from zonojax.errors import InfeasibleError, InputError
from zonojax.exact.degree import residual_fraction, total_fraction
from zonojax.exact.fractional import by_branch_and_bound, by_pencil, semidefinite_bound
from zonojax.exact.linear import exact_gauge
from zonojax.exact.observer import Set
from zonojax.exact.separating import smallest_separating_input
from zonojax.exact.stability import best_stable_gauge, least_norm_gain
from zonojax.observers.degree import DegreeGain, degree_ratio
from zonojax.observers.exclusion import AbstractExclusionGain, Condition, ExclusionNormGain
from zonojax.observers.forecast import Context, Forecast
from zonojax.observers.gains import KalmanGain
from zonojax.observers.ratio import StableBall
from zonojax.observers.safeguard import Safeguard
from zonojax.observers.stable_exclusion import ExclusionStableGain
from zonojax.sets.arithmetic import float64_enabled, full_precision, take
from zonojax.verification.checks import Check
from zonojax.verification.moments import Moment, as_set

# Caps on the slow solves of one method, so that a verification ends within minutes.
_SOLVES = 12
_GLOBAL_SOLVES = 6
_GLOBAL_SECONDS = 4.0


def _spread(moments: Sequence[Moment], count: int) -> list[Moment]:
    return (
        [moments[i] for i in np.unique(np.linspace(0, len(moments) - 1, count).astype(int))]
        if moments
        else []
    )


def _gaps(name: str, found: Any, best: Any, limit: float | None, below: float = 1e-6) -> Check:
    """The relative shortfall of maxima. It fails if too large, or if a value passes its bound."""
    gaps = 1 - (np.asarray(found) + 1e-12) / (np.asarray(best) + 1e-12)
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) == 0:
        return Check(name, "no step to compare", None)
    finding = f"gap: median {np.median(gaps):.1e}, worst {gaps.max():.1e}, in {len(gaps)} solves"
    if gaps.min() < -below:
        return Check(
            name, f"{finding}; a value passes the certified bound by {-gaps.min():.1e}", False
        )
    return Check(name, finding, None if limit is None else bool(gaps.max() <= limit))


@eqx.filter_jit
@full_precision
def _apply(
    function: Callable, bank: Bank, state: BankState, after: BankState, inputs: tuple, mode: Any
) -> Any:
    readings = zip((state.reading, after.reading), inputs)
    now, later = (
        take(bank.instants(state.alarm_step, reading, u), mode) for reading, u in readings
    )
    observer: Any = bank.method.observer
    estimate, memory = take(state.observers, mode)
    return function(
        Forecast.of(estimate, now, later, Context(state.step, mode), memory, observer.fault_box),
        observer.gain,
    )


def _on_forecast(function: Callable, moment: Moment) -> Any:
    """`function(forecast, rule)` in JAX, on the fast path's state."""
    case, step, mode = moment
    trace = jax.tree.map(
        lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, case.trace
    )
    states, inputs = (
        (take(trace.banks, k) for k in (step, step + 1)),
        (trace.inputs[step], trace.pending[step + 1]),
    )
    with float64_enabled():
        return jax.device_get(
            _apply(
                function, Bank(case.scenario.problem, case.method), *states, inputs, np.array(mode)
            )
        )


def _descend_radius(forecast: Forecast, _: Any) -> Any:
    return gradient_paths.least_f_radius(forecast)


def _ascend_gauge(forecast: Forecast, rule: Any) -> Any:
    return gradient_paths.greatest_gauge(
        forecast, rule if isinstance(rule, ExclusionStableGain) else None
    )


def _ascend_degree(forecast: Forecast, rule: Any) -> Any:
    ball = None if rule.margin is None else StableBall.of(forecast.A, forecast.C, rule.margin)
    return gradient_paths.greatest_ratio(degree_ratio(forecast), ball)


def _kalman(moments: list[Moment], tolerance: float) -> list[Check]:
    def smallness(moment: Moment, gain: Any = None) -> float:
        step = moment.redo()
        return 1 / (
            np.linalg.norm(step.corrected(step.kalman_gain() if gain is None else gain).generators)
            + 1e-9 * np.linalg.norm(step.X)
            + 1e-300
        )

    few = _spread(moments, _SOLVES)
    descended = [smallness(moment, _on_forecast(_descend_radius, moment)) for moment in few]
    return [
        _gaps(
            "F-radius, fast path",
            [smallness(m, m.gain) for m in moments],
            list(map(smallness, moments)),
            tolerance,
        ),
        _gaps("F-radius, gradient path", descended, list(map(smallness, few)), None),
    ]


def _pair(moment: Moment) -> tuple[Any, Any, Set]:
    step = moment.redo()
    ahead = moment.ahead(Set(step.center, step.X))
    return step, ahead, step.pair(ahead, moment.next_output)


def _attained(moment: Moment) -> tuple[float, float, float]:
    """The next output's gauge under the fast gain, the pair's gauge, and the present output's."""
    step, ahead, pair = _pair(moment)
    predicted = ahead.image(step.corrected(moment.gain))
    gauges = (
        (predicted.generators, moment.next_output - predicted.center),
        pair[::-1],
        (step.Y, step.innovation),
    )
    return tuple(exact_gauge(*problem)[0] for problem in gauges)  # type: ignore[return-value]


def _exclusion(moments: list[Moment], tolerance: float) -> list[Check]:
    attained, best, present = np.transpose(list(map(_attained, moments)))
    # Where the present output alone gives the pair's gauge, no finite gain attains it.
    regular = best > present * (1 + max(1e-3, 100 * tolerance))
    few = _spread(moments, _SOLVES)
    return [
        _gaps(
            f"gauge, fast path ({1 - regular.mean():.0%} of steps singular)",
            attained[regular],
            best[regular],
            10 * tolerance,
        ),
        _gaps(
            "gauge, gradient path",
            [_on_forecast(_ascend_gauge, m) for m in few],
            [_attained(m)[1] for m in few],
            None,
        ),
    ]


def _least_norm(moments: list[Moment], tolerance: float) -> list[Check]:
    found, least = [], []
    for moment in _spread(moments, 2 * _SOLVES):
        step, ahead, pair = _pair(moment)
        if np.allclose(moment.gain, step.kalman_gain(), rtol=10 * tolerance, atol=1e-12):
            continue
        # The direction may not be unique, so take the one that the fast gain was built on.
        condition = _on_forecast(_condition, moment)
        if (
            np.abs(condition.axis @ moment.gain - condition.row).max()
            <= 1e-3 * np.abs(condition.row).max()
        ):
            found.append(1 / (1 + np.linalg.norm(step.A - moment.gain @ step.C, 2)))
            least.append(
                1
                / (
                    1
                    + least_norm_gain(
                        step.A, step.C, condition.axis, condition.axis @ moment.gain
                    ).value
                )
            )
    return [_gaps("|A - LC|₂ against the SDP", found, least, 100 * tolerance, below=1e-4)]


def _condition(forecast: Forecast, rule: Any) -> Any:
    return Condition.of(forecast, rule.pair_bounds(forecast).direction)


def _stable_matrices(moment: Moment) -> tuple:
    rule: Any = moment.case.method.observer.gain  # type: ignore[attr-defined]
    step, ahead, pair = _pair(moment)
    T = np.eye(len(step.A)) if rule.coordinates is None else rule.coordinates
    T = T[moment.mode] if T.ndim == 3 else T
    back = np.linalg.inv(T)
    return pair, T @ step.A @ back, step.C @ back, ahead.matrix @ back, T @ moment.gain, rule.bound


def _stable_bound(moments: list[Moment], tolerance: float) -> list[Check]:
    excess = max(
        np.linalg.norm(A - L @ C, 2) - bound
        for _, A, C, _, L, bound in map(_stable_matrices, moments)
    )
    attained, best, _ = np.transpose(list(map(_attained, moments)))
    return [
        Check(
            "stability bound",
            f"|A - LC|₂ less its bound is at most {excess:.1e}",
            bool(excess <= 1e-3 * tolerance),
        ),
        _gaps("gauge against the LP's upper bound", attained, best, None),
    ]


def _stable_global(moments: list[Moment], tolerance: float) -> list[Check]:
    few, bounds = _spread(moments, _GLOBAL_SOLVES), []
    for pair, A, C, next_C, _, bound in map(_stable_matrices, few):
        bounds.append(
            best_stable_gauge(
                pair.generators, pair.center, A, C, next_C, bound, _GLOBAL_SECONDS
            ).bound
        )
    return [
        _gaps(
            "gauge against SCIP's bound, fast path",
            [_attained(m)[0] for m in few],
            bounds,
            None,
            1e-4,
        ),
        _gaps(
            "gauge against SCIP's bound, gradient path",
            [_on_forecast(_ascend_gauge, m) for m in few],
            bounds,
            None,
            1e-4,
        ),
    ]


def _degree(moments: list[Moment], tolerance: float) -> list[Check]:
    margin = moments[0].case.method.observer.gain.margin  # type: ignore[attr-defined]
    fast, ascended, best = [], [], []
    for moment in _spread(moments, 2 * _SOLVES):
        step, ahead, _ = _pair(moment)
        fraction = residual_fraction(step, ahead, moment.next_output, margin)
        # A supremum at an infinite gain leaves the Kalman gain in place.
        if margin is not None or not np.allclose(moment.gain, step.kalman_gain(), rtol=tolerance):
            best.append(
                by_pencil(fraction).value if margin is None else semidefinite_bound(fraction)
            )
            fast.append(fraction(moment.gain.ravel()))
            ascended.append(fraction(_on_forecast(_ascend_degree, moment).ravel()))
    return [
        _gaps("degree, fast path", fast, best, tolerance, tolerance),
        _gaps("degree, gradient path", ascended, best, None, tolerance),
    ]


def _frobenius_bound(moments: list[Moment], tolerance: float) -> list[Check]:
    method: Any = moments[0].case.method
    limit = (
        1
        - (
            method.input_rule
            if isinstance(method.observer.gain, AdvisedGain)
            else method.observer.gain
        ).margin
    )
    excess = max(np.sum((m.now.center["A"] - m.gain @ m.now.sensing) ** 2) - limit for m in moments)
    return [
        Check(
            "stability constraint",
            f"|A - LC|²_F less its limit is at most {excess:.1e}",
            bool(excess <= tolerance),
        )
    ]


def _safeguarded(moments: list[Moment], tolerance: float) -> list[Check]:
    rule: Any = moments[0].case.method.observer.gain  # type: ignore[attr-defined]

    def excess(moment: Moment) -> float:
        condition = take(moment.case.method.observer.gain.conditions, moment.mode)  # type: ignore[attr-defined]
        closed = (
            condition.coordinates
            @ (condition.A - moment.gain @ condition.C)
            @ np.linalg.inv(condition.coordinates)
        )
        is_fallback = not rule.steady and np.allclose(
            moment.gain, moment.redo().kalman_gain(), rtol=100 * tolerance
        )
        return (
            -np.inf
            if is_fallback
            else np.linalg.norm(closed, 2, axis=(1, 2)).max() - condition.bound
        )

    worst = max(map(excess, moments))
    return [
        Check(
            "safeguard", f"the norm less its bound is at most {worst:.1e}", bool(worst <= tolerance)
        )
    ]


@eqx.filter_jit
@full_precision
def _joint_designs(bank: Bank, state: BankState) -> tuple:
    rule: Any = bank.method.input_rule
    situation: Situation = bank.situation(state)
    degree, choice = rule.objective(situation), rule(situation)
    ascended = gradient_paths.greatest_total_degree(degree, bank.problem.admissible_inputs())
    return degree.weights, (choice.advice, choice.input), ascended


def _joint(moments: list[Moment], tolerance: float) -> list[Check]:
    values: list[list[float]] = [[], [], []]
    for case, step, _ in _spread(moments, _GLOBAL_SOLVES):
        rule, state, problem = (
            case.method.input_rule,
            take(case.trace.banks, step),
            case.scenario.problem,
        )
        state = jax.tree.map(
            lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, state
        )
        with float64_enabled():
            weights, *designs = jax.device_get(_joint_designs(Bank(problem, case.method), state))
        live = np.flatnonzero(weights > 0)
        sets = [
            [as_set(stacked, i) for i in live]
            for stacked in (state.observers.estimate, state.input_memory.open_loop)
        ]
        equations = [case.equations(step, step)[i] for i in live]
        fraction = total_fraction(
            equations,
            *sets,
            state.reading.output,
            weights[live],
            rule.widening,
            rule.margin,
            problem.input_set,
        )  # type: ignore[attr-defined, call-arg]
        for column, (gains, u) in zip(values, designs):
            column.append(fraction(np.append(gains[live], u)))
        bound = semidefinite_bound(fraction)
        # The relaxation is usually tight, and then there is nothing left to branch on.
        values[2].append(
            bound
            if values[0][-1] > bound * (1 - 1e-4)
            else by_branch_and_bound(fraction, _GLOBAL_SECONDS).bound
        )
    return [
        _gaps(f"total degree, {path} path", found, values[2], None, 1e-4)
        for path, found in zip(("fast", "gradient"), values)
    ]


def _with_solvers(comparison: Callable, *arguments: Any) -> list[Check]:
    try:
        return comparison(*arguments)
    except InputError as error:
        return [Check("exact optimum", f"skipped: {error}", None)]


def gain_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The checks that apply to the method's gain rule and joint design."""
    method = moments[0].case.method
    rule, comparisons = getattr(method.observer, "gain", None), []
    if isinstance(rule, KalmanGain):
        comparisons = [_kalman]
    elif isinstance(rule, ExclusionStableGain):
        comparisons = [_stable_bound, _stable_global]
    elif isinstance(rule, AbstractExclusionGain):
        comparisons = [_exclusion] + [_least_norm] * isinstance(rule, ExclusionNormGain)
    elif isinstance(rule, DegreeGain):
        comparisons = [_frobenius_bound] * (rule.margin is not None) + [_degree]
    elif isinstance(rule, AdvisedGain):
        comparisons = [_frobenius_bound]
    elif isinstance(rule, Safeguard):
        comparisons = [_safeguarded]
    if isinstance(method.input_rule, JointInput) and method.input_rule.margin is not None:
        comparisons.append(_joint)
    return [
        check
        for comparison in comparisons
        for check in _with_solvers(comparison, moments, tolerance)
    ]


def separating_gaps(designs: list[tuple[Problem, Any]]) -> list[Check]:
    """For some cells' separating inputs: does HiGHS confirm them, and how near is the least norm?"""
    ratios, unconfirmed, solved = [], 0, []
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
        for pairs, inputs, rule, cost in solved:
            try:
                ratios.append(
                    smallest_separating_input(
                        pairs, inputs, rule.order, 0.0, 4 * _GLOBAL_SECONDS
                    ).bound
                    / max(cost, 1e-300)
                )
            except InfeasibleError:
                continue
        proved = [ratio for ratio in ratios if ratio > 0]
        return [
            _gaps("norm against the exact lower bound", proved, np.ones(len(proved)), None, 1e-4)
        ]

    certified = sum(bool(rule.certified) for _, rule in designs)
    finding = f"{certified} of {len(designs)} cells have a guarantee; HiGHS refutes {unconfirmed}"
    return [Check("separation certified", finding, unconfirmed == 0), *_with_solvers(against_exact)]
