"""Xu, Wan, Wang and Puig, "Joint observer gain and input design for asymptotic active fault
diagnosis".
"""

import numpy as np

from zonojax.core.diagnosis.inputs import AbstractInputRule
from zonojax.core.diagnosis.joint import AdvisedGain, JointInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.gains.base import AbstractGainRule, KalmanGain
from zonojax.core.gains.degree import DegreeGain
from zonojax.core.gains.safeguard import Safeguard
from zonojax.core.systems.arguments import shaped
from zonojax.errors import InfeasibleError, InputError
from zonojax.studies.methods.builder import Builder, Comparison, Source, unless_passive
from zonojax.studies.parsing.section import normal_form
from zonojax.studies.verification.degree_gaps import degree_gaps, frobenius_bound, joint_gaps
from zonojax.studies.verification.moments import gain_rule


def _stability_margin(build: Builder, instead: str) -> float | None:
    """The margin in |A - LC|²_F <= 1 - margin, or None if that is off or empty."""
    stable = build.settings.flag("stable", None)
    if stable is False:
        return None
    margin = build.settings.number("stability_margin", 1e-3, below=1)
    least = np.square(build.least_norms("fro"))
    if least.max() <= 1 - margin:
        return margin
    empty = (
        "the stability constraint is empty: "
        f"no gain brings |A - LC|²_F below {least.max():.3g} in "
        f"mode {build.problem.names[least.argmax()]!r}, and the limit is {1 - margin:g}."
    )
    if stable:
        raise InfeasibleError(f"{empty} Remove stable = true, and then {instead}.")
    build.remark(f"{empty} Instead, {instead}.", instead)
    return None


def _degree(build: Builder) -> AbstractGainRule:
    margin = _stability_margin(
        build, "the free gain is blended with the Kalman gain until it is stable"
    )
    if margin is None and "stable" not in build.settings:
        return Safeguard.around(DegreeGain(None), build.models)
    return DegreeGain(margin)


def _joint_margin(build: Builder) -> float | None:
    """The joint design's stability margin, or None if it must keep the Kalman gain."""
    if build.settings.flag("stable", None) is False:
        raise InputError(
            "the joint design has no useful solution without its constraint. Remove stable = false."
        )
    return _stability_margin(
        build, "the joint design keeps the Kalman gain and chooses only the input"
    )


def _joint_gain(build: Builder) -> AbstractGainRule:
    if normal_form(str(build.settings.get("input", "study"))) != "joint":
        raise InputError('gain = "joint" needs input = "joint".')
    if build.problem.input_set is None:
        build.remark("with no input set to design for, the joint design keeps the Kalman gain.")
        return KalmanGain()
    return KalmanGain() if _joint_margin(build) is None else AdvisedGain()


def _joint_input(build: Builder) -> AbstractInputRule:
    settings = build.settings
    build.problem.admissible_inputs()
    start = settings.zonotope("open_loop_set", None)
    if start is not None:
        shaped(start.center, "open_loop_set", build.states)
    return JointInput(
        _joint_margin(build),
        settings.number("widening", 0.01),
        settings.whole("sweeps", 10),
        start,
        settings.flag("fault_box", False),
    )


def _checks(method: Method) -> list[Comparison]:
    rule, comparisons = gain_rule(method), list[Comparison]()
    if isinstance(rule, AdvisedGain) or (isinstance(rule, DegreeGain) and rule.margin is not None):
        comparisons.append(frobenius_bound)
    if isinstance(rule, DegreeGain):
        comparisons.append(degree_gaps)
    if isinstance(method.input_rule, JointInput) and method.input_rule.margin is not None:
        comparisons.append(joint_gaps)
    return comparisons


SOURCE = Source(
    # As published, the first two enclose an uncertain actuator gain in a box.
    methods={
        "degree": {"fault_box": True, "gain": "degree"},
        "joint": {"fault_box": True, "input": "joint", "gain": "joint"},
        "joint-input": {"input": "joint"},
    },
    settings=("stable", "stability_margin", "widening", "sweeps", "open_loop_set"),
    gains={"degree": _degree, "joint": _joint_gain},
    inputs={"joint": unless_passive(_joint_input)},
    checks=_checks,
    linear_only=("joint",),
)
