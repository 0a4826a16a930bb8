"""The exclusion gains against their exact optima."""

import numpy as np
from jaxtyping import Array, Float

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.exclusion import AbstractExclusionGain, Condition
from zonojax.core.gains.forecast import Forecast
from zonojax.core.gains.stable_exclusion import ExclusionStableGain
from zonojax.studies.design import gradient_paths
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.stability import best_stable_gauge, least_norm_gain
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.comparison import (
    GLOBAL_SECONDS,
    GLOBAL_SOLVES,
    SOLVES,
    on_forecast,
    shortfall,
    spread,
)
from zonojax.studies.verification.moments import Moment


def _ascend_gauge(forecast: Forecast, rule: AbstractGainRule) -> Array:
    return gradient_paths.greatest_gauge(
        forecast, rule if isinstance(rule, ExclusionStableGain) else None
    )


def _attained(moments: list[Moment]) -> Float[np.ndarray, "3 moments"]:
    """The next output's gauge under the fast gain, the pair's gauge, and the present output's."""
    gauges = []
    for moment in moments:
        step, ahead, pair = moment.output_pair()
        predicted = ahead.image(step.corrected(moment.gain))
        residual = predicted.generators, moment.next_output - predicted.center
        problems = residual, pair[::-1], (step.Y, step.innovation)
        gauges.append([exact_gauge(*problem)[0] for problem in problems])
    return np.transpose(gauges)


def gauge_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The next output's gauge against the pair's, which HiGHS finds."""
    attained, best, present = _attained(moments)
    # Where the present output alone gives the pair's gauge, no finite gain attains it.
    regular = best > present * (1 + max(1e-3, 100 * tolerance))
    name = f"gauge, fast path ({1 - regular.mean():.0%} of steps singular)"
    ascended = [on_forecast(_ascend_gauge, moment) for moment in spread(moments, SOLVES)]
    return [
        shortfall(name, attained[regular], best[regular], 10 * tolerance),
        shortfall("gauge, gradient path", ascended, spread(list(best), SOLVES), None),
    ]


def _condition(forecast: Forecast, rule: AbstractExclusionGain) -> Condition:
    return Condition.of(forecast, rule.pair_bounds(forecast).direction)


def norm_gap(moments: list[Moment], tolerance: float) -> list[Check]:
    """|A - LC|₂ against the least that the gain's condition allows."""
    found, least = [], []
    for moment in spread(moments, 2 * SOLVES):
        step, ahead, pair = moment.output_pair()
        if np.allclose(moment.gain, step.kalman_gain(), rtol=10 * tolerance, atol=1e-12):
            continue
        # The direction may not be unique, so take the one that the fast gain was built on.
        condition = on_forecast(_condition, moment)
        row = condition.axis @ moment.gain
        if np.abs(row - condition.row).max() <= 1e-3 * np.abs(condition.row).max():
            found.append(1 / (1 + np.linalg.norm(step.A - moment.gain @ step.C, 2)))
            least.append(1 / (1 + least_norm_gain(step.A, step.C, condition.axis, row)))
    return [shortfall("|A - LC|₂ against the SDP", found, least, 100 * tolerance, below=1e-4)]


def _stable_matrices(moment: Moment) -> tuple:
    rule = moment.rule
    step, ahead, pair = moment.output_pair()
    T = np.eye(len(step.A)) if rule.coordinates is None else rule.coordinates
    T = T[moment.mode] if T.ndim == 3 else T
    back = np.linalg.inv(T)
    return pair, T @ step.A @ back, step.C @ back, ahead.matrix @ back, T @ moment.gain, rule.bound


def stability_bound(moments: list[Moment], tolerance: float) -> list[Check]:
    """Whether every gain keeps its bound, and what that costs against no bound."""
    excess = max(
        np.linalg.norm(A - L @ C, 2) - bound
        for _, A, C, _, L, bound in map(_stable_matrices, moments)
    )
    attained, best, _ = _attained(moments)
    return [
        at_most("stability bound", "|A - LC|₂ less its bound is at most", excess, 1e-3 * tolerance),
        shortfall("gauge against the LP's upper bound", attained, best, None),
    ]


def stable_gauge_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The gauge against SCIP's bound on the best stable gain."""
    few = spread(moments, GLOBAL_SOLVES)
    bounds = [
        best_stable_gauge(pair.generators, pair.center, A, C, next_C, bound, GLOBAL_SECONDS).bound
        for pair, A, C, next_C, _, bound in map(_stable_matrices, few)
    ]
    found = {"fast": _attained(few)[0], "gradient": [on_forecast(_ascend_gauge, m) for m in few]}
    return [
        shortfall(f"gauge against SCIP's bound, {path} path", gauges, bounds, None, 1e-4)
        for path, gauges in found.items()
    ]
