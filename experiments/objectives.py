"""Descent on the papers' objectives beside their exact optima, and what each does for isolation.

It uses the public names only. The exact optima are worked out here, with NumPy and SciPy.
"""

import dataclasses
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from common import publish

import zonojax as zj

# The examples of Xu, Wan, Wang and Puig, "Joint observer gain and input design for asymptotic
# active fault diagnosis", and the plants of the studies four-tank and five-models.
XU_1 = zj.Plant(
    [[0.5, 0.3], [0.2, 0.6]],
    [[0.05, 0.08], [0.07, 0.05]],
    np.eye(2),
    E=[[0.05, 0.03], [0.04, 0.05]],
    disturbance=0.5,
    noise=0.01,
    initial_set=zj.Zonotope.box(0.5, [0.55, 0.55]),
)
XU_2 = zj.Plant(
    [[0.7, 0.5], [0, 0.7]],
    np.eye(2),
    [[0.5, 0.5], [0, 1]],
    disturbance=0.05,
    noise=0.01,
    initial_set=0.2,
)
FOUR_TANK = zj.Plant(
    [[0.9841, 0, 0.0419, 0], [0, 0.9889, 0, 0.0333], [0, 0, 0.9581, 0], [0, 0, 0, 0.9667]],
    [[0.08325, 0], [0, 0.0628125], [0, 0.047857], [0.031219, 0]],
    0.5 * np.eye(4),
    E=np.c_[np.full(4, 0.05), 0.01 * np.eye(4)],
    disturbance=0.1,
    noise=0.01,
    initial_set=0.1,
)
FIVE_MODELS = zj.Plant(
    [[0.6, 0.2], [-0.4, -0.2]],
    np.eye(2),
    [[1, 0]],
    E=[[1], [0]],
    disturbance=0.5,
    noise=0.2,
    initial_set=zj.Zonotope.box(0.2, [-3, -3]),
)
KEY = jax.random.key(0)
STABLE = 1 - 1e-3  # The paper's bound on |A - LC|²_F.


def method_with(gains: jax.Array, inputs: jax.Array) -> zj.Method:
    return zj.Method(zj.Predictor(zj.FixedGain(gains)), zj.InputSequence(inputs))


def last(sets: zj.Zonotope) -> zj.Zonotope:
    """The first mode's set at the last step."""
    return zj.Zonotope(sets.center[-1, 0], sets.generators[-1, 0])


def riccati(plant: zj.Plant) -> tuple[np.ndarray, np.ndarray]:
    """The steady Kalman gain and its covariance."""
    A, _, C, E, F = zj.Nominal.of(zj.Model.of(plant))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, E @ E.T, F @ F.T)
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + F @ F.T), P


def descend_on_f_radius(plant: zj.Plant, steps: int, max_generators: int) -> tuple[float, float]:
    """From a gain of 0: the relative distance to the Riccati gain, and the ratio of F-radii."""
    exact, covariance = riccati(plant)
    # From the steady set, the steady gain is the best one for any number of steps.
    steady = zj.Zonotope(plant.initial_set.center, np.linalg.cholesky(covariance))
    plant = dataclasses.replace(plant, initial_set=steady)
    problem = zj.Problem.of(plant, steps=steps, max_generators=max_generators)

    def loss(gain: jax.Array) -> jax.Array:
        trace = zj.simulate(problem, method_with(gain, np.zeros((1, 2))), KEY, 0)
        return jnp.log(zj.f_radius(last(trace.estimates)))

    gain, least = zj.minimise(loss, np.zeros((1, *exact.shape)), iterations=100)
    return np.linalg.norm(gain - exact) / np.linalg.norm(exact), np.exp(least - loss(exact))


def f_radius() -> None:
    cases = [
        ("Xu, example 2", XU_2, 10, 200),
        ("Four tanks", FOUR_TANK, 10, 200),
        ("Four tanks", FOUR_TANK, 100, 60),
    ]
    rows = []
    for name, plant, steps, max_generators in cases:
        distance, ratio = descend_on_f_radius(plant, steps, max_generators)
        rows.append(
            {
                "Plant": name,
                "Steps": steps,
                "Generators kept": "all" if max_generators >= 200 else max_generators,
                "Relative distance to the Riccati gain": f"{distance:.0e}",
                "F-radius, with that gain's as 1": f"{ratio:.4f}",
            }
        )
    publish("objectives-f-radius", rows)


