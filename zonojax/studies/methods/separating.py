"""The test of a whole window of outputs, and the input after which only one mode passes it."""

import dataclasses

import numpy as np

from zonojax.core.diagnosis.inputs import AbstractInputRule
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.separation import pair_differences
from zonojax.core.diagnosis.window import WHOLE_HISTORY_STEPS, WindowTest
from zonojax.core.gains.base import FixedGain, KalmanGain
from zonojax.core.observers.interface import AbstractObserver
from zonojax.core.observers.predictor import Predictor
from zonojax.errors import InputError
from zonojax.studies.design.separating import NOT_IN_A_LOOP, SeparatingSequence, separating_input
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.separating import smallest_separating_input
from zonojax.studies.methods.builder import Builder, Comparison, Source, unless_passive
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.comparison import GLOBAL_SECONDS, shortfall, with_solvers
from zonojax.studies.verification.moments import Moment


def _horizon(build: Builder) -> int:
    return min(build.settings.whole("horizon", WHOLE_HISTORY_STEPS), build.problem.steps)


def _sets_matter(build: Builder) -> bool:
    """Whether an interval on A or C, or on a sensor's gain, multiplies the observer's set."""
    models = build.problem.models
    on_the_state = (models.A, models.C, models.sensor_gain)
    return models.scheduling is not None or any(part.radius is not None for part in on_the_state)


def _for_separating(build: Builder) -> AbstractObserver:
    """The observer whose sets are within those that the separating design assumed."""
    models = build.problem.models
    if not _sets_matter(build):
        return Predictor(KalmanGain())
    signals = sum(part.generators.shape[-1] for part in (models.disturbance, models.shared))
    fresh = signals + models.sizes[1] + 2 * build.states
    size = build.problem.initial_set.generators.shape[1] + build.states + _horizon(build) * fresh
    return Predictor(FixedGain(np.zeros((build.states, build.outputs))), max_generators=size)


def _remark_on_the_certificate(build: Builder, certified: bool) -> None:
    """Say what keeps the input from guaranteeing isolation."""
    horizon = _horizon(build)
    if not certified:
        build.remark(
            f"in some cells no input was found that guarantees isolation within {horizon} steps. "
            "There the nearest is used, without a guarantee."
        )
    if build.problem.covers is not None:
        build.remark(
            "a separating input guarantees isolation only of a fault that is there from step 0."
        )
    if build.problem.loop is not None:
        build.remark(NOT_IN_A_LOOP)
    is_window = build.choice("test", "gauge") == "window"
    has_its_observer = build.choice("observer", "predictor") == "separating"
    if not (is_window and build.settings.whole("length", horizon) >= horizon):
        build.remark(f"a separating input guarantees isolation only with a window of {horizon}.")
    elif _sets_matter(build) and not has_its_observer:
        build.remark('a separating input guarantees isolation only with observer = "separating".')


def _separating(build: Builder) -> AbstractInputRule:
    settings = build.settings
    order, first_output = settings.whole("order", 2), settings.flag("first_output", True)
    design = separating_input(
        dataclasses.replace(build.problem, loop=None),
        _horizon(build),
        order=order,
        solver=settings.choice("solver", ("gradient", "exact"), "gradient"),
        margin=settings.number("margin", 1e-4),
        first_output=first_output,
        starts=settings.whole("starts", None),
        time_limit=settings.number("time_limit", 60.0),
    )
    _remark_on_the_certificate(build, design.certified)
    return SeparatingSequence(design, _horizon(build), order, first_output)


def _window(build: Builder) -> WindowTest:
    separates = build.choice("input", "study") == "separating"
    return WindowTest(build.settings.whole("length", _horizon(build) if separates else None))


def _separation_gaps(moments: list[Moment], _: float) -> list[Check]:
    """Does HiGHS confirm these separating inputs, and how near is the least norm?"""
    cells = {id(moment.case.scenario): moment.case for moment in moments}.values()
    if len(moments[0].case.scenario.problem.names) == 1:
        return []
    solved: list[tuple] = []
    certified = unconfirmed = 0
    for case in cells:
        problem, rule = case.scenario.problem, case.method.input_rule
        assert isinstance(rule, SeparatingSequence)
        pairs = pair_differences(problem, rule.horizon, rule.first_output)
        u = np.ravel(rule.inputs)
        least = min(
            exact_gauge(np.hstack([G, (S * u).reshape(len(G), -1)]), c + T @ u)[0]
            for c, T, G, S in zip(*pairs)
        )
        certified += bool(rule.certified)
        unconfirmed += bool(rule.certified and least < 1 - 1e-7)
        if rule.certified and len(solved) < 2:
            solved.append((pairs, problem.admissible_inputs(), rule, np.linalg.norm(u, rule.order)))

    def against_exact() -> list[Check]:
        ratios = []
        for pairs, inputs, rule, cost in solved:
            try:
                exact = smallest_separating_input(
                    pairs, inputs, rule.order, 0.0, 4 * GLOBAL_SECONDS
                )
            except InputError:  # None exists, or none was found in time.
                continue
            ratios.append(exact.bound / max(cost, 1e-300))
        proved = [ratio for ratio in ratios if ratio > 0]
        ones = np.ones(len(proved))
        return [shortfall("norm against the exact lower bound", proved, ones, None, 1e-4)]

    finding = f"{certified} of {len(cells)} cells have a guarantee; HiGHS refutes {unconfirmed}"
    return [Check("separation certified", finding, unconfirmed == 0), *with_solvers(against_exact)]


def _checks(method: Method) -> list[Comparison]:
    return [_separation_gaps] if isinstance(method.input_rule, SeparatingSequence) else []


SOURCE = Source(
    methods={
        "window": {"test": "window"},
        "separating": {"input": "separating", "observer": "separating", "test": "window"},
    },
    settings=(
        "length",
        "horizon",
        "order",
        "solver",
        "margin",
        "first_output",
        "starts",
        "time_limit",
    ),
    observers={"separating": _for_separating},
    inputs={"separating": unless_passive(_separating)},
    tests={"window": _window},
    checks=_checks,
    linear_only=("separating",),
)
