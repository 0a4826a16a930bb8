"""Two input rules: no probe, and the input or safe probe that tells the modes apart best."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.diagnosis.inputs import (
    AbstractInputRule,
    Choice,
    Situation,
    distances_ahead,
    each_mode,
)
from zonojax.core.diagnosis.lookahead import (
    SOFTNESS,
    UNIFORM_VARIANCE,
    Lookahead,
    best_candidate,
    rim,
    settled_covariance,
    whitening,
)
from zonojax.core.diagnosis.problem import Problem, resting_input, steps_needed
from zonojax.core.gains.forecast import Context, Forecast, factored
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.nominal import Nominal
from zonojax.core.systems.points import point_step
from zonojax.maths.numerics.linear_algebra import gram_inverse, matmul, matvec
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.sets.generator_factors import Factors
from zonojax.maths.sets.input_bounds import InputBounds
from zonojax.maths.sets.input_sets import Polytope
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import whole_number

USUAL_STEPS = 3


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


def _predictions(plant: Nominal, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """How the next state, and an input held from then on, show in the next outputs."""
    seen = [plant.C @ np.linalg.matrix_power(plant.A, step) for step in range(steps)]
    held = np.cumsum([0 * seen[0], *seen[:-1]], axis=0)
    return np.vstack(seen), held.reshape(-1, len(plant.A)) @ plant.B


def _whitening(plant: Nominal, steps: int) -> np.ndarray:
    """The matrix that makes those outputs' errors independent, of variance 1."""
    (states, outputs), count = plant.scales(), plant.E.shape[1]
    A, _, C, E, F = scaled = plant.rescaled(states, outputs)
    P = settled_covariance(scaled)
    moved, rows = np.zeros((len(A), steps * count)), []
    for step in range(steps):
        rows.append(C @ moved + F @ np.eye(count, steps * count, step * count))
        moved = A @ moved + E @ np.eye(count, steps * count, step * count)
    seen, noise = _predictions(scaled, steps)[0], np.vstack(rows)
    covariance = UNIFORM_VARIANCE * (seen @ P @ seen.T + noise @ noise.T)
    return whitening(covariance) / np.tile(outputs, steps)


def _squared_miss(estimate: Zonotope, now: Instant, input: Array) -> Float[Array, ""]:
    """How far y(k) is from the set's centre, in each output's own standard deviations."""
    model, gain = now.model, now.model.sensor_gain
    predicted = point_step(model, estimate.center[:, None], input[:, None])[1][:, 0]
    noises = jnp.hstack([model.noise.generators, model.shared.generators[len(estimate.center) :]])
    sensed = Factors(gain.center[:, None] * model.C.center, estimate.generators, noises)
    spread = jnp.diag(sensed.gram()) + (gain.spread * predicted) ** 2
    squares = divide((now.output - predicted) ** 2, UNIFORM_VARIANCE * spread)
    return squares.sum(where=now.measured)


