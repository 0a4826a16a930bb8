"""Input rules for closed loops: no probe, and the safe probe that tells the modes apart best."""

import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.diagnosis.inputs import AbstractInputRule, Choice, Situation, each_mode
from zonojax.core.diagnosis.problem import UNIFORM_VARIANCE, Problem, resting_input
from zonojax.core.gains.forecast import Context, Forecast, factored
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.nominal import Nominal, kalman_step
from zonojax.maths.numerics.linear_algebra import gram_inverse, matmul, matvec
from zonojax.maths.sets.input_bounds import InputBounds
from zonojax.maths.sets.zonotope import Zonotope

_MOST_CORNERS = 32


class NoProbe(AbstractInputRule):
    """Adds no test signal: the controller acts alone, or the input stays at its operating point.

    Examples:
        >>> method = zj.Method(input_rule=zj.NoProbe())
        >>> study = zj.load_study("tanks-under-pi").replace(methods={"mine": method})
    """

    reads_excluded_modes: ClassVar[bool] = False
    filters_itself: ClassVar[bool] = True

    def __call__(self, situation: Situation) -> Choice:
        if situation.control is not None:
            return Choice(situation.control.alone)
        return Choice(resting_input(situation.problem))

    def is_open_loop(self, problem: Problem) -> bool:
        return True


