"""Whole trials of the reference loop, on the same draws as the batched path."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from zonojax.core.diagnosis.inputs import AAFDInput, InputSequence, StudyInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import GaugeTest
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.gains.base import KalmanGain
from zonojax.core.gains.exclusion import ExclusionNormGain, ExclusionRadiusGain
from zonojax.core.observers.predictor import Predictor
from zonojax.core.truth.simulator import Simulator
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import acting_class
from zonojax.maths.sets.reduction import Combastel
from zonojax.studies.exact.loop import Recipe, ReferenceBank, TruePlant, unstack
from zonojax.studies.trials.study import UNWATCHED, Scenario, Study
from zonojax.studies.trials.trial import (
    Status,
    seed_words,
    trial_key,
)
from zonojax.studies.verification.checks import Check

_GAINS = {KalmanGain: "kalman", ExclusionRadiusGain: "radius", ExclusionNormGain: "norm"}


def recipe_of(method: Method, problem: Problem) -> Recipe | None:
    """The method for the reference loop, or None if that has not all its parts."""
    observer, rule, test = method.observer, method.input_rule, method.test
    models = problem.models
    if any(
        own is not None for own in (models.maps, models.steady, models.tolerances, problem.loop)
    ):
        return None
    if not isinstance(observer, Predictor) or acting_class(observer) is not Predictor:
        return None
    gain = next((_GAINS[kind] for kind in _GAINS if acting_class(observer.gain) is kind), None)
    is_combastel = acting_class(observer.reduction) is Combastel
    if gain is None or not is_combastel or getattr(observer.reduction, "weight", None) is not None:
        return None
    steps = np.arange(problem.steps + 1)
    if isinstance(rule, InputSequence):
        inputs = np.asarray(rule.inputs)[steps % len(rule.inputs)]
    elif isinstance(rule, StudyInput) and problem.given_inputs is not None:
        inputs = np.asarray(problem.given_inputs)[np.minimum(steps, len(problem.given_inputs) - 1)]
    elif isinstance(rule, StudyInput) and problem.lookahead is not None:
        return None
    elif isinstance(rule, AAFDInput | StudyInput) and problem.models.D is None:
        inputs = None
    else:
        return None
    if isinstance(test, WindowTest) and test.directions is None:
        length = test.instants(problem.steps, problem.models.sizes[2]) - 1
        return Recipe(gain, observer.fault_box, length, inputs)
    return Recipe(gain, observer.fault_box, 0, inputs) if isinstance(test, GaugeTest) else None


@jax.jit
def _draws(scenario: Scenario, seed: Array, cell: Array, index: Array) -> tuple:
    key = trial_key(seed, cell, index)
    simulator = Simulator(scenario.truth, scenario.problem.initial_set, jnp.int32(0), key)
    first, start, onset = simulator.first_draws()
    later = jax.vmap(simulator.later_draws)(jnp.arange(1, scenario.problem.steps + 1))
    return {name: jnp.concatenate([first[name][None], later[name]]) for name in later}, start, onset


def reference_trials(
    study: Study, method_at: Callable[[int], Method], trials: Int[np.ndarray, "count 3"]
) -> Callable[[], Int[np.ndarray, "count 2"]]:
    """A function that gives the status and last step of these trials (cell, injection, index).

    The random numbers are drawn beforehand, so that timing the function times the loop alone.
    """
    with float64_enabled():
        seed = seed_words(study.seed)
        draws = [
            jax.device_get(_draws(study.scenarios[cell], seed, cell, index))
            for cell, _, index in trials
        ]
    cells = {
        cell: (
            ReferenceBank(study.scenarios[cell].problem),
            unstack(study.scenarios[cell].truth.models),
        )
        for cell in set(trials[:, 0])
    }
    recipes: dict = {
        cell: recipe_of(method_at(cell), study.scenarios[cell].problem) for cell in cells
    }

    def run_one(
        cell: int, injection: int, by_step: dict, start: np.ndarray, onset: int
    ) -> tuple[int, int]:
        scenario, (bank, truths) = study.scenarios[cell], cells[cell]

        def plant_at(step: int) -> TruePlant:
            return TruePlant(
                truths[0 if step < onset else 1 + injection],
                {name: values[step] for name, values in by_step.items()},
                step,
            )

        injected = int(scenario.injected[injection])
        mode = None if injected == UNWATCHED else injected
        until_alarm = bool(scenario.stops_at_alarm) or mode is None
        drawn = bank.initial_set.center + bank.initial_set.generators @ start
        x = drawn if scenario.truth.initial_state is None else scenario.truth.initial_state
        step, alarm_step, alive = bank.run(
            recipes[cell], plant_at, np.asarray(x), until_alarm, mode
        )
        early = alarm_step is not None and alarm_step < onset
        if early or (mode is not None and mode not in alive):
            return Status.WRONG, step
        if until_alarm:
            return Status.UNDECIDED if alarm_step is None else Status.DETECTED, step
        return Status.ISOLATED if len(alive) == 1 else Status.UNDECIDED, step

    return lambda: np.array(
        [run_one(cell, injection, *drawn) for (cell, injection, _), drawn in zip(trials, draws)]
    )


def compare_outcomes(fast: Int[np.ndarray, "count 2"], exact: Int[np.ndarray, "count 2"]) -> Check:
    """Compare statuses and last steps. The dual is not unique, so single trials may part ways."""
    both = np.array([fast, exact])
    succeeded = np.isin(both[..., 0], (Status.ISOLATED, Status.DETECTED))
    # A sign test at four standard deviations, on the trials that one path ends sooner or better.
    scores = np.where(succeeded, both[..., 1], np.inf)
    won, lost = (scores[0] < scores[1]).sum(), (scores[0] > scores[1]).sum()
    finding = (
        f"success {succeeded[0].mean():.3f} against {succeeded[1].mean():.3f}; "
        f"{(fast == exact).all(axis=1).sum():,} of {len(fast):,} trials end alike"
    )
    return Check(
        "whole trials",
        finding,
        bool(abs(won - lost) <= 4 * np.sqrt(won + lost) and Status.WRONG not in exact[:, 0]),
    )
