"""Fan, Xu, Wang and Liang, "Exclusion tendency-based observer design framework for active fault
diagnosis", with its baseline.
"""

import numpy as np

from zonojax.core.diagnosis.inputs import AAFDInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.gains.base import AbstractGainRule
from zonojax.core.gains.exclusion import (
    AbstractExclusionGain,
    ExclusionNormGain,
    ExclusionRadiusGain,
)
from zonojax.core.gains.safeguard import corners
from zonojax.core.gains.stable_exclusion import ExclusionStableGain
from zonojax.core.gains.steady_state import kalman_contraction
from zonojax.errors import InfeasibleError
from zonojax.studies.methods.builder import Builder, Comparison, Source, least_norm, unless_passive
from zonojax.studies.verification import exclusion_gaps as gaps
from zonojax.studies.verification.moments import gain_rule


def _exclusion_stable(build: Builder) -> AbstractGainRule:
    bound = build.settings.number("bound", 0.999, below=1)
    if max(build.least_norms(2)) < bound:
        return ExclusionStableGain(bound)
    coordinates = build.each_mode(lambda plant: kalman_contraction(plant)[0])
    for T, model in zip(coordinates, build.models):
        for A, _, C, _, _ in corners(model):
            A, C = T @ A @ np.linalg.inv(T), C @ np.linalg.inv(T)
            if (least := least_norm(A, C, 2)) >= bound:
                if "bound" in build.settings or least >= 1:
                    raise InfeasibleError(
                        f"no gain brings |A - LC| below {least:.6g}. "
                        "Raise the bound, or use another method."
                    )
                bound = float(1 + least) / 2
    build.remark(
        "no gain brings |A - LC|₂ below the bound, so exclusion-stable bounds it in the Kalman "
        "filter's Lyapunov norm."
    )
    return ExclusionStableGain(bound, coordinates)


def _checks(method: Method) -> list[Comparison]:
    rule = gain_rule(method)
    if isinstance(rule, ExclusionStableGain):
        return [gaps.stability_bound, gaps.stable_gauge_gaps]
    if isinstance(rule, ExclusionNormGain):
        return [gaps.gauge_gaps, gaps.norm_gap]
    return [gaps.gauge_gaps] if isinstance(rule, AbstractExclusionGain) else []


# The published methods enclose an uncertain actuator gain in a box, and keep that here.
_PUBLISHED = {"fault_box": True, "input": "aafd"}
_GAINS = {
    "exclusion-radius": lambda _: ExclusionRadiusGain(),
    "exclusion-norm": lambda _: ExclusionNormGain(),
    "exclusion-stable": _exclusion_stable,
}
SOURCE = Source(
    methods={"aafd": _PUBLISHED, **{name: _PUBLISHED | {"gain": name} for name in _GAINS}},
    settings=("bound",),
    gains=_GAINS,
    inputs={"aafd": unless_passive(lambda _: AAFDInput())},
    checks=_checks,
)
