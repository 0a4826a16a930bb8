"""The observers, reductions, input rules and tests by name."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.design.separating import SeparatingSequence, separating_input
from zonojax.design.unknown_input import design_unknown_input
from zonojax.diagnosis.inputs import AAFDInput, AbstractInputRule, StudyInput
from zonojax.diagnosis.joint import JointInput
from zonojax.diagnosis.residual_tests import GaugeTest, HullTest
from zonojax.diagnosis.window import WHOLE_HISTORY_STEPS, WindowTest
from zonojax.files.builder import Builder
from zonojax.files.gain_rules import CONSTANT_GAINS, GAINS, joint_margin, kalman_contraction
from zonojax.observers.base import AbstractObserver
from zonojax.observers.corrector import Corrector
from zonojax.observers.gains import FixedGain, KalmanGain
from zonojax.observers.interval_observer import IntervalObserver
from zonojax.observers.predictor import Predictor
from zonojax.observers.steady import Nominal
from zonojax.observers.two_speed import TwoSpeedObserver
from zonojax.observers.unknown_input import UnknownInputObserver
from zonojax.sets.reduction import PCA, AbstractReduction, Combastel, Girard, Scott
from zonojax.systems.plant import shaped


def _weighted(build: Builder) -> AbstractReduction:
    if "weight" in build.settings:
        return Combastel(
            shaped(build.settings.array("weight"), "weight", build.states, build.states)
        )
    coordinates = kalman_contraction(Nominal.of(build.models[0]))[0]
    return Combastel(coordinates.T @ coordinates)


REDUCTIONS: dict[str, Callable[[Builder], AbstractReduction]] = {
    "combastel": lambda _: Combastel(),
    "weighted": _weighted,
    "girard": lambda _: Girard(),
    "pca": lambda _: PCA(),
    "scott": lambda _: Scott(),
}


def _reduction(build: Builder) -> AbstractReduction:
    return build.part("reduction", REDUCTIONS, "combastel")


def _unknown_input(build: Builder) -> AbstractObserver:
    settings = build.settings
    unknown = settings.array("unknown_inputs", build.models[0].disturbance.generators[:, :1])
    choices = [settings.array(key, None) for key in ("H0", "M", "K1")]

    def design(plant: Nominal) -> tuple:
        matrices = design_unknown_input(plant, unknown, *choices)
        return matrices.H, matrices.gain

    H, gain = np.swapaxes(build.each_mode(design), 0, 1)
    return UnknownInputObserver(H, gain, settings.flag("tight", True), _reduction(build))


def _horizon(build: Builder) -> int:
    return min(build.settings.whole("horizon", WHOLE_HISTORY_STEPS), build.problem.steps)


def _for_separating(build: Builder) -> AbstractObserver:
    """The observer whose sets are within those that the separating design assumed.

    They matter only where an interval on A or C, or on a sensor's gain, multiplies the state.
    """
    models = build.problem.models
    if models.scheduling is None and all(
        part.radius is None for part in (models.A, models.C, models.sensor_gain)
    ):
        return Predictor(KalmanGain())
    fresh = (
        sum(part.generators.shape[-1] for part in (models.disturbance, models.shared))
        + models.sizes[1]
        + 2 * build.states
    )
    size = build.problem.initial_set.generators.shape[1] + build.states + _horizon(build) * fresh
    return Predictor(FixedGain(np.zeros((build.states, build.outputs))), max_generators=size)


OBSERVERS: dict[str, Callable[[Builder], AbstractObserver]] = {
    "predictor": lambda build: Predictor(
        build.part("gain", GAINS, "kalman"),
        _reduction(build),
        build.settings.flag("fault_box", False),
    ),
    "two-speed": lambda build: TwoSpeedObserver.of(build.models),
    "current": lambda build: Corrector(_reduction(build)),
    "strips": lambda build: Corrector(_reduction(build), strips=True),
    "interval": lambda build: IntervalObserver(build.part("gain", CONSTANT_GAINS, "interval")),
    "trajectory": lambda build: IntervalObserver(
        build.part("gain", CONSTANT_GAINS, "interval"), two_sided=True
    ),
    "unknown-input": _unknown_input,
    "separating": _for_separating,
}


def _joint_input(build: Builder) -> AbstractInputRule:
    settings = build.settings
    build.problem.admissible_inputs()
    start = settings.zonotope("open_loop_set", None)
    if start is not None:
        shaped(start.center, "open_loop_set", build.states)
    return JointInput(
        joint_margin(build),
        settings.number("widening", 0.01),
        settings.whole("sweeps", 10),
        start,
        settings.flag("fault_box", False),
    )


def _separating(build: Builder) -> AbstractInputRule:
    settings = build.settings
    order, first_output = settings.whole("order", 2), settings.flag("first_output", True)
    design = separating_input(
        build.problem,
        _horizon(build),
        order=order,
        solver=settings.choice("solver", ("gradient", "exact"), "gradient"),
        margin=settings.number("margin", 1e-4),
        first_output=first_output,
        starts=settings.whole("starts", None),
        time_limit=settings.number("time_limit", 60.0),
    )
    if not design.certified:
        warnings.warn(
            "in some cells no input was found that guarantees isolation within "
            f"{_horizon(build)} steps. There the nearest is used, without a guarantee.",
            stacklevel=2,
        )
    if build.problem.covers is not None:
        warnings.warn(
            "a separating input guarantees isolation only of a fault that is there from step 0.",
            stacklevel=2,
        )
    return SeparatingSequence(design, _horizon(build), order, first_output)


def _study_input(build: Builder) -> AbstractInputRule:
    return StudyInput()


def _unless_passive(
    rule: Callable[[Builder], AbstractInputRule],
) -> Callable[[Builder], AbstractInputRule]:
    """A study with given inputs and no input set leaves a rule nothing to choose."""

    def checked(build: Builder) -> AbstractInputRule:
        if build.problem.input_set is not None or build.problem.given_inputs is None:
            return rule(build)
        warnings.warn(
            "the plant has no input set, so methods that would choose inputs use the given ones.",
            stacklevel=2,
        )
        build.settings.asked.update(build.settings.values)
        return StudyInput()

    return checked


INPUTS: dict[str, Callable[[Builder], AbstractInputRule]] = {
    "study": _study_input,
    "aafd": _unless_passive(lambda _: AAFDInput()),
    "joint": _unless_passive(_joint_input),
    "separating": _unless_passive(_separating),
}


def _window(build: Builder) -> WindowTest:
    separates = build.settings.choice("input", INPUTS, "study") == "separating"
    return WindowTest(build.settings.whole("length", _horizon(build) if separates else None))


TESTS: dict[str, Callable[[Builder], Any]] = {
    "gauge": lambda _: GaugeTest(),
    "hull": lambda _: HullTest(),
    "window": _window,
}
