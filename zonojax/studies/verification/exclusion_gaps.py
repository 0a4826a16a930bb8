"""The exclusion gains against their exact optima."""

from typing import Any

import numpy as np

from zonojax.core.gains.exclusion import Condition
from zonojax.core.gains.forecast import Forecast
from zonojax.core.gains.stable_exclusion import ExclusionStableGain
from zonojax.studies.design import gradient_paths
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.stability import best_stable_gauge, least_norm_gain
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.comparison import (
    GLOBAL_SECONDS,
    GLOBAL_SOLVES,
    SOLVES,
    on_forecast,
    output_pair,
    shortfall,
    spread,
)
from zonojax.studies.verification.moments import Moment


def _ascend_gauge(forecast: Forecast, rule: Any) -> Any:
    return gradient_paths.greatest_gauge(
        forecast, rule if isinstance(rule, ExclusionStableGain) else None
    )


def _attained(moment: Moment) -> tuple[float, float, float]:
    """The next output's gauge under the fast gain, the pair's gauge, and the present output's."""
    step, ahead, pair = output_pair(moment)
    predicted = ahead.image(step.corrected(moment.gain))
    gauges = (
        (predicted.generators, moment.next_output - predicted.center),
        pair[::-1],
        (step.Y, step.innovation),
    )
    return tuple(exact_gauge(*problem)[0] for problem in gauges)  # type: ignore[return-value]


def gauge_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The next output's gauge against the pair's, which HiGHS finds."""
    attained, best, present = np.transpose(list(map(_attained, moments)))
    # Where the present output alone gives the pair's gauge, no finite gain attains it.
    regular = best > present * (1 + max(1e-3, 100 * tolerance))
    few = spread(moments, SOLVES)
    return [
        shortfall(
            f"gauge, fast path ({1 - regular.mean():.0%} of steps singular)",
            attained[regular],
            best[regular],
            10 * tolerance,
        ),
        shortfall(
            "gauge, gradient path",
            [on_forecast(_ascend_gauge, m) for m in few],
            [_attained(m)[1] for m in few],
            None,
        ),
    ]


def _condition(forecast: Forecast, rule: Any) -> Any:
    return Condition.of(forecast, rule.pair_bounds(forecast).direction)


def norm_gap(moments: list[Moment], tolerance: float) -> list[Check]:
    """|A - LC|₂ against the least that the gain's condition allows."""
    found, least = [], []
    for moment in spread(moments, 2 * SOLVES):
        step, ahead, pair = output_pair(moment)
        if np.allclose(moment.gain, step.kalman_gain(), rtol=10 * tolerance, atol=1e-12):
            continue
        # The direction may not be unique, so take the one that the fast gain was built on.
        condition = on_forecast(_condition, moment)
        row = condition.axis @ moment.gain
        if np.abs(row - condition.row).max() <= 1e-3 * np.abs(condition.row).max():
            found.append(1 / (1 + np.linalg.norm(step.A - moment.gain @ step.C, 2)))
            least.append(1 / (1 + least_norm_gain(step.A, step.C, condition.axis, row).value))
    return [shortfall("|A - LC|₂ against the SDP", found, least, 100 * tolerance, below=1e-4)]


def _stable_matrices(moment: Moment) -> tuple:
    rule = moment.rule
    step, ahead, pair = output_pair(moment)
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
    attained, best, _ = np.transpose(list(map(_attained, moments)))
    return [
        Check(
            "stability bound",
            f"|A - LC|₂ less its bound is at most {excess:.1e}",
            bool(excess <= 1e-3 * tolerance),
        ),
        shortfall("gauge against the LP's upper bound", attained, best, None),
    ]


def stable_gauge_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    """The gauge against SCIP's bound on the best stable gain."""
    few, bounds = spread(moments, GLOBAL_SOLVES), []
    for pair, A, C, next_C, _, bound in map(_stable_matrices, few):
        bounds.append(
            best_stable_gauge(
                pair.generators, pair.center, A, C, next_C, bound, GLOBAL_SECONDS
            ).bound
        )
    return [
        shortfall(
            "gauge against SCIP's bound, fast path",
            [_attained(m)[0] for m in few],
            bounds,
            None,
            1e-4,
        ),
        shortfall(
            "gauge against SCIP's bound, gradient path",
            [on_forecast(_ascend_gauge, m) for m in few],
            bounds,
            None,
            1e-4,
        ),
    ]
