"""The exact test, and beside it fixed directions with thresholds from a Chernoff bound.

Under a mode, the stacked outputs are y = μ + R ξ + X η. The entries of the noise ξ lie in [-1, 1].
Those of η, the initial state and the fault, may be anywhere in it. For a w that is fixed before the
trial, w·Rξ is a sum of the independent terms of noise_terms.py, of sizes a and biases β. For any
λ > 0, Markov's inequality gives

    P( w·(y - μ) > |Xᵀw|₁ + t ) <= exp( Σ ψ(λ aₗ, βₗ) - λ t ),

where ψ bounds the log of each term's moment-generating function. Each step and direction gets an
equal share of the risk. The inputs must be fixed too, since μ and w depend on them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from zonojax.core.diagnosis.bank_tests import AbstractBankTest, BankEvidence
from zonojax.core.diagnosis.horizon import Columns, stacked_outputs
from zonojax.core.diagnosis.inputs import AbstractInputRule, StudyInput
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.observers.interface import AbstractObserver
from zonojax.core.statistical.noise_terms import LAWS, independent_terms, threshold
from zonojax.core.statistical.rivals import checked_risk
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.errors import InputError, unknown
from zonojax.maths.numerics.pytrees import acting_class, require_values, take
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit

_ONSETS = 6
_NEVER = 1e30


class _Outputs(NamedTuple):
    """The stacked outputs' centre, and their generators for the noise and for all else."""

    center: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, "rows noises"]
    others: Float[np.ndarray, "rows others"]


def _stacked(problem: Problem, models: list[Model], inputs: np.ndarray) -> _Outputs:
    """The outputs under one model for each step."""
    first = models[0]
    (n, m, p), initial, shared = first.sizes, problem.initial_set, first.shared.generators.shape[1]
    noises = (
        first.shared_noises
        + first.disturbance.generators.shape[1]
        + first.noise.generators.shape[1]
    )
    sizes = shared - first.shared_noises + m
    others, count = sizes + n + p, len(models)
    # The columns: the centre, each step's noise, the start, steady sizes, and each step's others.
    ends = np.cumsum([1, count * noises, initial.generators.shape[1], sizes, count * others])
    start = np.zeros((n, ends[-1]))
    start[:, 0], start[:, ends[1] : ends[2]] = initial.center, initial.generators

    def instant(step: int, states: Columns) -> tuple[Columns, Columns]:
        model, u = models[step], inputs[step]
        gain, sensor, reach = model.actuator_gain, model.sensor_gain, np.abs(states).sum(axis=1)
        sensed, u0 = model.C.center @ states, model.operating_input
        sensed[:, 0] += model.bias + (0 if model.D is None else model.D.center @ u)
        box = np.zeros(n + p)
        box[:n] = model.state_box(reach, model.largest_drive(u), np.abs(u))
        box[n:] = model.output_box(reach, np.abs(u - u0), np.abs(sensed).sum(axis=1))

        both = np.vstack([model.A.center @ states, sensor.center[:, None] * sensed])
        moved = model.B.center @ (gain.center * u) + model.disturbance.center
        both[:, 0] += np.r_[moved, model.noise.center] + model.shared.center
        apart = scipy.linalg.block_diag(model.disturbance.generators, model.noise.generators)
        common, fault = np.split(model.shared.generators, [model.shared_noises], axis=1)
        both[:, 1 + step * noises :][:, :noises] = np.c_[common, apart]
        fault = np.c_[fault, np.pad(model.B.center * gain.spread * u, ((0, p), (0, 0)))]
        steady = 0 if model.steady is None else model.steady
        both[:, ends[2] : ends[3]] += steady * fault
        both[:, ends[3] + step * others :][:, :others] = np.c_[(1 - steady) * fault, np.diag(box)]
        return both[n:], both[:n]

    center, noise, rest = np.split(stacked_outputs(start, count, instant)[0], ends[:2], axis=1)
    return _Outputs(center[:, 0], noise, rest[:, rest.any(axis=0)])


def _directions(
    own: _Outputs, rivals: np.ndarray, outputs: int
) -> Float[np.ndarray, "steps count rows"]:
    """For each step and rival centre, the best linear test on the outputs so far."""
    scales = np.abs(own.noise).sum(axis=1) + np.abs(own.others).sum(axis=1) + 1e-300
    columns = np.c_[own.noise, 3**0.5 * own.others] / scales[:, None]
    gram = columns @ columns.T
    factor = np.linalg.cholesky(gram + np.diag(1e-11 * np.diag(gram) + 1e-200))
    whitening = scipy.linalg.solve_triangular(factor, np.eye(len(gram)), lower=True) / scales
    # The factor of a leading block is the leading block of the factor, so the steps add up.
    weights = ((rivals - own.center) @ whitening.T).reshape(len(rivals), -1, outputs)
    found = np.einsum("rkp,kpj->krj", weights, whitening.reshape(-1, outputs, len(gram))).cumsum(
        axis=0
    )[1:]
    return found / (np.abs(found) @ scales + 1e-300)[..., None]