class Probing(AbstractInputRule):
    """The input, or safe probe, that best tells the remaining modes apart. With one left, it rests.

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
    # It takes the place of those tables for equations, and for inputs that need more steps.
    ahead: Lookahead | None = None
    # It spares compiling the projection onto any other polytope.
    in_a_box: bool = eqx.field(default=False, static=True, compare=False)
    reads_excluded_modes: ClassVar[bool] = False
    filters_itself: ClassVar[bool] = True

    @classmethod
    def of(
        cls, problem: Problem, lookahead: int | None = None, softness: float = SOFTNESS
    ) -> "Probing":
        """The rule for a problem.

        Args:
            problem: the problem, which needs an input set.
            lookahead: the steps for which a candidate is taken as held, past any delays. By default
                3, or as many as the inputs need to show; in a linear plant's closed loop always 3.
            softness: in standard deviations, the distance over which a pair's weight falls by e.
        """
        inputs = problem.admissible_inputs()
        bounds = InputBounds.of(inputs)
        middle, half = (bounds.upper + bounds.lower) / 2, (bounds.upper - bounds.lower) / 2
        models = [problem.model(mode) for mode in range(len(problem.names))]
        has_equations = problem.models.maps is not None
        follows_plant = lookahead is None and (has_equations or problem.loop is None)
        steps = whole_number(USUAL_STEPS if lookahead is None else lookahead, "lookahead", 1)
        needed = max(steps, steps_needed(problem)) if follows_plant else steps
        ahead = None
        if has_equations or needed > steps:
            ahead = Lookahead.of(models[0], needed)
        steps += problem.models.lag
        weights, parts = _whitening(Nominal.of(models[0]), steps), []
        for model in models:
            plant, n = Nominal.of(model), model.sizes[0]
            drift = np.asarray(model.disturbance.center + model.shared.center[:n])
            by_state, held = _predictions(plant._replace(B=np.c_[plant.B, drift]), steps)
            level = (
                model.sensor_gain.center * model.bias + model.noise.center + model.shared.center[n:]
            )
            parts.append([by_state, held[:, :-1], held[:, -1] + np.tile(level, steps)])
        # Only the span of the modes' differences counts, and that often has few dimensions.
        tables = np.array([weights @ np.column_stack(own) for own in parts])
        basis, sizes, _ = np.linalg.svd(np.hstack(list(tables)), full_matrices=False)
        tables = basis[:, : 2 * n + len(half) + 1].T @ tables
        arrays: list[Any] = [
            middle + half * rim(len(half)),
            tables[..., :n],
            tables[..., n:-1],
            tables[..., -1],
        ]
        in_a_box = isinstance(inputs, Polytope) and bool(inputs.is_box)
        return cls(*arrays, np.asarray(softness, float), ahead, in_a_box)  # type: ignore[call-arg,arg-type]

    def init(self, problem: Problem) -> Float[Array, " modes"]:
        """Each mode's log-likelihood."""
        return jnp.zeros(len(problem.names), self.offsets.dtype)

    def __call__(self, situation: Situation) -> Choice:
        control, alive = situation.control, situation.alive
        if control is None:
            tried, alone = self._within_the_set(situation.problem)
        else:
            tried = control.safe(jax.vmap(control.loop.saturated)(self.candidates))
            alone = control.alone
        if self.ahead is None:
            distances, squares = self._by_tables(situation, tried)
        else:
            sets, instants = situation.estimates, situation.instants
            distances = distances_ahead(situation, self.ahead, tried)
            squares = jax.vmap(_squared_miss, (0, 0, None))(sets, instants, alone)
        likelihoods = situation.memory - jnp.nan_to_num(squares, nan=0, posinf=0) / 2
        likelihoods -= jnp.where(alive, likelihoods, -1e30).max()
        likelihoods = jnp.where(alive, jnp.maximum(likelihoods, -1e4), 0)
        best = tried[best_candidate(distances, alive, jnp.exp(likelihoods), self.softness)]
        return Choice(jnp.where(alive.sum() > 1, best, alone), likelihoods)

    def _within_the_set(
        self, problem: Problem
    ) -> tuple[Float[Array, "count inputs"], Float[Array, " inputs"]]:
        """The candidates, and the operating input if the set holds it, or else the set's centre."""
        inputs = problem.admissible_inputs()
        rest = resting_input(problem)
        points = jnp.vstack([self.candidates, rest])
        if self.in_a_box and isinstance(inputs, Polytope):
            points = jnp.clip(points, inputs.vertices.min(axis=0), inputs.vertices.max(axis=0))
        else:
            points = jax.vmap(inputs.project)(points)
        tried = points[:-1]
        is_inside = (jnp.abs(points[-1] - rest) <= 1e-3 * jnp.ptp(tried, axis=0)).all()
        return tried, jnp.where(is_inside, points[-1], inputs.center)

    def _by_tables(
        self, situation: Situation, tried: Float[Array, "count inputs"]
    ) -> tuple[Float[Array, "pairs count"], Float[Array, " modes"]]:
        """Each pair's distance under each input, and each mode's squared innovation."""
        control, modes = situation.control, situation.modes
        base = 0 * tried[0] if control is None else control.alone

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
        first, second = np.triu_indices(len(states), 1)
        return jnp.sqrt(((predicted[first] - predicted[second]) ** 2).sum(axis=2) + 1e-12), squares
