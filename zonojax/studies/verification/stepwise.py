"""Every step of the fast path, redone by the reference from the same state."""

import numpy as np

from zonojax.core.diagnosis.bank_tests import AbstractBankTest
from zonojax.core.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.core.diagnosis.inputs import AAFDInput, StudyInput
from zonojax.core.diagnosis.pieces import Boxes
from zonojax.core.diagnosis.residual_tests import GaugeTest
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.diagnosis.window_bounds import window_in
from zonojax.core.observers.predictor import Predictor
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.loop import best_input, spread_form
from zonojax.studies.exact.observer import Equation, Set, window_gauge
from zonojax.studies.trials.study import UNWATCHED
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.moments import Case, Moment, as_set

# HiGHS works to 1e-9 on scaled rows, which a thin set magnifies.
_SOLVER_ACCURACY = 1e-7


def _gauge_in_boxes(boxes: Boxes, x: np.ndarray) -> float:
    """Of the state, in the piece that holds it best."""
    own = take(boxes.states, (boxes.left, slice(len(x))))
    return float((np.abs(x - own.center) / np.maximum(own.spread, 1e-300)).max(axis=1).min())


def _state_is_enclosed(cases: list[Case]) -> Check:
    gauges = [0.0]
    for case in cases:
        mode = int(case.scenario.injected[case.injection])
        if mode == UNWATCHED:
            mode, last = 0, min(case.trace.outcome.onset - 1, case.trace.outcome.step)
        else:
            last = case.trace.outcome.step
        for step in range(int(last) + 1):
            center, generators = as_set(case.trace.estimates, step, mode)
            x = np.asarray(case.trace.states[step])
            if np.isfinite(generators).all():
                gauges.append(exact_gauge(generators[: len(x)], x - center[: len(x)])[0])
            if (boxes := case.trace.banks.boxes) is not None:
                gauges.append(_gauge_in_boxes(take(boxes, (step, mode)), x))
    worst = np.nanmax(gauges)
    return Check(
        "true state in its set",
        f"largest gauge {worst:.6f} in {len(gauges) - 1:,} sets",
        bool(worst <= 1 + 10 * _SOLVER_ACCURACY),
    )


def _stored_window_gauge(moment: Moment) -> float:
    """For a nonlinear plant or steady unknowns, whose equations the reference does not have."""
    case, step, mode = moment
    window = window_in(case.trace.banks.tests, step + 1, mode)
    n = len(window.origin)

    def equations(rows: slice) -> list[Equation]:
        own = zip(np.asarray(window.equations[..., rows]), np.asarray(window.data[:, 0, rows]))
        return [Equation(H[:n].T, -target, H[n:].T, H[:0].T) for H, target in own]

    start = Set(np.asarray(window.origin), np.asarray(window.start).T)
    moves, senses = equations(slice(-n, None))[:-1], equations(slice(-n))
    return window_gauge(start, moves, senses, [np.zeros(window.outputs)] * len(senses))


def _exact_margin(moment: Moment) -> float:
    """The gauge that the method's test bounds, by HiGHS."""
    case, step, mode = moment
    trace, inputs = case.trace, np.asarray(case.trace.inputs)
    if not isinstance(case.method.test, WindowTest):
        return exact_gauge(*as_set(trace.residuals, step, mode)[::-1])[0]
    problem = case.scenario.problem
    models = problem.models
    if any(part is not None for part in (models.maps, models.steady, models.tolerances)):
        return _stored_window_gauge(moment)
    count = case.method.test.instants(problem.steps, problem.models.sizes[2])
    earlier = [Moment(case, k, mode) for k in range(max(0, step + 2 - count), step + 1)]
    moves = [m.now.transition(m.estimate, inputs[m.step]) for m in earlier]
    senses = [m.now.measurement(m.estimate, inputs[m.step]) for m in earlier]
    senses.append(moment.ahead(as_set(trace.estimates, step + 1, mode)))
    start = case.reference.initial_set if count > problem.steps else earlier[0].estimate
    return window_gauge(start, moves, senses, list(trace.outputs[earlier[0].step : step + 2]))


def _is_by_box(moment: Moment) -> bool:
    """Whether the mode's box excluded it, where its test did not."""
    trace, step, mode = moment.case.trace, moment.step, moment.mode
    boxes = trace.banks.boxes
    return boxes is not None and bool(1 < boxes.margin[step + 1, mode] == trace.margins[step, mode])


