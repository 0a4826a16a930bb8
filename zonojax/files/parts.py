"""The parts of a method by name, each built for a problem from a [method.*] table's settings."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.analysis.sensitivity import Faults
from zonojax.design.interval_gain import interval_gain
from zonojax.design.lmi import h_infinity_gain, w_radius_gain
from zonojax.design.sensitive_gain import sensitive_gain
from zonojax.design.separating import SeparatingSequence, separating_input
from zonojax.design.unknown_input import design_unknown_input
from zonojax.diagnosis.inputs import AAFDInput, AbstractInputRule, StudyInput
from zonojax.diagnosis.joint import AdvisedGain, JointInput
from zonojax.diagnosis.problem import Problem
from zonojax.diagnosis.residual_tests import GaugeTest, HullTest
from zonojax.diagnosis.window import WHOLE_HISTORY_STEPS, WindowTest
from zonojax.errors import InfeasibleError, InputError, inside
from zonojax.files.section import Section
from zonojax.observers.base import AbstractObserver
from zonojax.observers.corrector import Corrector
from zonojax.observers.degree import DegreeGain
from zonojax.observers.detection import DetectionGain
from zonojax.observers.exclusion import ExclusionNormGain, ExclusionRadiusGain
from zonojax.observers.gains import AbstractGainRule, FixedGain, KalmanGain
from zonojax.observers.interval_observer import IntervalObserver
from zonojax.observers.predictor import Predictor
from zonojax.observers.safeguard import Safeguard, corners
from zonojax.observers.stable_exclusion import ExclusionStableGain
from zonojax.observers.steady import Nominal, contraction
from zonojax.observers.two_speed import TwoSpeedObserver
from zonojax.observers.unknown_input import UnknownInputObserver
from zonojax.sets.arithmetic import take
from zonojax.sets.reduction import PCA, AbstractReduction, Combastel, Girard, Scott
from zonojax.systems.model import Model
from zonojax.systems.plant import shaped

SETTINGS = (
    *(
        "base",
        "observer",
        "gain",
        "input",
        "test",
        "reduction",
        "fault_box",
        "weight",
        "length",
        "matrix",
    ),
    *("bound", "stable", "stability_margin", "widening", "sweeps", "open_loop_set", "rate"),
    *("state_faults", "output_faults", "safeguard", "unknown_inputs", "H0", "M", "K1", "tight"),
    *("horizon", "order", "solver", "margin", "first_output", "starts", "time_limit"),
)


class Builder:
    """Builds the parts of one method for one problem. `designs` is shared by a grid's cells."""

    def __init__(self, problem: Problem, settings: Section, designs: dict) -> None:
        self.problem, self.settings, self._designs = problem, settings, designs
        self.models = [problem.model(mode) for mode in range(len(problem.names))]
        self.states, _, self.outputs = problem.models.sizes

    def part(self, kind: str, builders: dict[str, Callable], default: str) -> Any:
        """The part that the settings name under this key."""
        return builders[self.settings.choice(kind, builders, default)](self)

    def each_mode(self, design: Callable[[Nominal], Any]) -> np.ndarray:
        """A design for each mode. None depends on B, so most modes and cells share one."""
        results = []
        for name, model in zip(self.problem.names, self.models):
            plant = Nominal.of(model)
            key = (
                design.__code__,
                *(matrix.tobytes() for matrix in (plant.A, plant.C, plant.E, plant.F)),
            )
            if key not in self._designs:
                with inside(f"mode {name!r}"):
                    self._designs[key] = design(plant)
            results.append(self._designs[key])
        return np.array(results)

    def least_norms(self, order: Any) -> list[float]:
        """For each mode, the least norm of A - LC that any gain can give."""
        return [
            max(
                float(np.linalg.norm(A - A @ np.linalg.pinv(C) @ C, order))
                for A, _, C, _, _ in corners(model)
            )
            for model in self.models
        ]

    def stability_margin(self, instead: str) -> float | None:
        """The margin in |A - LC|²_F <= 1 - margin, or None if that is off or empty."""
        stable = self.settings.flag("stable", None)
        if stable is False:
            return None
        margin = self.settings.number("stability_margin", 1e-3, below=1)
        least = np.square(self.least_norms("fro"))
        if least.max() <= 1 - margin:
            return margin
        empty = (
            "the stability constraint is empty: "
            f"no gain brings |A - LC|²_F below {least.max():.3g} in "
            f"mode {self.problem.names[least.argmax()]!r}, and the limit is {1 - margin:g}."
        )
        if stable:
            raise InfeasibleError(f"{empty} Remove stable = true, and then {instead}.")
        warnings.warn(f"{empty} Instead, {instead}.", stacklevel=2)
        return None


def _kalman_contraction(plant: Nominal) -> tuple[np.ndarray, float]:
    return contraction(plant.A - plant.kalman_gain() @ plant.C)


def _exclusion_stable(build: Builder) -> AbstractGainRule:
    bound = build.settings.number("bound", 0.999, below=1)
    if max(build.least_norms(2)) < bound:
        return ExclusionStableGain(bound)
    coordinates = build.each_mode(lambda plant: _kalman_contraction(plant)[0])
    for T, model in zip(coordinates, build.models):
        for A, _, C, _, _ in corners(model):
            A, C = T @ A @ np.linalg.inv(T), C @ np.linalg.inv(T)
            if (least := np.linalg.norm(A - A @ np.linalg.pinv(C) @ C, 2)) >= bound:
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


def _joint_margin(build: Builder) -> float | None:
    if build.settings.flag("stable", None) is False:
        raise InputError(
            "the joint design has no useful solution without its constraint. Remove stable = false."
        )
    return build.stability_margin(
        "the joint design keeps the Kalman gain and chooses only the input"
    )


def _joint_gain(build: Builder) -> AbstractGainRule:
    if build.settings.choice("input", INPUTS, "study") != "joint":
        raise InputError('gain = "joint" needs input = "joint".')
    designed = build.problem.input_set is not None and _joint_margin(build) is not None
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
            )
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


def _weighted(build: Builder) -> AbstractReduction:
    if "weight" in build.settings:
        return Combastel(
            shaped(build.settings.array("weight"), "weight", build.states, build.states)
        )
    coordinates = _kalman_contraction(Nominal.of(build.models[0]))[0]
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
        _joint_margin(build), settings.number("widening", 0.01), settings.whole("sweeps", 10), start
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
            f"in some cells no input was found that guarantees isolation within {_horizon(build)} "
            "steps. "
            "There the input that comes nearest is used, without a guarantee.",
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