def greatest_degree(plant: zj.Plant, input: np.ndarray, outputs: np.ndarray, stable: bool) -> float:
    """The exact optimum of the first residual's excluding degree.

    It is a ratio of quadratic forms in the gain's entries and a 1, so the free optimum is a
    generalised eigenvalue. With one quadratic constraint the S-lemma adds one multiplier.
    """
    A, B, C, E, F = zj.Nominal.of(zj.Model.of(plant))
    center, generators = plant.initial_set.center, plant.initial_set.generators

    def terms(gain: np.ndarray) -> list[np.ndarray]:
        predicted = A @ center + B @ input + gain @ (outputs[0] - C @ center)
        spread = np.c_[C @ (A - gain @ C) @ generators, C @ (E - gain @ F), F]
        return [outputs[1] - C @ predicted, spread.ravel(), (A - gain @ C).ravel()]

    def form(index: int) -> np.ndarray:
        constant = terms(0 * C.T)[index]
        slopes = [terms(axis.reshape(C.T.shape))[index] - constant for axis in np.eye(C.size)]
        affine = np.column_stack([*slopes, constant])
        return affine.T @ affine

    top, bottom, ball = map(form, range(3))
    ball[-1, -1] -= STABLE

    def bound(multiplier: float) -> float:
        return scipy.linalg.eigvalsh(top - multiplier * ball, bottom)[-1]

    if not stable:
        return bound(0)
    search = scipy.optimize.minimize_scalar(
        lambda exponent: bound(np.exp(exponent)), bounds=(-40, 5), options={"xatol": 1e-10}
    )
    return min(search.fun, bound(0))


