"""What a report must say of a method: who chose its inputs, and which promise does not hold."""

import warnings
from collections.abc import Iterator

import numpy as np

from zonojax.core.control.loop import reason_for_no_promise
from zonojax.core.diagnosis.inputs import AAFDInput, InputSequence, StudyInput
from zonojax.core.diagnosis.joint import JointInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.probing import NoProbe, Probing
from zonojax.core.diagnosis.problem import Problem, resting_input, steps_needed
from zonojax.core.diagnosis.random_input import RandomInput
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.statistical.bounded_risk import BoundedRiskTest
from zonojax.core.statistical.rivals import BayesTest, ChiSquareTest, CusumTest
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.core.truth.truth import UNBOUNDED
from zonojax.maths.numerics.pytrees import acting_class
from zonojax.studies.design.separating import SeparatingSequence
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.study import UNWATCHED, Scenario, Study

_CHOOSERS: dict[type, str] = {
    AAFDInput: "chosen at each step by the rule of aafd",
    JointInput: "chosen at each step by the joint design",
    Probing: "chosen at each step by the rule of probing",
    RandomInput: "random extremes of the input set, drawn anew for each trial",
    SeparatingSequence: "a separating sequence, designed in advance",
    InputSequence: "its own fixed sequence",
}


def input_remark(method: Method, problem: Problem) -> str:
    """Who chose the method's inputs. It is empty for a plant with none."""
    if problem.models.sizes[1] == 0:
        return ""
    kind = acting_class(method.input_rule)
    is_given = problem.given_inputs is not None
    if kind is NoProbe or (kind is StudyInput and not is_given and problem.input_set is None):
        if problem.loop is None:
            return "the input stays at its operating point."
        return "the controller acts alone."
    chooser = _CHOOSERS.get(kind, f"chosen by its own rule, {type(method.input_rule).__name__}")
    if kind is StudyInput and not is_given and problem.lookahead is not None:
        chooser = "chosen at each step by looking ahead, as none are given"
    elif kind is StudyInput:
        chooser = "the study's own" if is_given else f"{_CHOOSERS[AAFDInput]}, as none are given"
    elif is_given:
        chooser += ", and not the study's"
    return f"the {'inputs' if problem.loop is None else 'probes'} are {chooser}."


def _steps_in_words(steps: list[int], study: Study) -> str:
    span = f"{min(steps)}" if min(steps) == max(steps) else f"{min(steps)} to {max(steps)}"
    return f"{span} steps" + (" past the delays" if study.scenarios[0].problem.models.lag else "")


def _lookahead_remarks(name: str, groups: Groups, study: Study) -> Iterator[str]:
    """If one step is too short: how far the default looks, or that a paper's rule does not."""
    looked, missed = list[int](), list[int]()
    for cells in groups.cells:
        kind = acting_class(groups.methods[cells[0]].input_rule)
        for problem in (study.scenarios[cell].problem for cell in cells):
            if problem.lookahead is not None and kind in (StudyInput, AAFDInput, JointInput):
                (looked if kind is StudyInput else missed).append(int(problem.lookahead.steps))
            elif problem.given_inputs is not None and kind in (AAFDInput, JointInput):
                missed += [steps] if (steps := steps_needed(problem)) > 1 else []
    if looked:
        yield (
            "one step is too short to see the inputs' effect, so they are chosen over "
            f"{_steps_in_words(looked, study)}."
        )
    if missed:
        reason = (
            f"looks one step ahead, but the inputs need {_steps_in_words(missed, study)} to show."
        )
        mend = "Use the method probing, which looks further."
        warnings.warn(f"the input rule of {name} {reason} {mend}", stacklevel=2)
        yield f"the input rule {reason} {mend}"


def _rest_remarks(method: Method, problem: Problem) -> Iterator[str]:
    rests = acting_class(method.input_rule) is NoProbe and problem.loop is None
    inputs = problem.input_set
    if rests and inputs is not None and not inputs.holds(np.asarray(resting_input(problem))):
        yield "the operating point lies outside the input set. Set plant.operating_input."


def _limit_remarks(method: Method, study: Study, cells: list[int]) -> Iterator[str]:
    first = study.scenarios[cells[0]]
    loop = first.problem.loop
    if loop is None or loop.limits is None:
        return
    reasons = {
        reason_for_no_promise(loop, first.problem.models): True,
        "the filter is off": not method.filter,
        "a statistical test may reject the true mode": not method.is_certain,
        "an injected mode is not watched": UNWATCHED in first.injected,
        "the simulated plant may leave its model": not all(
            study.scenarios[cell].truth.within_model for cell in cells
        ),
    }
    for reason, holds in reasons.items():
        if reason and holds:
            yield f"the limits are not promised, as {reason}."


def _tolerated(mode: Mode, plant: Plant) -> set[str]:
    """Which of the mode's `actual` values are those of tolerances, which the filters carry."""
    found = {name for name in "ABCD" if (mode if name in mode.own_matrices else plant).steady}
    named = mode.actual.get("parameters", ())
    if all((mode if name in mode.parameters else plant).steady for name in named):
        found.add("parameters")
    return found


def _is_beyond_the_filters(mode: Mode, plant: Plant, knows_steady: bool) -> bool:
    """Whether a fault keeps a size or a course that a Kalman filter takes for white noise."""
    ranges = {name for name, own in mode.intervals(plant).items() if np.any(own.spread)}
    if mode.fault is not None and np.any(mode.fault.bounds.generators):
        ranges.add("fault")
    if any(np.any(own.spread) for own in mode.parameter_bounds(plant).values()):
        ranges.add("parameters")
    kept = set(mode.actual) - _tolerated(mode, plant)
    if mode.steady:
        kept |= {"actuator_gain", "sensor_gain", "fault"}
    if mode.steady and knows_steady:
        kept -= {"actuator_gain", "fault"}
    return mode.watched and bool(mode.profile or ranges & kept)


