"""The limits' filter against a reference of its own: the worst future that a mode can really have.

For a probe that was applied, each mode that is left is run on under the controller alone, with its
actuator gains held at each corner of their bounds. For such a linear loop the worst signals follow
exactly from the sets' generators. They must keep the limits.
"""

import itertools
from typing import Any

import numpy as np

from zonojax.core.diagnosis.input_wrappers import feedback_memory
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.exact.observer import Set
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.comparison import spread
from zonojax.studies.verification.moments import Case, Moment

_FUTURE_STEPS = 150
_MOST_PROBES = 60
_MOST_CORNERS = 8


def _worst_approach(moment: Moment, model: Any, gains: np.ndarray) -> float:
    """How far the worst later signal passes its limit, as a share; below 0 if none does."""
    case, step, _ = moment
    loop: Any = case.scenario.problem.loop
    law, n, redone = loop.law, model.sizes[0], moment.redo()
    x: Set = redone.corrected(redone.kalman_gain())
    feedback = feedback_memory(case.trace.banks.input_memory)
    assert feedback is not None
    state = np.asarray(feedback.controller[step + 1], float)
    # The first column is the centre, and the others are generators.
    X = np.c_[x.center, x.generators]
    controller = np.pad(state[:, None], ((0, 0), (0, X.shape[1] - 1)))
    shared, C = model.shared, model.sensor_gain.center[:, None] * model.C.center
    W, V = model.disturbance.generators, model.noise.generators
    on_state = np.c_[shared.generators[:n], W, np.zeros((n, V.shape[1]))]
    on_output = np.c_[shared.generators[n:], np.zeros((len(V), W.shape[1])), V]
    watched, (lower, upper), worst = loop.certificates.watched, loop.certificates.ends, -np.inf
    for later in range(step + 1, step + 1 + _FUTURE_STEPS):
        X, controller = (np.pad(part, ((0, 0), (0, on_state.shape[1]))) for part in (X, controller))
        one, new = np.eye(1, X.shape[1]), slice(X.shape[1] - on_state.shape[1], None)
        level = model.sensor_gain.center * model.bias + model.noise.center + shared.center[n:]
        error = (law.references[min(later, len(law.references) - 1)] - level)[:, None] * one - C @ X
        error[:, new] -= on_output
        added = law.C @ controller + law.D @ error
        if law.feedforward is not None:
            added += law.feedforward[min(later, len(law.feedforward) - 1)][:, None] * one
        u = added + law.operating_input[:, None] * one
        signals = watched @ np.r_[model.C.center @ X + model.bias[:, None] * one, X, u]
        radius = np.abs(signals[:, 1:]).sum(axis=1)
        room = np.minimum(upper - signals[:, 0], signals[:, 0] - lower)
        worst = max(
            worst,
            ((radius - room) / np.minimum(upper - lower, radius + np.abs(room) + 1e-300)).max(),
        )
        controller = law.A @ controller + law.B @ error + law.B_applied @ added
        X = model.A.center @ X + model.B.center * gains @ u
        X += (model.disturbance.center + shared.center[:n])[:, None] * one
        X[:, new] += on_state
    return float(worst)


def limit_checks(cases: list[Case], moments: list[Moment]) -> list[Check]:
    """Whether the trials kept their limits, and every future of their probes would have."""
    problem = cases[0].scenario.problem
    if problem.loop is None or problem.loop.limits is None:
        return []
    promised = problem.loop.certificates is not None and cases[0].method.filter
    promised &= cases[0].method.is_certain and all(
        case.scenario.truth.within_model for case in cases
    )
    broken = sum(
        int(case.trace.outcome.violated)
        for case in cases
        if case.scenario.injected[case.injection] >= 0
    )
    kept = broken == 0 if promised else None
    checks = [Check("limits kept", f"{broken} of {len(cases)} trials broke one", kept)]
    probed = [moment for moment in moments if np.any(moment.case.trace.probes[moment.step])]  # type: ignore[index]
    if not promised or not probed or problem.models.scheduling is not None:
        return checks
    approaches = []
    for moment in spread(probed, _MOST_PROBES):
        own = moment.case.scenario.problem
        covered = own.covers is not None and moment.case.trace.banks.alarm_step[moment.step] < 0
        model: Any = take(own.covers if covered else own.models, moment.mode)
        gain = model.actuator_gain
        corners = itertools.product(*({c - r, c + r} for c, r in zip(gain.center, gain.spread)))
        for gains in itertools.islice(corners, _MOST_CORNERS):
            approaches.append(_worst_approach(moment, model, np.array(gains)))
    finding = f"{len(approaches)} worst futures, with {-max(approaches):.1%} of the room to spare"
    return [*checks, Check("probes safe", finding, bool(max(approaches) <= 1e-6))]