def ascend_on_degree(plant: zj.Plant, stable: bool, trials: int) -> np.ndarray:
    """Each trial's relative gap to the exact optimum, after an ascent from the Kalman gain."""
    A, _, C, _, _ = zj.Nominal.of(zj.Model.of(plant))
    inputs = np.array([[0.26, 0.26]])
    problem = zj.Problem.of(plant, steps=1, max_generators=12)
    faulty = zj.Problem.of(plant, [zj.Mode("weak", actuator_gain=[0.45, 0.45])], steps=1)

    def gain_of(free: jax.Array) -> jax.Array:
        """Every stable gain, with no constraint: the sine wraps all of space on to the ball."""
        if not stable:
            return free
        size = jnp.linalg.norm(free)
        return (A - STABLE**0.5 * jnp.sin(size) * free / size) @ np.linalg.inv(C)

    def climb(key: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def trial(free: jax.Array) -> zj.Trace:
            return zj.simulate(problem, method_with(gain_of(free), inputs), key, 0, truth=faulty)

        def loss(free: jax.Array) -> jax.Array:
            return -jnp.log(zj.excluding_degree(last(trial(free).residuals)))

        return jnp.exp(-zj.minimise(loss, start[None], iterations=100)[1]), trial(start).outputs

    first = riccati(plant)[0]
    if stable:
        closed = A - first @ C
        size = np.linalg.norm(closed)
        first = closed / size * np.arcsin(size / STABLE**0.5)
    found, outputs = jax.jit(jax.vmap(climb, (0, None)))(jax.random.split(KEY, trials), first)
    exact = [greatest_degree(plant, inputs[0], np.asarray(own), stable) for own in outputs]
    return abs(1 - found / np.array(exact))


def degree() -> None:
    rows = []
    for name, plant in (("Xu, example 1", XU_1), ("Xu, example 2", XU_2)):
        for stable in (False, True):
            gaps = ascend_on_degree(plant, stable, trials=100)
            rows.append(
                {
                    "Plant": name,
                    "Gain": "stable" if stable else "free",
                    "Trials of 100 within 1e-6 of the optimum": (gaps < 1e-6).sum(),
                    "Largest relative gap": f"{gaps.max():.0e}",
                }
            )
    publish("objectives-degree", rows)


class Case(NamedTuple):
    """A problem, its given input, and the bound on each trained input."""

    problem: zj.Problem
    input: list[float]
    bound: float


def isolation_cases() -> dict[str, Case]:
    def weak(center: float, radius: float) -> list[zj.Mode]:
        gains = [zj.Interval(np.where(axis, center, 1), radius * axis) for axis in np.eye(2)]
        faults = [zj.Mode(f"actuator-{i + 1}", actuator_gain=own) for i, own in enumerate(gains)]
        return [zj.Mode("healthy"), *faults]

    models = [
        zj.Mode("model-1"),
        zj.Mode("model-2", actuator_gain=[1, 0]),
        zj.Mode("model-3", actuator_gain=[0, 1]),
        zj.Mode("model-4", A=[[1.2, 0.2], [-0.4, -0.2]]),
        zj.Mode("model-5", A=[[2.0, 0.2], [-0.4, -0.7]]),
    ]
    return {
        "Four tanks": Case(
            zj.Problem.of(FOUR_TANK, weak(0.7, 0.05), steps=10, max_generators=40), [0.6, 0.6], 0.6
        ),
        "Xu, example 1": Case(
            zj.Problem.of(XU_1, weak(0.4, 0.4), steps=10, max_generators=20), [1.5, -1.5], 1.5
        ),
        "Five models": Case(
            zj.Problem.of(FIVE_MODELS, models, steps=6, max_generators=20), [2, -2], 2
        ),
    }


OBJECTIVES = [
    "F-radius",
    "Mean excluding degree",
    "Excluding degree of the hardest rival",
    "Smooth isolation rate",
]


def trials_of(problem: zj.Problem, method: zj.Method, seed: int, count: int) -> tuple:
    """So many traces, with each mode true in turn, and the mask of each one's wrong modes."""
    modes = np.arange(len(problem.names))
    injected = np.resize(modes, count)
    keys = jax.random.split(jax.random.key(seed), count)
    traces = jax.vmap(lambda key, mode: zj.simulate(problem, method, key, mode))(keys, injected)
    return traces, injected[:, None] != modes


def losses(traces: zj.Trace, rivals: np.ndarray) -> jax.Array:
    """One for each of the `OBJECTIVES`."""
    sizes = jax.vmap(jax.vmap(zj.f_radius))(jax.tree.map(lambda own: own[0, 1:], traces.estimates))
    degrees = jax.lax.map(jax.vmap(jax.vmap(zj.excluding_degree)), traces.residuals)
    hardest = jnp.where(rivals, degrees.max(axis=1), jnp.inf).min(axis=1)
    return jnp.stack(
        [
            jnp.log(sizes).mean(),
            -jnp.log(degrees.mean(axis=1).mean(where=rivals)),
            -jnp.log(hardest).mean(),
            -zj.smooth_isolation_rate(traces.margins, rivals),
        ]
    )


def isolation_rates(case: Case) -> tuple[dict[str, list[float]], int]:
    """Each design's rates on fresh trials, without and with trained inputs; the true modes lost."""
    problem, iterations = case.problem, 100
    inputs = np.tile(np.array(case.input, float), (problem.steps, 1))
    kalman = zj.Method(input_rule=zj.InputSequence(inputs))
    gains = zj.simulate(problem, kalman, KEY, 0).gains.swapaxes(0, 1)
    # Inputs are trained as shares of their bound. From a corner they would seldom move.
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, inputs.shape)
    optimizer = optax.chain(
        optax.adam(optax.cosine_decay_schedule(0.1, iterations)),
        optax.masked(optax.scale(0.2), (True, False)),  # Gains take shorter steps.
    )

    @jax.jit
    def trained(objective: int, frees_inputs: bool) -> zj.Method:
        def method(own: tuple) -> zj.Method:
            return method_with(own[0], jnp.where(frees_inputs, case.bound * own[1], inputs))

        best, _ = zj.minimise(
            lambda own: losses(*trials_of(problem, method(own), 0, 120))[objective],
            (gains[None], shares[None]),
            optimizer,
            iterations,
            project=lambda own: (own[0], jnp.clip(own[1], -1, 1)),
        )
        return method(best)

    @jax.jit
    def judged(method: zj.Method) -> tuple[jax.Array, jax.Array]:
        traces, rivals = trials_of(problem, method, 1, 3000)
        left = traces.alive[:, -1]
        return (left != rivals).all(axis=1).mean(), (~left & ~rivals).sum()

    designs = {"None: Kalman gains": [kalman]}
    for index, name in enumerate(OBJECTIVES):
        designs[name] = [trained(index, frees_inputs) for frees_inputs in (False, True)]
    found = {name: [judged(method) for method in own] for name, own in designs.items()}
    rates = {name: [float(rate) for rate, _ in own] for name, own in found.items()}
    return rates, sum(int(lost) for own in found.values() for _, lost in own)


def isolation() -> None:
    rows = {name: {"Trained on": name} for name in ["None: Kalman gains", *OBJECTIVES]}
    losses_row = {"Trained on": "True modes excluded, by all"}
    for plant, case in isolation_cases().items():
        rates, losses_row[plant] = isolation_rates(case)
        print(plant, rates, flush=True)
        for name, own in rates.items():
            rows[name][plant] = " / ".join(f"{rate:.3f}" for rate in own)
    publish("objectives-isolation", [*rows.values(), losses_row])


SECTIONS = {"f-radius": f_radius, "degree": degree, "isolation": isolation}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
