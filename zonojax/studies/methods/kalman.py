"""The zonotopic Kalman filter and its plain variants, with the common reductions and tests."""

import numpy as np
from jaxtyping import Array

from zonojax.core.diagnosis.inputs import StudyInput
from zonojax.core.diagnosis.residual_tests import GaugeTest, HullTest
from zonojax.core.gains.base import FixedGain, KalmanGain
from zonojax.core.gains.forecast import Forecast
from zonojax.core.gains.steady_state import kalman_contraction
from zonojax.core.observers.corrector import Corrector
from zonojax.core.observers.predictor import Predictor
from zonojax.core.observers.two_speed import TwoSpeedObserver
from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.nominal import Nominal
from zonojax.maths.sets.reduction import PCA, AbstractReduction, Combastel, Girard, Scott
from zonojax.studies.design import gradient_paths
from zonojax.studies.exact.observer import Step
from zonojax.studies.methods.builder import Builder, Source
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.comparison import SOLVES, on_forecast, shortfall, spread
from zonojax.studies.verification.moments import Moment, gain_rule


def _weighted(build: Builder) -> AbstractReduction:
    if "weight" in build.settings:
        return Combastel(
            shaped(build.settings.array("weight"), "weight", build.states, build.states)
        )
    coordinates = kalman_contraction(Nominal.of(build.models[0]))[0]
    return Combastel(coordinates.T @ coordinates)


def _predictor(build: Builder) -> Predictor:
    gain = build.part("gain", "kalman")
    return Predictor(gain, build.reduction(), build.settings.flag("fault_box", False))


def _fixed(build: Builder) -> FixedGain:
    return FixedGain(shaped(build.settings.array("matrix"), "matrix", build.states, build.outputs))


def _descend_radius(forecast: Forecast, _: KalmanGain) -> Array:
    return gradient_paths.least_f_radius(forecast)


def _f_radius_gaps(moments: list[Moment], tolerance: float) -> list[Check]:
    def smallness(step: Step, gain: np.ndarray) -> float:
        generators = step.corrected(gain).generators
        return float(1 / (np.linalg.norm(generators) + 1e-9 * np.linalg.norm(step.X) + 1e-300))

    steps = [moment.redo() for moment in moments]
    best = np.array([smallness(step, step.kalman_gain()) for step in steps])
    fast = [smallness(step, moment.gain) for step, moment in zip(steps, moments)]
    few = spread(range(len(moments)), SOLVES)
    descended = [smallness(steps[i], on_forecast(_descend_radius, moments[i])) for i in few]
    return [
        shortfall("F-radius, fast path", fast, best, tolerance),
        shortfall("F-radius, gradient path", descended, best[few], None),
    ]


SOURCE = Source(
    methods={
        "kalman": {},
        "hull": {"test": "hull"},
        "steady": {"gain": "steady"},
        "two-speed": {"observer": "two-speed"},
        "current": {"observer": "current"},
    },
    settings=("fault_box", "weight", "matrix"),
    observers={
        "predictor": _predictor,
        "two-speed": lambda build: TwoSpeedObserver.of(build.models),
        "current": lambda build: Corrector(build.reduction()),
    },
    gains={"kalman": lambda _: KalmanGain()},
    constant_gains={
        "steady": lambda build: FixedGain(build.each_mode(Nominal.kalman_gain)),
        "fixed": _fixed,
    },
    inputs={"study": lambda _: StudyInput()},
    tests={"gauge": lambda _: GaugeTest(), "hull": lambda _: HullTest()},
    reductions={
        "combastel": lambda _: Combastel(),
        "weighted": _weighted,
        "girard": lambda _: Girard(),
        "pca": lambda _: PCA(),
        "scott": lambda _: Scott(),
    },
    checks=lambda method: [_f_radius_gaps] if isinstance(gain_rule(method), KalmanGain) else [],
)