def _modes_beyond_the_filters(study: Study) -> list[str]:
    names: dict[str, None] = {}
    for cell, scenario in enumerate(study.scenarios):
        plant = study.plant_at(cell)
        knows_steady = scenario.problem.models.steady is not None
        for mode in study.modes_at(cell):
            if _is_beyond_the_filters(mode, plant, knows_steady):
                names[mode.name] = None
    return list(names)


def _noise_scale(scenario: Scenario) -> np.ndarray:
    return np.asarray(1.0 if scenario.truth.noise_scale is None else scenario.truth.noise_scale)


def _gaussian_premises(variance: float, scenario: Scenario, sampling: str) -> dict[str, bool]:
    """Each way in which a Kalman filter's premises can fail, and whether it does."""
    truth = scenario.truth
    start = scenario.truth.initial_state
    is_gaussian = sampling == "gaussian" and truth.sampler is None
    other_variance = not np.allclose(9 * variance, _noise_scale(scenario) ** 2, rtol=1e-2)
    return {
        f"the noise is {sampling}, not Gaussian": not is_gaussian and truth.sampler is None,
        "the noise has another variance than it assumes": is_gaussian and other_variance,
        "the plant is nonlinear": scenario.problem.models.maps is not None,
        "its filters take the tolerances for Gaussian, and linearise in them": (
            scenario.problem.models.tolerances is not None
        ),
        "the readings are rounded": truth.signals is not None and truth.signals.channels.is_rounded,
        "the signals before step 0 are not as its filters assume": scenario.problem.models.lag > 0,
        "the initial state is fixed": start is not None
        and bool(np.any(start != scenario.problem.initial_set.center)),
        "its filters merge all onsets of a late fault": scenario.problem.covers is not None,
    }


def _bounded_premises(law: str, scenario: Scenario, sampling: str) -> dict[str, bool]:
    """The same for `bounded-risk`."""
    drawn = sampling if scenario.truth.sampler is None else None
    return {
        "held noise is not independent between steps": drawn == "held",
        "noise at the vertices is not unimodal": drawn == "vertex" and law == "unimodal",
        "the noise may pass its bounds": drawn in UNBOUNDED or _noise_scale(scenario).max() > 1,
    }


def _risk_remarks(name: str, groups: Groups, study: Study, cells: list[int]) -> Iterator[str]:
    test = groups.methods[cells[0]].test
    if not isinstance(test, BayesTest | CusumTest | ChiSquareTest | BoundedRiskTest):
        return
    failed: dict[str, None] = {}
    for cell in cells:
        scenario = study.scenarios[cell]
        if isinstance(test, BoundedRiskTest):
            premises = _bounded_premises(test.law, scenario, study.sampling)
        else:
            variance = float(groups.methods[cell].test.variance)  # type: ignore[attr-defined]
            premises = _gaussian_premises(variance, scenario, study.sampling)
        premises["the true matrices or parameters differ"] = not scenario.truth.same_dynamics
        failed |= {reason: None for reason, fails in premises.items() if fails}
    if failed:
        yield f"the risk is not promised, as {', and '.join(failed)}."
    if study.scenarios[cells[0]].truth.sampler is not None:
        yield "the risk holds only if your sampler's noise is what the method assumes."
    if not isinstance(test, BoundedRiskTest) and (modes := _modes_beyond_the_filters(study)):
        reason = (
            f"does not hold for {', '.join(modes)}: its filters take a fault's range for white "
            "noise, which a profile, a steady size and an actual value are not."
        )
        mend = "For a fair rival, use modes that each have one size."
        warnings.warn(f"the risk of {name} {reason} {mend}", stacklevel=2)
        yield f"the risk {reason}"


def _tolerance_remarks(method: Method, problem: Problem) -> Iterator[str]:
    is_window = isinstance(method.test, WindowTest)
    maps = problem.models.maps
    has_boxes = maps is not None and maps.sample_time is not None
    is_unused = method.is_certain and not is_window and not has_boxes
    if problem.models.tolerances is not None and is_unused:
        yield "the tolerances are taken as free to change; only a window uses that they stay put."


def _reading_remarks(study: Study, cells: list[int]) -> Iterator[str]:
    """Step 0 is not tested, so a slow sensor may never be."""
    for cell in cells:
        scenario = study.scenarios[cell]
        signals = scenario.truth.signals
        if signals is None or signals.read_every is None:
            continue
        for index in np.flatnonzero(signals.read_every > scenario.problem.steps):
            yield (
                f"output {index + 1} is never tested, since its read_every is more than the "
                "study's steps. Use more steps."
            )


def promise_remarks(name: str, groups: Groups, study: Study) -> list[str]:
    """What the method promises elsewhere, and cannot in this study."""
    remarks = list(_lookahead_remarks(name, groups, study))
    for cells in groups.cells:
        remarks += _rest_remarks(groups.methods[cells[0]], study.scenarios[cells[0]].problem)
        remarks += _reading_remarks(study, cells)
        remarks += _risk_remarks(name, groups, study, cells)
        remarks += _tolerance_remarks(groups.methods[cells[0]], study.scenarios[cells[0]].problem)
        remarks += _limit_remarks(groups.methods[cells[0]], study, cells)
    return list(dict.fromkeys(remarks))