def _verdicts(moments: list[Moment], tolerance: float) -> list[Check]:
    exact = np.array([_exact_margin(moment) for moment in moments])
    margins = np.array([m.case.trace.margins[m.step, m.mode] for m in moments])
    excluded = np.array([not m.case.trace.alive[m.step + 1, m.mode] for m in moments], bool)
    # HiGHS fails on a set too thin for float64, and its NaN then compares as false.
    unsound = (excluded & (exact < 1 - _SOLVER_ACCURACY)) | (margins > exact * (1 + 1e-5) + 1e-6)
    by_box = np.array([_is_by_box(moment) for moment in moments], bool)
    unsound &= ~by_box
    missed, test = ~excluded & (exact > 1 + tolerance), moments[0].case.method.test
    whole_window = isinstance(test, WindowTest) and test.directions is None
    claims_exactness = isinstance(test, GaugeTest) or whole_window
    finding = f"{unsound.sum()} unsound in {len(moments):,} tests; {excluded.sum():,} exclude"
    if by_box.any():
        finding += f", {by_box.sum():,} of them by a box, which has no exact test"
    is_complete = not missed.any() if claims_exactness else None
    return [
        Check("exclusions confirmed", finding, not unsound.any()),
        Check("none missed", f"{missed.sum()} that the exact test makes", is_complete),
    ]


def _sets_match(moments: list[Moment], tolerance: float) -> Check:
    """Compare supports: the residual set must match, and the reduced set must enclose."""
    random, worst = np.random.default_rng(0), 0.0
    for moment in moments:
        step, trace = moment.redo(), moment.case.trace
        states = step.corrected(moment.gain)
        predicted = moment.ahead(states).image(states)
        residual = predicted._replace(center=moment.next_output - predicted.center)
        for exact, fast, equal in (
            (states, as_set(trace.estimates, moment.step + 1, moment.mode), False),
            (residual, as_set(trace.residuals, moment.step, moment.mode), True),
        ):
            directions = random.normal(size=(8, len(exact.center)))
            own, other = (
                directions @ z.center + np.abs(directions @ z.generators).sum(axis=1)
                for z in (exact, fast)
            )
            # Rounding margins grow with the gain and with the size of the signals.
            correction = np.abs(moment.gain).sum() * np.abs(moment.next_output).sum()
            size = np.abs(exact.generators).sum() + np.abs(exact.center).sum() + correction
            worst = max(
                worst, (np.abs(own - other) if equal else own - other).max() / (size + 1e-300)
            )
    return at_most("sets, step by step", "largest relative difference", worst, tolerance)


def _inputs(cases: list[Case], tolerance: float) -> list[Check]:
    problem, rule = cases[0].scenario.problem, cases[0].method.input_rule
    given = isinstance(rule, StudyInput) and problem.given_inputs is not None
    if given or problem.input_set is None:
        return []
    spreads = isinstance(rule, AAFDInput | StudyInput) and problem.models.D is None
    spreads &= problem.models.maps is None and problem.loop is None and not problem.models.lag
    spreads &= isinstance(rule, AAFDInput) or problem.lookahead is None
    outside, shortfall = 0, 0.0
    for case in cases:
        inputs = case.scenario.problem.admissible_inputs()
        for step in range(int(case.trace.outcome.step)):
            u = np.asarray(case.trace.inputs[step], float)
            alive = np.flatnonzero(case.trace.alive[step])
            outside += not inputs.holds(u)
            if spreads and len(alive) > 1:
                equations = case.equations(step, step)
                sets = [as_set(case.trace.estimates, step, i) for i in alive]
                form = spread_form(
                    [equations[i] for i in alive], sets, np.asarray(case.trace.outputs[step])
                )
                fast, best = (
                    np.append(v, 1) @ form @ np.append(v, 1) for v in (u, best_input(form, inputs))
                )
                shortfall = max(shortfall, 1 - fast / best if best > 0 else 0)
    checks = [Check("inputs admissible", f"{outside} outside the input set", outside == 0)]
    optimal = at_most("input optimal", "largest gap", shortfall, tolerance)
    return [*checks, optimal] if spreads else checks


def stepwise_checks(cases: list[Case], moments: list[Moment], tolerance: float) -> list[Check]:
    """Soundness of sets and verdicts, and agreement of sets and inputs within `tolerance`."""
    covered = [case for case in cases if case.scenario.truth.within_model]
    checks = [_state_is_enclosed(covered)] if covered else []
    if cases[0].scenario.problem.models.has_gaps:
        return [
            *checks,
            Check("exact comparisons", "none, as the reference needs every sample", None),
        ]
    # These tests go beyond the residual set, so its gauge says nothing of them.
    if not isinstance(cases[0].method.test, AbstractBankTest | EllipsoidTest):
        checks += _verdicts(moments, 10 * tolerance)
    linear = cases[0].scenario.problem.models.maps is None
    if linear and isinstance(cases[0].method.observer, Predictor):
        checks.append(_sets_match(moments, tolerance))
    return checks + _inputs(cases, tolerance)