def _terms(problem: Problem, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and biases of the independent terms, from the effects of `_Outputs.noise`."""
    first = problem.model(0)
    shared = Zonotope(0 * first.shared.center, first.shared.generators[:, : first.shared_noises])
    in_the_model = shared, first.disturbance, first.noise
    counts = [own.generators.shape[1] for own in in_the_model]
    by_step = effects.reshape(*effects.shape[:-1], problem.steps + 1, sum(counts))
    return independent_terms(by_step, problem.noise_bounds or in_the_model, counts)


class BoundedRiskTest(AbstractBankTest):
    """A statistical test that finds smaller faults than the exact one, at a stated risk.

    It rejects a mode if the exact test does, or if the outputs pass a threshold along a fixed
    direction. The risk of rejecting the true mode is proved for given inputs, and for noise that is
    independent between its entries and its steps, and follows the `law`. Each entry's mean is the
    centre of its bounds, or 0 if they hold that, or anything between.

    Examples:
        >>> def method(problem):
        ...     return zj.Method(test=zj.BoundedRiskTest.of(problem, risk=0.01))
        >>> study = zj.load_study("who-wins").replace(methods={"mine": method})
    """

    directions: Float[Array, "steps modes count rows"]
    centers: Float[Array, "modes rows"]
    thresholds: Float[Array, "steps modes count"]
    exact: AbstractTest = WindowTest()
    law: str = eqx.field(default="zero-mean", static=True)

    @classmethod
    def of(
        cls, problem: Problem, risk: float = 1e-3, law: str = "zero-mean", length: int | None = None
    ) -> "BoundedRiskTest":
        """The test for a problem with given inputs.

        Args:
            problem: the problem.
            risk: the chance in a whole trial of rejecting the true mode.
            law: "zero-mean", or "unimodal" for noise that is also symmetric and unimodal.
            length: the exact test's window.
        """
        if law not in LAWS:
            raise unknown("law", law, LAWS)
        require_values("designing the bounded-risk test", problem)
        _check(problem)
        steps, modes, outputs = problem.steps, range(len(problem.names)), problem.models.sizes[2]
        inputs = np.asarray(problem.given_inputs).take(np.arange(steps + 1), axis=0, mode="clip")
        late = problem.covers is not None
        onsets = np.unique(np.arange(_ONSETS) * steps // _ONSETS) if late else [0]
        count = (len(modes) - 1) * len(onsets)
        check_limit(
            "numbers in one trial's sets",
            len(modes) * count * steps**2 * outputs,
            "Use fewer steps.",
        )
        check_limit("stacked outputs of a window", (steps + 1) * outputs, "Use fewer steps.")
        healthy, models = problem.model(0), list(map(problem.model, modes))
        centers = [
            [
                _stacked(problem, [healthy] * onset + [model] * (steps + 1 - onset), inputs).center
                for onset in onsets
            ]
            for model in models
        ]
        tables = []
        for mode in modes:
            own = _stacked(
                problem, [take(problem.covers or problem.models, mode)] * (steps + 1), inputs
            )
            directions = _directions(own, np.vstack(centers[:mode] + centers[mode + 1 :]), outputs)
            sizes, biases = _terms(problem, directions @ own.noise)
            room = threshold(sizes, checked_risk(risk) / (steps * count), law, biases)
            ends = (room + np.abs(directions @ own.others).sum(axis=-1)) * (1 + 1e-4)
            # At the worst case itself, the exact test does better, and is certain.
            tables.append(
                (directions, own.center, np.where(room < sizes.sum(axis=-1), ends, _NEVER))
            )
        stacked: list[Any] = [np.stack(part, axis) for part, axis in zip(zip(*tables), (1, 0, 1))]
        return cls(*stacked, WindowTest(length), law)  # type: ignore[call-arg,arg-type]

    def check_premises(self, observer: AbstractObserver, input_rule: AbstractInputRule) -> None:
        if acting_class(input_rule) is not StudyInput:
            raise InputError("its risk is proved only for the study's given inputs.")

    def for_each_mode(self) -> AbstractTest:
        return self.exact

    def init(self, problem: Problem, first: Instant) -> Float[Array, "steps+1 outputs"]:
        """The outputs so far."""
        return jnp.pad(_if_measured(first)[None], ((0, problem.steps), (0, 0)))

    def __call__(
        self, evidence: BankEvidence, memory: Array
    ) -> tuple[Float[Array, " modes"], Array]:
        outputs = memory.at[evidence.step + 1].set(_covered_output(evidence))
        directions, thresholds = take((self.directions, self.thresholds), evidence.step)
        y = outputs.ravel()
        rounding = len(y) * epsilon(y) * (jnp.abs(y) + jnp.abs(self.centers))
        reach = directions * (y - self.centers)[:, None] - jnp.abs(directions) * rounding[:, None]
        return (reach.sum(axis=2) / thresholds).max(axis=1), outputs


def _if_measured(at: Instant) -> Float[Array, " outputs"]:
    return at.output[0] if at.measured is None else jnp.where(at.measured[0], at.output[0], jnp.nan)


def _covered_output(evidence: BankEvidence) -> Float[Array, " outputs"]:
    """The new output; or NaN, which keeps all modes, unless it follows the given input."""
    given = jnp.asarray(evidence.problem.given_inputs)
    planned = given[jnp.minimum(evidence.step, len(given) - 1)]
    is_planned = (evidence.now.input[0] == planned).all()
    return jnp.where(is_planned, _if_measured(evidence.after), jnp.nan)


def _check(problem: Problem) -> None:
    problem.models.require_linear("bounded-risk")
    problem.models.require_every_sample("bounded-risk")
    if problem.models.channels is not None and problem.models.channels.is_rounded:
        raise InputError(
            "its risk needs independent noise, which a sensor's rounding is not. "
            "Remove resolution, or use window."
        )
    if problem.given_inputs is None or problem.loop is not None:
        raise InputError(
            "the risk is proved only for inputs that ignore the outputs. Give them in [inputs], "
            "with no controller and no limits; or use bayes."
        )
    if problem.models.scheduling is not None or len(problem.names) < 2:
        raise InputError("it needs a plant without scheduling, and at least two watched modes.")
