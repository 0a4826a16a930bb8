"""The fast and the gradient path against exact solvers, on 200 seeded random problems each."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import publish
from timing import seconds

import zonojax as zj
from zonojax.core.diagnosis.inputs import Situation
from zonojax.core.diagnosis.joint import JointMemory
from zonojax.core.gains.degree import degree_ratio
from zonojax.core.gains.ratio import StableBall
from zonojax.maths.numerics.pytrees import stack
from zonojax.studies.design import gradient_paths
from zonojax.studies.exact.degree import residual_fraction, total_fraction
from zonojax.studies.exact.fractional import by_branch_and_bound, by_pencil, semidefinite_bound
from zonojax.studies.exact.linear import exact_gauge
from zonojax.studies.exact.observer import Equations, Set, Step
from zonojax.studies.exact.stability import best_stable_gauge

COUNT = 200
MODES = [
    zj.Mode("healthy"),
    *(
        zj.Mode(f"fault-{i}", actuator_gain=zj.Interval(1 - 0.6 * e, 0.4 * e))
        for i, e in enumerate(np.eye(2))
    ),
]
INPUTS, NO_INPUT = zj.Ball([0, 0], 4), np.zeros(2)


class RandomStep:
    """A step of a plant with three states and two outputs, for which stable gains exist."""

    def __init__(self, random: np.random.Generator) -> None:
        A, B, C = (random.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3)])
        sets = {"disturbance": [0.1] * 3, "noise": [0.1] * 2, "initial_set": [1] * 3}
        plant = zj.Plant(
            0.95 * A / np.linalg.norm(A),
            B,
            C,
            inputs=INPUTS,
            **{k: zj.Zonotope.box(v) for k, v in sets.items()},
        )
        self.problem = zj.Problem.of(plant, MODES, max_generators=5)
        self.sets = [
            zj.Zonotope(0.1 * random.normal(size=3), 0.2 * random.normal(size=(3, 5)))
            for _ in range(6)
        ]
        self.y, self.next_y = 0.5 * random.normal(size=(2, 2))
        self.weights = random.dirichlet(np.ones(3))
        self.equations = [Equations(self.problem.model(mode)) for mode in range(3)]
        self.exact_sets = [Set(z.center, z.generators) for z in self.sets]
        self.step = Step(self.equations[0], self.exact_sets[0], NO_INPUT, self.y)
        self.ahead = self.equations[0].measurement(Set(self.step.center, self.step.X), NO_INPUT)

    def forecast(self) -> zj.Forecast:
        now, after = (zj.Instant(self.problem.model(0), NO_INPUT, y) for y in (self.y, self.next_y))
        return zj.Forecast.of(self.sets[0], now, after)

    def situation(self) -> Situation:
        instants = jax.vmap(lambda model: zj.Instant(model, NO_INPUT, self.y))(self.problem.models)
        memory = JointMemory(stack(self.sets[3:]), self.weights)
        return Situation(
            self.problem, jnp.int32(0), jnp.ones(3, bool), stack(self.sets[:3]), instants, memory
        )


def row(name: str, function: Callable, batch: Any, compare: Callable) -> dict[str, str]:
    """`function` gives both paths' answers, and `compare` their values and the bound."""
    fast, slow = (
        jax.jit(jax.vmap(lambda member, path=path: function(member)[path])) for path in (0, 1)
    )
    answers = jax.device_get((fast(batch), slow(batch)))
    fast_seconds = seconds(lambda: jax.block_until_ready(fast(batch)), 3)
    started = time.perf_counter()
    values = np.array(
        [
            compare(index, *jax.tree.map(lambda leaf, i=index: leaf[i], answers))
            for index in range(COUNT)
        ]
    )
    exact_seconds, gaps = time.perf_counter() - started, 1 - values[:, :2] / values[:, 2:]
    shown = [f"{np.median(np.abs(column)):.0e} / {column.max():.1e}" for column in gaps.T]
    times = f"{1e3 * fast_seconds / COUNT:.2g} / {1e3 * exact_seconds / COUNT:.3g}"
    return {
        "Method": name,
        "Fast path: median / worst": shown[0],
        "Gradient path": shown[1],
        "ms a solve, fast / exact": times,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    steps = [RandomStep(random) for _ in range(COUNT)]
    forecasts, rows = stack([step.forecast() for step in steps]), []

    for margin, label in ((None, "`degree`, unconstrained"), (1e-3, "`degree`")):

        def gains(forecast: zj.Forecast, margin: Any = margin) -> tuple:
            ball = margin and StableBall.of(forecast.A, forecast.C, margin)
            return zj.DegreeGain(margin)(forecast), gradient_paths.greatest_ratio(
                degree_ratio(forecast), ball
            )

        def degrees(index: int, *found: np.ndarray, margin: Any = margin) -> list[float]:
            fraction = residual_fraction(
                steps[index].step, steps[index].ahead, steps[index].next_y, margin
            )
            best = semidefinite_bound(fraction) if margin else by_pencil(fraction)
            return [*(fraction(gain.ravel()) for gain in found), best]

        rows.append(row(label, gains, forecasts, degrees))

    def designs(situation: Situation) -> tuple:
        choice, objective = zj.JointInput()(situation), zj.JointInput().objective(situation)
        return (choice.advice, choice.input), gradient_paths.greatest_total_degree(
            objective, INPUTS
        )

    def totals(index: int, *found: tuple) -> list[float]:
        s = steps[index]
        fraction = total_fraction(
            s.equations, s.exact_sets[:3], s.exact_sets[3:], s.y, s.weights, 0.01, 1e-3, INPUTS
        )
        values = [fraction(np.append(*design)) for design in found]
        bound = semidefinite_bound(fraction)
        return [
            *values,
            bound if max(values) > (1 - 1e-3) * bound else by_branch_and_bound(fraction, 2).bound,
        ]

    rows.append(row("`joint`", designs, stack([step.situation() for step in steps]), totals))

    def gauges(index: int, gain: np.ndarray, ascended: float) -> list[float]:
        s = steps[index]
        predicted, pair = s.ahead.image(s.step.corrected(gain)), s.step.pair(s.ahead, s.next_y)
        bound = best_stable_gauge(
            pair.generators, pair.center, s.step.A, s.step.C, s.step.C, 0.999
        ).bound
        return [exact_gauge(predicted.generators, s.next_y - predicted.center)[0], ascended, bound]

    rule = zj.ExclusionStableGain()
    rows.append(
        row(
            "`exclusion-stable`",
            lambda f: (rule(f), gradient_paths.greatest_gauge(f, rule)),
            forecasts,
            gauges,
        )
    )
    publish("gaps", rows)


if __name__ == "__main__":
    main()
