"""Good starting designs for tuning, from the exact test's own solutions."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zonojax.design.constraints import Constraints
from zonojax.design.directions import exact_tests, exclusions, greedy_cover, pool_of
from zonojax.design.rollout import Sampler
from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.inputs import InputSequence, StudyInput
from zonojax.diagnosis.residual_tests import DirectionTest, GaugeTest
from zonojax.diagnosis.window import WindowTest, default_length
from zonojax.errors import InputError, unknown
from zonojax.gains.base import FixedGain
from zonojax.kernels.arithmetic import float64_enabled, in_precision
from zonojax.limits import whole_number
from zonojax.observers.predictor import Predictor
from zonojax.study.schedules import shares_sets
from zonojax.study.study import Study

PARTS = ("inputs", "gain", "gains", "directions")
_CANDIDATES = 12
_ROUNDS = 32
_POOL_FACTOR = 12
_TRIAL_STEPS = 3840


class Design(NamedTuple):
    """A tuned design as plain arrays. What it leaves out is the default method's.

    Attributes:
        inputs: the input at each step.
        gains: a gain for each mode, or for each mode and step.
        directions: test directions for each mode, which slide along with the window.
        window: the number of earlier outputs that the test looks at.
    """

    inputs: Float[np.ndarray, "steps inputs"] | None
    gains: Float[np.ndarray, "modes *steps n outputs"] | None
    directions: Float[np.ndarray, "modes count rows"] | None
    window: int

    def method(self) -> Method:
        """The method that runs this design. Its thresholds come from the model, so it is sound."""
        if self.window:
            test: Any = WindowTest(self.window, self.directions)
        else:
            test = GaugeTest() if self.directions is None else DirectionTest(self.directions)
        observer = Predictor() if self.gains is None else Predictor(FixedGain(self.gains))
        return Method(
            observer, StudyInput() if self.inputs is None else InputSequence(self.inputs), test
        )

    @classmethod
    def of(cls, method: Any) -> "Design":
        """The arrays of a method that `method()` made."""
        inputs = getattr(method.input_rule, "inputs", None)
        gains = getattr(method.observer.gain, "gains", None)
        return cls(
            inputs,
            gains,
            getattr(method.test, "directions", None),
            getattr(method.test, "length", 0),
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


def starting_designs(
    study: Study,
    parts: Sequence[str] | None,
    window: int | None,
    direction_count: int,
    starts: int,
    precision: str,
) -> list[Design]:
    """Designs to tune from: the best of some input sequences, Kalman gains, and dual directions."""
    problem = study.scenarios[0].problem
    if parts is None:
        parts = ("directions",) if problem.given_inputs is not None else ("inputs", "directions")
    for part in parts:
        if part not in PARTS:
            raise unknown("part", part, PARTS)
    if not parts or {"gain", "gains"} <= set(parts):
        raise InputError(
            "name the parts to tune, with at most one of gain (constant) and gains (a schedule)."
        )
    tunes_gains = bool({"gain", "gains"} & set(parts))
    if window is None:
        window = 0 if tunes_gains or "directions" not in parts else default_length(study.steps)
    window = min(whole_number(window, "window", 0), study.steps)
    (n, width, outputs), modes = problem.models.sizes, len(problem.names)
    # While designs are screened, the test has no directions yet.
    blank = Design(None, None, np.zeros((modes, 1, (window + 1) * outputs)), window)
    sampler, random = Sampler.of(study, precision), np.random.default_rng(study.seed)
    cells = min(8, len(study.cells))
    draws = max(1, _TRIAL_STEPS // (cells * len(study.injected) * study.steps))
    # Negative batch numbers are apart from those of the descent.
    batches = map(jnp.int32, itertools.count(-1, -1))
    common_batch = next(batches)

    def exact(design: Design, batch: jax.Array, step: int) -> tuple:
        method = in_precision(design.method(), precision)
        return jax.device_get(exact_tests(sampler, method, batch, jnp.int32(step), cells, draws))

    def score(design: Design) -> float:
        gauges, _, rivals = exact(design, common_batch, study.steps - 1)
        return float(np.tanh(10 * (np.where(rivals, gauges, np.inf).min(axis=1) - 1)).mean())

    def with_directions(design: Design) -> Design:
        # Every third round takes an earlier step, so that early exclusions have directions too.
        rounds = [
            exact(design, next(batches), study.steps - 1 if turn % 3 else turn // 3 % study.steps)
            for turn in range(_ROUNDS)
        ]
        gauges, duals, _ = map(np.concatenate, zip(*rounds))
        # Without shared sets, a large pool's thresholds would be worked out anew for every trial.
        shares = shares_sets(problem, design.method())
        size = direction_count * (_POOL_FACTOR if shares else 1)
        pool = np.array(
            [pool_of(gauges[:, mode], duals[:, mode], size, outputs) for mode in range(modes)]
        )
        if shares:
            method = in_precision(design._replace(directions=pool).method(), precision)
            excluded = np.concatenate(
                [
                    exclusions(sampler, method, next(batches), cells, 2 * draws)
                    for _ in range(_ROUNDS)
                ]
            )
            pool = np.array(
                [
                    pool[mode, greedy_cover(excluded[:, mode], direction_count)]
                    for mode in range(modes)
                ]
            )
        return design._replace(directions=pool.astype(float))

    with float64_enabled(precision == "float64"):
        if tunes_gains:
            probe = Design(None, np.zeros((modes, n, outputs)), None, 0).method()
            anchors: Any = Constraints.of(study, probe).stability
            gains = anchors.anchor
            if "gains" in parts:
                gains = np.repeat(gains[:, None], min(study.steps, 100), axis=1)
            blank = blank._replace(gains=gains)
        designs = [blank] * starts
        if "inputs" in parts:
            inputs = Constraints.of(study, Method(input_rule=InputSequence(np.zeros(width)))).inputs
            steps = study.steps + (problem.models.D is not None)
            candidates = [
                blank._replace(inputs=u) for u in _input_candidates(inputs, steps, random)
            ]
            scores = np.array([score(candidate) for candidate in candidates])
            designs = [
                candidates[index] for index in np.resize(np.argsort(-scores, kind="stable"), starts)
            ]
        elif tunes_gains:
            gains = np.asarray(blank.gains)
            shakes = [0.2 * i / starts * random.normal(size=gains.shape) for i in range(starts)]
            designs = [blank._replace(gains=gains * (1 + shake)) for shake in shakes]
        return [
            with_directions(design) if "directions" in parts else design._replace(directions=None)
            for design in designs
        ]
