"""Tan, Olaru, Xu, Wang and Liang, "Optimal robust fault detection of discrete-time LPV systems with
measurement error-affected scheduling variables combining ZKF and pQP".
"""

import numpy as np

from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.detection import DetectionGain
from zonojax.core.gains.safeguard import Safeguard, rates_of
from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.analysis.sensitivity import default_faults
from zonojax.studies.methods.builder import Builder, Source
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.moments import Moment, gain_rule


def _remark_on_the_bound(build: Builder, guarded: Safeguard) -> None:
    """The safeguard falls back on the Kalman gain wherever no blend with it meets the bound."""
    for mode, name in enumerate(build.problem.names):
        condition = take(guarded.conditions, mode)
        least, kalman = rates_of(condition)
        bound = f"the bound of {condition.bound:.3g} on |A - LC| in mode {name!r}"
        if least >= condition.bound:
            text = f"no gain meets {bound}, so the Kalman gain runs instead."
            build.remark(f"{text} The least is {least:.3g}.", "no gain")
        elif kalman > condition.bound:
            text = f"even the steady Kalman gain, with {kalman:.3g}, misses {bound}."
            build.remark(f"{text} The Kalman gain runs wherever no blend meets it.", "no blend")


def _detection(build: Builder, by_eigenvector: bool) -> AbstractGainRule:
    settings = build.settings
    state, output = default_faults(Nominal.of(build.models[0]))
    if "state_faults" in settings or "output_faults" in settings:
        state = shaped(settings.array("state_faults"), "state_faults", build.states, None)
        output = settings.array("output_faults")
        output = shaped(output, "output_faults", build.outputs, state.shape[1])
    rule = DetectionGain(state, output, by_eigenvector)
    if not settings.flag("safeguard", True):
        return rule
    guarded = Safeguard.around(rule, build.models, settings.number("bound", None, below=1))
    _remark_on_the_bound(build, guarded)
    return guarded


def _safeguarded(moments: list[Moment], tolerance: float) -> list[Check]:
    rule = moments[0].rule

    def excess(moment: Moment) -> float:
        kalman = None if rule.steady else moment.redo().kalman_gain()
        if kalman is not None and np.allclose(moment.gain, kalman, rtol=100 * tolerance):
            return -np.inf  # The rule has fallen back on the Kalman gain.
        condition = take(moment.rule.conditions, moment.mode)
        T = condition.coordinates
        closed = T @ (condition.A - moment.gain @ condition.C) @ np.linalg.inv(T)
        return np.linalg.norm(closed, 2, axis=(1, 2)).max() - condition.bound

    worst = max(map(excess, moments))
    return [at_most("safeguard", "the norm less its bound is at most", worst, tolerance)]


SOURCE = Source(
    methods={"detection": {"gain": "detection"}, "eigenvector": {"gain": "eigenvector"}},
    settings=("state_faults", "output_faults", "safeguard", "bound"),
    gains={
        "detection": lambda build: _detection(build, by_eigenvector=False),
        "eigenvector": lambda build: _detection(build, by_eigenvector=True),
    },
    checks=lambda method: [_safeguarded] if isinstance(gain_rule(method), Safeguard) else [],
    twins={"eigenvector": "detection"},
    linear_only=("detection", "eigenvector"),
)
