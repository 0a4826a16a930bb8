"""The gain rules by name."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.analysis.sensitivity import Faults
from zonojax.design.interval_gain import interval_gain
from zonojax.design.lmi import h_infinity_gain, w_radius_gain
from zonojax.design.sensitive_gain import sensitive_gain
from zonojax.diagnosis.joint import AdvisedGain
from zonojax.errors import InfeasibleError, InputError
from zonojax.files.builder import Builder, least_norm
from zonojax.files.section import normal_form
from zonojax.kernels.arithmetic import take
from zonojax.observers.degree import DegreeGain
from zonojax.observers.detection import DetectionGain
from zonojax.observers.exclusion import ExclusionNormGain, ExclusionRadiusGain
from zonojax.observers.gains import AbstractGainRule, FixedGain, KalmanGain
from zonojax.observers.safeguard import Safeguard, corners
from zonojax.observers.stable_exclusion import ExclusionStableGain
from zonojax.observers.steady import Nominal, contraction
from zonojax.systems.model import Model
from zonojax.systems.plant import shaped


def kalman_contraction(plant: Nominal) -> tuple[np.ndarray, float]:
    """Coordinates in which the steady Kalman filter contracts, and its rate there."""
    return contraction(plant.A - plant.kalman_gain() @ plant.C)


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
    warnings.warn(
        "no gain brings |A - LC|₂ below the bound, so exclusion-stable bounds it in the Kalman "
        "filter's Lyapunov norm.",
        stacklevel=2,
    )
    return ExclusionStableGain(bound, coordinates)


def _degree(build: Builder) -> AbstractGainRule:
    margin = build.stability_margin(
        "the free gain is blended with the Kalman gain until it is stable"
    )
    if margin is None and "stable" not in build.settings:
        return Safeguard.around(DegreeGain(None), build.models)
    return DegreeGain(margin)


def joint_margin(build: Builder) -> float | None:
    """The joint design's stability margin, or None if it must keep the Kalman gain."""
    if build.settings.flag("stable", None) is False:
        raise InputError(
            "the joint design has no useful solution without its constraint. Remove stable = false."
        )
    return build.stability_margin(
        "the joint design keeps the Kalman gain and chooses only the input"
    )


def _joint_gain(build: Builder) -> AbstractGainRule:
    if normal_form(str(build.settings.get("input", "study"))) != "joint":
        raise InputError('gain = "joint" needs input = "joint".')
    designed = build.problem.input_set is not None and joint_margin(build) is not None
    return AdvisedGain() if designed else KalmanGain()


def _default_faults(plant: Nominal) -> Faults:
    return Faults.of(plant, plant.B, None, np.eye(len(plant.C)))


def _detection(build: Builder, by_eigenvector: bool) -> AbstractGainRule:
    settings, faults = build.settings, list(_default_faults(Nominal.of(build.models[0])))
    if "state_faults" in settings or "output_faults" in settings:
        state = shaped(settings.array("state_faults"), "state_faults", build.states, None)
        faults = [
            state,
            shaped(settings.array("output_faults"), "output_faults", build.outputs, state.shape[1]),
        ]
    rule = DetectionGain(faults[0], faults[1], by_eigenvector)
    if not settings.flag("safeguard", True):
        return rule
    return Safeguard.around(
        rule,
        build.models,
        settings.number("bound", None if build.models[0].scheduling is None else 0.3, below=1),
    )


def _interval(build: Builder) -> FixedGain:
    # Until the alarm the observers follow the covers, whose intervals are the wider ones.
    models: Model = build.problem.covers or build.problem.models
    return FixedGain([interval_gain(take(models, mode)) for mode in range(len(build.models))])


def _w_radius(build: Builder) -> FixedGain:
    rate = build.settings.number("rate", 0.8, below=1)
    return FixedGain(build.each_mode(lambda plant: w_radius_gain(plant, rate).gain))


CONSTANT_GAINS: dict[str, Callable[[Builder], FixedGain]] = {
    "steady": lambda build: FixedGain(build.each_mode(Nominal.kalman_gain)),
    "fixed": lambda build: FixedGain(
        shaped(build.settings.array("matrix"), "matrix", build.states, build.outputs)
    ),
    "h-infinity": lambda build: FixedGain(
        build.each_mode(lambda plant: h_infinity_gain(plant).gain)
    ),
    "monotone": lambda build: FixedGain(
        build.each_mode(lambda plant: h_infinity_gain(plant, monotone=True).gain)
    ),
    "w-radius": _w_radius,
    "interval": _interval,
    "sensitive": lambda build: FixedGain(
        build.each_mode(
            lambda plant: sensitive_gain(
                plant, _default_faults(plant), build.problem.max_generators
            ),
            reads_B=True,
        )
    ),
}
GAINS: dict[str, Callable[[Builder], Any]] = {
    "kalman": lambda _: KalmanGain(),
    "exclusion-radius": lambda _: ExclusionRadiusGain(),
    "exclusion-norm": lambda _: ExclusionNormGain(),
    "exclusion-stable": _exclusion_stable,
    "degree": _degree,
    "joint": _joint_gain,
    "detection": lambda build: _detection(build, by_eigenvector=False),
    "eigenvector": lambda build: _detection(build, by_eigenvector=True),
    **CONSTANT_GAINS,
}
