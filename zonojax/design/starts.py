"""Good starting designs for tuning, from the exact test's own solutions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from zonojax.design.constraints import Constraints
from zonojax.design.rollout import Sampler
from zonojax.design.tuning import in_precision
from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.inputs import InputSequence, StudyInput
from zonojax.diagnosis.residual_tests import DirectionTest, GaugeTest
from zonojax.diagnosis.window import WHOLE_HISTORY_STEPS, WindowTest, default_length
from zonojax.errors import InputError, unknown
from zonojax.observers.gains import FixedGain
from zonojax.observers.predictor import Predictor
from zonojax.sets.arithmetic import float64_enabled, full_precision
from zonojax.sets.gauge import gauge_bounds
from zonojax.study.study import Study, whole_number

PARTS = ("inputs", "gain", "gains", "directions")
_CANDIDATES = 16


class Design(NamedTuple):
    """A tuned design as plain arrays. What it leaves out is the default method's.

    Attributes:
        inputs: the input at each step.
        gains: a gain for each mode, or for each mode and step.
        directions: test directions for each mode and step.
        window: the number of earlier outputs that the test looks at.
    """

    inputs: Float[np.ndarray, "steps inputs"] | None
    gains: Float[np.ndarray, "modes *steps n outputs"] | None
    directions: Float[np.ndarray, "modes steps count rows"] | None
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
        inputs, gains = (
            getattr(method.input_rule, "inputs", None),
            getattr(method.observer.gain, "gains", None),
        )
        return cls(
            inputs,
            gains,
            getattr(method.test, "directions", None),
            getattr(method.test, "length", 0),
        )


@eqx.filter_jit
@full_precision
def _exact_tests(
    sampler: Sampler, method: Method, batch: Array, step: Array, cells: int, draws: int
) -> tuple:
    """Each trial's exact gauges and their directions after this step, and its rivals."""
    trace, rivals, _ = sampler(method, batch, cells, draws)
    shared = sampler.scenarios[0].problem.models.shared.generators.shape[-1]

    def flat(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[:, :, :, index].reshape(-1, *leaf.shape[5:]), tree)

    if isinstance(method.test, WindowTest):
        residuals = jax.vmap(lambda w: w.residual(len(w.outputs), shared)[0])(
            flat(trace.banks.tests, step + 1)
        )
    else:
        residuals = flat(trace.residuals, step)
    bounds = jax.vmap(
        lambda r, needed: gauge_bounds(r.generators, r.center, tolerance=1e-2, needed=needed)
    )(residuals, rivals.ravel())
    modes = rivals.shape[-1]
    return (
        bounds.lower.reshape(-1, modes),
        bounds.direction.reshape(-1, modes, bounds.direction.shape[-1]),
        rivals.reshape(-1, modes),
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
    slots = study.steps if study.steps <= WHOLE_HISTORY_STEPS else 1
    # While designs are screened, the test is a placeholder that costs nothing.
    blank = Design(None, None, np.zeros((1, 1, 1, (window + 1) * outputs)), window)
    sampler, random = Sampler.of(study, precision), np.random.default_rng(study.seed)
    cells = min(16, len(study.cells))
    draws = max(1, 128 * min(study.steps, 30) // (cells * len(study.injected) * study.steps))

    def exact_tests(design: Design, batch: int, step: int) -> tuple:
        # Negative batch numbers are apart from those of the descent.
        numbers = np.array(-1 - batch, np.int32), np.array(step, np.int32)
        return jax.device_get(
            _exact_tests(sampler, in_precision(design.method(), precision), *numbers, cells, draws)
        )

    def score(design: Design) -> float:
        gauges, _, rivals = exact_tests(design, 0, study.steps - 1)
        return float(
            np.tanh(10 * (np.where(rivals, np.nan_to_num(gauges), np.inf).min(axis=1) - 1)).mean()
        )

    def with_directions(design: Design) -> Design:
        """The duals of the trials that are excluded most narrowly, where a good direction counts most."""
        chosen = []
        for slot in range(slots):
            steps = [
                slot if slots > 1 else random.integers(window, study.steps + 1) - 1
                for _ in range(2 if slots > 1 else 8)
            ]
            gauges, duals, rivals = map(
                np.concatenate,
                zip(*(exact_tests(design, 1 + 8 * slot + i, k) for i, k in enumerate(steps))),
            )
            order = np.argsort(
                np.where(rivals, np.abs(np.nan_to_num(gauges) - 1.1), np.inf), axis=0
            )
            chosen.append(
                [
                    np.nan_to_num(duals[np.resize(order[:, mode], direction_count), mode])
                    for mode in range(modes)
                ]
            )
        return design._replace(directions=np.swapaxes(chosen, 0, 1).astype(float))

    with float64_enabled(precision == "float64"):
        if tunes_gains:
            probe = Design(None, np.zeros((modes, n, outputs)), None, 0).method()
            anchors: Any = Constraints.of(study, probe).stability
            gains = (
                anchors.anchor
                if "gain" in parts
                else np.repeat(anchors.anchor[:, None], min(study.steps, 100), axis=1)
            )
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
            shaken = [
                1 + 0.2 * start / starts * random.normal(size=np.shape(blank.gains))
                for start in range(starts)
            ]
            designs = [blank._replace(gains=blank.gains * factor) for factor in shaken]
        return [
            with_directions(design) if "directions" in parts else design._replace(directions=None)
            for design in designs
        ]
