"""The degree gain and the joint design against their exact optima."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from zonojax.core.diagnosis.bank import Bank, BankState
from zonojax.core.diagnosis.input_wrappers import own_memory
from zonojax.core.diagnosis.joint import AdvisedGain, JointInput
from zonojax.core.gains.degree import DegreeGain, degree_ratio
from zonojax.core.gains.forecast import Forecast
from zonojax.core.gains.ratio import StableBall
from zonojax.maths.numerics.precision import float64_enabled, full_precision, in_precision
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.design import gradient_paths
from zonojax.studies.exact.degree import residual_fraction, total_fraction
from zonojax.studies.exact.fractional import by_branch_and_bound, by_pencil, semidefinite_bound
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.comparison import (
    GLOBAL_SECONDS,
    GLOBAL_SOLVES,
    SOLVES,
    on_forecast,
    shortfall,
    spread,
)
from zonojax.studies.verification.moments import Moment, as_set


def _ascend_degree(forecast: Forecast, rule: DegreeGain) -> Array:
    ball = None if rule.margin is None else StableBall.of(forecast.A, forecast.C, rule.margin)
    return gradient_paths.greatest_ratio(degree_ratio(forecast), ball)


def degree_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The degree against the pencil or, under the constraint, the semidefinite bound."""
    margin = moments[0].rule.margin
    fast, ascended, best = [], [], []
    for moment in spread(moments, 2 * SOLVES):
        step, ahead, _ = moment.output_pair()
        fraction = residual_fraction(step, ahead, moment.next_output, margin)
        # A supremum at an infinite gain leaves the Kalman gain in place.
        if margin is not None or not np.allclose(moment.gain, step.kalman_gain(), rtol=tolerance):
            best.append(by_pencil(fraction) if margin is None else semidefinite_bound(fraction))
            fast.append(fraction(moment.gain.ravel()))
            ascended.append(fraction(on_forecast(_ascend_degree, moment).ravel()))
    return [
        shortfall("degree, fast path", fast, best, tolerance, tolerance),
        shortfall("degree, gradient path", ascended, best, None, tolerance),
    ]


def frobenius_bound(moments: list[Moment], tolerance: float) -> list[Check]:
    """Whether every gain meets the constraint on |A - LC|²_F."""
    rule = moments[0].rule
    if isinstance(rule, AdvisedGain):
        rule = moments[0].case.method.input_rule
    limit = 1 - rule.margin
    excess = max(np.sum((m.now.center["A"] - m.gain @ m.now.sensing) ** 2) - limit for m in moments)
    what = "|A - LC|²_F less its limit is at most"
    return [at_most("stability constraint", what, excess, tolerance)]


@eqx.filter_jit
@full_precision
def _joint_designs(bank: Bank, state: BankState) -> tuple:
    rule, situation = bank.method.input_rule, bank.situation(state)
    situation = situation._replace(memory=own_memory(situation.memory))
    assert isinstance(rule, JointInput)
    degree, choice = rule.objective(situation), rule(situation)
    ascended = gradient_paths.greatest_total_degree(degree, bank.problem.admissible_inputs())
    return degree.weights, (choice.advice, choice.input), ascended


def joint_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The total degree against a certified upper bound."""
    values: list[list[float]] = [[], [], []]
    for case, step, _ in spread(moments, GLOBAL_SOLVES):
        rule, problem = case.method.input_rule, case.scenario.problem
        assert isinstance(rule, JointInput)
        state = in_precision(take(case.trace.banks, step), "float64")
        with float64_enabled():
            weights, *designs = jax.device_get(_joint_designs(Bank(problem, case.method), state))
        live = np.flatnonzero(weights > 0).tolist()
        estimates, open_loop = [
            [as_set(stacked, i) for i in live]
            for stacked in (state.observers.estimate, own_memory(state.input_memory).open_loop)
        ]
        equations = [case.equations(step, step)[i] for i in live]
        fraction = total_fraction(
            equations,
            estimates,
            open_loop,
            state.reading.output,
            weights[live],
            rule.widening,
            rule.margin,
            problem.input_set,
        )
        for column, (gains, u) in zip(values, designs):
            column.append(fraction(np.append(gains[live], u)))
        bound = semidefinite_bound(fraction)
        # The relaxation is usually tight, and then there is nothing left to branch on.
        if not values[0][-1] > bound * (1 - 1e-4):
            bound = by_branch_and_bound(fraction, GLOBAL_SECONDS).bound
        values[2].append(bound)
    return [
        shortfall(f"total degree, {path} path", found, values[2], None, 1e-4)
        for path, found in zip(("fast", "gradient"), values)
    ]