def _rim(inputs: int) -> Float[np.ndarray, "count inputs"]:
    """Points on the rim of the unit box."""
    if inputs <= 3:
        levels = [1, 0.5, 0, -0.5, -1] if inputs == 2 else [1, 0, -1]
        points = np.array(list(itertools.product(levels, repeat=inputs)), float)
        return points[np.abs(points).max(axis=1) == 1]
    corners = np.random.default_rng(0).choice([1.0, -1.0], (_MOST_CORNERS // 2, inputs))
    half = np.vstack([np.unique(corners * corners[:, :1], axis=0), np.ones(inputs), np.eye(inputs)])
    return np.vstack([half, -half])


def _predictions(plant: Nominal, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """How the next state, and an input held from then on, show in the next outputs."""
    seen = [plant.C @ np.linalg.matrix_power(plant.A, step) for step in range(steps)]
    held = np.cumsum([0 * seen[0], *seen[:-1]], axis=0)
    return np.vstack(seen), held.reshape(-1, len(plant.A)) @ plant.B


def _whitening(plant: Nominal, steps: int) -> np.ndarray:
    """The matrix that makes those outputs' errors independent, of variance 1."""
    (states, outputs), count = plant.scales(), plant.E.shape[1]
    A, _, C, E, F = scaled = plant.rescaled(states, outputs)
    P = np.eye(len(A))
    for _ in range(100):
        P = kalman_step(A, C, E, F, P)[1]
    moved, rows = np.zeros((len(A), steps * count)), []
    for step in range(steps):
        rows.append(C @ moved + F @ np.eye(count, steps * count, step * count))
        moved = A @ moved + E @ np.eye(count, steps * count, step * count)
    seen, noise = _predictions(scaled, steps)[0], np.vstack(rows)
    covariance = UNIFORM_VARIANCE * (seen @ P @ seen.T + noise @ noise.T)
    covariance += np.diag(1e-6 * np.diag(covariance) + 1e-12)
    return np.linalg.inv(np.linalg.cholesky(covariance)) / np.tile(outputs, steps)


class Probing(AbstractInputRule):
    """The safe input that best tells the remaining modes apart. With one left, it stops probing.

    Each candidate is taken as held for some steps. It is scored by how far apart it puts each pair
    of modes' predicted outputs, with most weight on the likeliest modes. That only steers: no
    exclusion rests on it. Make one with `Probing.of(problem)`.

    Examples:
        >>> def method(problem):
        ...     return zj.Method(input_rule=zj.Probing.of(problem, lookahead=5))
        >>> study = zj.load_study("tanks-under-pi").replace(methods={"mine": method})
    """

    candidates: Float[Array, "count inputs"]
    # Each mode's whitened predictions, by its next state, by the held input, and by 1.
    by_state: Float[Array, "modes rows n"]
    by_input: Float[Array, "modes rows inputs"]
    offsets: Float[Array, "modes rows"]
    softness: Float[Array, ""]
    reads_excluded_modes: ClassVar[bool] = False
    filters_itself: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, lookahead: int = 3, softness: float = 10.0) -> "Probing":
        """The rule for a problem.

        Args:
            problem: the problem, which needs an input set.
            lookahead: the steps for which a candidate is taken as held, past any delays.
            softness: in standard deviations, the distance over which a pair's weight falls by e.
        """
        bounds = InputBounds.of(problem.admissible_inputs())
        middle, half = (bounds.upper + bounds.lower) / 2, (bounds.upper - bounds.lower) / 2
        models = [problem.model(mode) for mode in range(len(problem.names))]
        lookahead += problem.models.lag
        whitening, parts = _whitening(Nominal.of(models[0]), lookahead), []
        for model in models:
            plant, n = Nominal.of(model), model.sizes[0]
            drift = np.asarray(model.disturbance.center + model.shared.center[:n])
            by_state, held = _predictions(plant._replace(B=np.c_[plant.B, drift]), lookahead)
            level = (
                model.sensor_gain.center * model.bias + model.noise.center + model.shared.center[n:]
            )
            parts.append([by_state, held[:, :-1], held[:, -1] + np.tile(level, lookahead)])
        # Only the span of the modes' differences counts, and that often has few dimensions.
        tables = np.array([whitening @ np.column_stack(own) for own in parts])
        basis, sizes, _ = np.linalg.svd(np.hstack(list(tables)), full_matrices=False)
        tables = basis[:, : 2 * n + len(half) + 1].T @ tables
        arrays: list[Any] = [
            middle + half * _rim(len(half)),
            tables[..., :n],
            tables[..., n:-1],
            tables[..., -1],
        ]
        return cls(*arrays, np.asarray(softness, float))  # type: ignore[call-arg,arg-type]

    def init(self, problem: Problem) -> Float[Array, " modes"]:
        """Each mode's log-likelihood."""
        return jnp.zeros(len(problem.names), self.offsets.dtype)

    def __call__(self, situation: Situation) -> Choice:
        control, alive, modes = situation.control, situation.alive, situation.modes
        inputs = situation.problem.admissible_inputs()
        if control is None:
            alone = resting_input(situation.problem)
            tried, base = jax.vmap(inputs.project)(self.candidates), 0 * alone
        else:
            base = alone = control.alone
            tried = control.safe(jax.vmap(control.loop.saturated)(self.candidates))

        def predict(
            estimate: Zonotope, now: Instant, context: Context
        ) -> tuple[Array, Array, Array]:
            if control is None:
                forecast = Forecast.of(estimate, now, context=context)
            else:
                forecast = control.forecast(estimate, now, context)
            spread = UNIFORM_VARIANCE * factored(forecast).output.factors.gram()
            miss = forecast.innovation
            state = forecast.state.center + matvec(forecast.kalman_gain(), miss)
            square = (miss * matvec(gram_inverse(spread), miss)).sum()
            return state, now.model.B.center * now.model.actuator_gain.center, square

        states, effects, squares = each_mode(situation, predict)
        likelihoods = situation.memory - jnp.nan_to_num(squares, nan=0, posinf=0) / 2
        likelihoods -= jnp.where(alive, likelihoods, -1e30).max()
        likelihoods = jnp.where(alive, jnp.maximum(likelihoods, -1e4), 0)

        def outputs(
            by_state: Array, by_input: Array, offset: Array, state: Array, effect: Array
        ) -> Array:
            slope = matmul(by_state, effect) + by_input
            start = matvec(by_state, state - matvec(effect, base)) + offset
            return start + matmul(tried, slope.T)

        by_state, by_input, offsets = (
            part if modes is None else jnp.asarray(part)[modes]
            for part in (self.by_state, self.by_input, self.offsets)
        )
        predicted = jax.vmap(outputs)(by_state, by_input, offsets, states, effects)
        first, second = np.triu_indices(len(alive), 1)
        distances = jnp.sqrt(((predicted[first] - predicted[second]) ** 2).sum(axis=2) + 1e-12)
        weights, pairs = jnp.exp(likelihoods), alive[first] & alive[second]
        scores = (
            jnp.log(weights[first] + weights[second] + 1e-30)[:, None] - distances / self.softness
        )
        costs = jax.nn.logsumexp(jnp.where(pairs[:, None], scores, -1e30), axis=0)
        # Ties go to the first candidate, so that rounding does not choose the input.
        best = tried[jnp.argmax(costs <= costs.min() + 1e-5)]
        return Choice(jnp.where(pairs.any(), best, alone), likelihoods)
