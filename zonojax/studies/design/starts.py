"""Good starting designs for tuning, from the exact test's own solutions."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.inputs import InputSequence, StudyInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.residual_tests import AbstractTest, DirectionTest, GaugeTest
from zonojax.core.diagnosis.window import WindowTest, default_length, exact_length
from zonojax.core.gains.base import FixedGain
from zonojax.core.observers.predictor import Predictor
from zonojax.core.observers.two_speed import TwoSpeedObserver
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import InputError, unknown
from zonojax.maths.numerics.precision import float64_enabled, in_precision
from zonojax.maths.runtime.devices import usable_cores
from zonojax.size_limits import whole_number
from zonojax.studies.design.aims import Aim
from zonojax.studies.design.batch_size import shape_for_cost
from zonojax.studies.design.constraints import Constraints
from zonojax.studies.design.directions import (
    BestDirection,
    Survey,
    credits_of,
    greedy_cover,
    pool_of,
    survey,
    surveyed_steps,
)
from zonojax.studies.design.rollout import Sampler
from zonojax.studies.trials.schedules import shares_sets
from zonojax.studies.trials.study import Study

PARTS = ("inputs", "gain", "gains", "directions")
_CANDIDATES = 12
_FEWEST_ROUNDS, _ROUNDS = 8, 42
_POOL_FACTOR = 8
_LONGEST_SCHEDULE = 100


class Design(NamedTuple):
    """A tuned design as plain arrays. What it leaves out is the default method's.

    Attributes:
        inputs: the input at each step.
        gains: a gain for each mode, or for each mode and step.
        directions: test directions for each mode, which slide along with the window.
        window: the number of earlier outputs that the test looks at.
        paired: whether the Kalman filter runs beside the observer with these gains.
    """

    inputs: Float[np.ndarray, "steps inputs"] | None
    gains: Float[np.ndarray, "modes *steps n outputs"] | None
    directions: Float[np.ndarray, "modes count rows"] | None
    window: int
    paired: bool = False

    def method(self) -> Method:
        """The method that runs this design. Its thresholds come from the model, so it is sound."""
        if self.window:
            test: AbstractTest = WindowTest(self.window, self.directions)
        else:
            test = GaugeTest() if self.directions is None else DirectionTest(self.directions)
        tuned = Predictor() if self.gains is None else Predictor(FixedGain(self.gains))
        observer = TwoSpeedObserver(Predictor(), tuned) if self.paired else tuned
        rule = StudyInput() if self.inputs is None else InputSequence(self.inputs)
        return Method(observer, rule, test)

    @classmethod
    def of(cls, method: Any) -> "Design":
        """The arrays of a method that `method()` made."""
        observer = getattr(method.observer, "patient", method.observer)
        return cls(
            getattr(method.input_rule, "inputs", None),
            getattr(observer.gain, "gains", None),
            getattr(method.test, "directions", None),
            getattr(method.test, "length", 0),
            observer is not method.observer,
        )


def _input_candidates(inputs: Any, steps: int, random: np.random.Generator) -> list[np.ndarray]:
    """Sequences of extreme inputs: constant ones first, then ones that switch now and then."""
    extremes = np.asarray(jax.vmap(inputs.extreme)(random.normal(size=(64, len(inputs.center)))))
    distinct = extremes[np.sort(np.unique(extremes, axis=0, return_index=True)[1])]
    candidates = [np.tile(u, (steps, 1)) for u in distinct[: _CANDIDATES // 2]]
    while len(candidates) < _CANDIDATES:
        hold = max(1, min(steps, 24) // (2 + len(candidates) % 4))
        candidates.append(extremes[(random.integers(64) + np.arange(steps) // hold) % 64])
    return candidates


def checked_parts(
    study: Study, parts: Sequence[str] | None, aim: Aim, moves: bool, wants_directions: bool
) -> Sequence[str]:
    """The parts to tune, or the default ones for this study and aim, and a plant that `moves`."""
    if parts is None:
        problem = study.scenarios[0].problem
        inputs = ("inputs",) if problem.given_inputs is None and problem.input_set else ()
        # Fixed directions suit one linear plant. Elsewhere the exact test is better, and cheaper.
        has_equations = problem.models.maps is not None and not aim.stops_at_alarm
        if (moves or (inputs and has_equations)) and not wants_directions:
            return inputs
        return (*inputs, "gain" if aim.stops_at_alarm else "directions")
    for part in parts:
        if part not in PARTS:
            raise unknown("part", part, PARTS)
    if not parts or {"gain", "gains"} <= set(parts):
        raise InputError(
            "name the parts to tune, with at most one of gain (constant) and gains (a schedule)."
        )
    return parts


def _kalman_gains(study: Study, schedule: bool) -> np.ndarray:
    """Each mode's steady Kalman gain, or its gains step by step from the initial set."""
    problem = study.scenarios[0].problem
    plants = [Nominal.of(problem.model(mode)) for mode in range(len(problem.names))]
    if not schedule:
        return np.array([plant.kalman_gain() for plant in plants])
    first, steps = (
        np.asarray(problem.initial_set.generators),
        min(study.steps_at(0), _LONGEST_SCHEDULE),
    )
    return np.array([plant.kalman_schedule(first, steps) for plant in plants])


class _Surveyor:
    """Judges inputs and finds directions, on batches apart from those of the descent."""

    def __init__(self, study: Study, aim: Aim, precision: str) -> None:
        self.study, self.aim, self.precision = study, aim, precision
        self.sampler = Sampler.of(study, precision)
        self.first_step = max(0, min(int(s.truth.onset[0]) for s in study.scenarios) - 1)

    def _survey(self, design: Design, batch: int, share: float) -> Survey:
        """A batch, tested exactly at this share of the time from the onset to the end."""
        method = in_precision(design.method(), self.precision)
        shape = shape_for_cost(self.study, method)
        method = dataclasses.replace(method, test=BestDirection(method.test, True))
        step = self.first_step + round(share * (self.study.steps_at(0) - 1 - self.first_step))
        with float64_enabled(self.precision == "float64"):
            found = survey(self.sampler, method, np.int32(-1 - batch), np.int32(step), *shape)
            return jax.device_get(found)

    def score(self, design: Design) -> float:
        """Roughly what the exact test would earn with these inputs."""

        def success(share: float) -> float:
            found = self._survey(design, 0, share)
            hardest = np.where(found.rivals, found.gauges, np.inf).min(axis=1)
            return float(np.tanh(10 * (hardest - 1)).mean())

        return success(1) + (self.aim.haste and self.aim.haste * success(0.25))

    def with_directions(self, design: Design, count: int, rounds: int) -> Design:
        """The design with so many directions for each mode, from so many batches."""
        # Directions that exclude early are short. They slide, and so serve more trials than long
        # ones: some haste raises even the rate.
        aim = self.aim._replace(haste=max(1 / 3, self.aim.haste))
        early = round(rounds * min(aim.haste, 0.5))
        shares = [*(np.arange(early) / early) ** (1 + aim.haste), *[1] * (rounds - early)]
        surveys = [self._survey(design, 1 + turn, share) for turn, share in enumerate(shares)]
        gauges, duals = (np.concatenate([found[part] for found in surveys]) for part in (0, 1))
        credits = aim.credits(self.study.steps_at(0))[surveyed_steps(self.study.steps_at(0))]
        outputs, chosen = self.study.scenarios[0].problem.models.sizes[2], []
        for mode in range(gauges.shape[1]):
            pool = pool_of(gauges[:, mode], duals[:, mode], _POOL_FACTOR * count, outputs)
            earned = np.concatenate([credits_of(pool, found, mode, credits) for found in surveys])
            chosen.append(pool[greedy_cover(earned, count)])
        return design._replace(directions=np.array(chosen, float))


def blank_design(study: Study, parts: Sequence[str], window: int | None, directions: int) -> Design:
    """A design with the shapes of those that the descent will move.

    It has directions if they are asked for, and else for a test of one step. There they stand in
    for the exact test during the descent, which so solves no linear programme.
    """
    problem, steps = study.scenarios[0].problem, study.steps_at(0)
    (_, _, outputs), modes = problem.models.sizes, len(problem.names)
    tunes_gains = bool({"gain", "gains"} & set(parts))
    if window is None:
        window = default_length(steps) if "directions" in parts else exact_length(steps, outputs)
        window = 0 if tunes_gains else window
    window = min(whole_number(window, "window", 0), steps)
    blank = Design(
        None, _kalman_gains(study, "gains" in parts) if tunes_gains else None, None, window
    )
    if "inputs" in parts:
        rows = steps + (problem.models.D is not None)
        blank = blank._replace(inputs=np.tile(_input_set(study).center, (rows, 1)))
    if "directions" in parts or not window:
        count = directions if "directions" in parts else min(directions, 8 * outputs)
        blank = blank._replace(directions=np.ones((modes, count, (window + 1) * outputs)))
    return blank


def _input_set(study: Study) -> Any:
    width = study.scenarios[0].problem.models.sizes[1]
    return Constraints.of(study, Method(input_rule=InputSequence(np.zeros(width)))).inputs


def candidate_designs(study: Study, blank: Design, aim: Aim, starts: int) -> list[Design]:
    """Designs to choose the starts from: some input sequences, or multiples of the Kalman gains."""
    if blank.inputs is not None:
        random = np.random.default_rng(study.seed)
        sequences = _input_candidates(_input_set(study), len(blank.inputs), random)
        return [blank._replace(inputs=inputs) for inputs in sequences]
    if blank.gains is None:
        return [blank] * starts
    # Beside the Kalman filter, a gain is of use only where it differs from that one.
    factors = [0.6, 1.5, 0.3, 2.5] if aim.stops_at_alarm else [1, 0.5, 0.25, 1.5]
    return [blank._replace(gains=blank.gains * factor) for factor in np.resize(factors, starts)]


def surveyed_designs(
    study: Study, candidates: list[Design], aim: Aim, starts: int, precision: str, iterations: int
) -> list[Design]:
    """The best of the candidates, with directions from the exact test's dual solutions."""
    assert candidates[0].directions is not None
    count, rounds = candidates[0].directions.shape[1], _ROUNDS
    if not shares_sets(study.scenarios[0].problem, candidates[0].method()):
        rounds = int(np.clip(iterations // 4, _FEWEST_ROUNDS, _ROUNDS))
    surveyor = _Surveyor(study, aim, precision)
    designs = [one._replace(directions=0 * candidates[0].directions[:, :1]) for one in candidates]
    with ThreadPoolExecutor(usable_cores()) as pool:
        if designs[0].inputs is not None:
            scores = np.array([surveyor.score(designs[0]), *pool.map(surveyor.score, designs[1:])])
            designs = [designs[i] for i in np.resize(np.argsort(-scores, kind="stable"), starts)]
        return list(pool.map(lambda one: surveyor.with_directions(one, count, rounds), designs))
