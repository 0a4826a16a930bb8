"""Descent through the public core reaches the papers' optima, along true gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from set_helpers import assert_gradient

import zonojax as zj

# Example 2 of Xu, Wan, Wang and Puig.
A, C = np.array([[0.7, 0.5], [0, 0.7]]), np.array([[0.5, 0.5], [0, 1]])
Q, R = 0.05**2 * np.eye(2), 0.01**2 * np.eye(2)
P = solve_discrete_are(A.T, C.T, Q, R)
S = C @ P @ C.T + R
KALMAN = A @ P @ C.T @ np.linalg.inv(S)
STEADY = zj.Zonotope([0, 0], np.linalg.cholesky(P))
PLANT = zj.Plant(A, np.eye(2), C, disturbance=0.05, noise=0.01, initial_set=STEADY)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.45, 0.45])]
INPUTS = np.array([[0.1, 0.1]])


def trial(problem, gains, inputs=INPUTS, key=jax.random.key(0)):
    method = zj.Method(zj.Predictor(zj.FixedGain(gains)), zj.InputSequence(inputs))
    return zj.simulate(problem, method, key, 1)


def healthy_at_the_end(sets):
    return zj.Zonotope(sets.center[-1, 0], sets.generators[-1, 0])


def test_descent_on_the_f_radius_reaches_the_kalman_gain():
    problem = zj.Problem.of(PLANT, MODES, steps=3, max_generators=24)

    def loss(gain):
        return jnp.log(zj.f_radius(healthy_at_the_end(trial(problem, gain).estimates)))

    gain, least = zj.minimise(loss, np.zeros((1, 2, 2)), iterations=40)
    np.testing.assert_allclose(gain, KALMAN, atol=1e-6)
    assert np.exp(2 * least) == pytest.approx(np.trace(P), rel=1e-10)


def test_ascent_on_the_excluding_degree_reaches_its_closed_form():
    problem = zj.Problem.of(PLANT, MODES, steps=1, max_generators=8)

    def loss(gain):
        return -jnp.log(zj.excluding_degree(healthy_at_the_end(trial(problem, gain).residuals)))

    gain, least = zj.minimise(loss, KALMAN[None], iterations=60)
    # With the Kalman gain's residual r and its squared F-radius J, the optimum is |r|²/J + βᵀS⁻¹β.
    innovation, output = np.asarray(trial(problem, KALMAN).outputs)
    residual = output - C @ (INPUTS[0] + KALMAN @ innovation)
    weighted = np.linalg.solve(S, innovation)
    at_kalman = residual @ residual / np.trace(S)
    best = KALMAN - np.outer(np.linalg.solve(C, residual), weighted) / at_kalman
    assert np.exp(-least) == pytest.approx(at_kalman + innovation @ weighted, rel=1e-9)
    np.testing.assert_allclose(gain, best, rtol=1e-4)


def test_the_three_gradients_match_finite_differences():
    # Few generators, so that the gradient passes through the reduction.
    problem = zj.Problem.of(PLANT, MODES, steps=3, max_generators=6)
    keys = jax.random.split(jax.random.key(0), 8)

    def objectives(parameters):
        traces = jax.vmap(lambda key: trial(problem, *parameters, key))(keys)
        first = jax.tree.map(lambda own: own[0], traces)
        return jnp.stack(
            [
                zj.f_radius(healthy_at_the_end(first.estimates)),
                zj.excluding_degree(healthy_at_the_end(first.residuals)),
                zj.smooth_isolation_rate(traces.margins, np.tile([True, False], (8, 1)), 0.3),
            ]
        )

    random = np.random.default_rng(0)
    parameters = KALMAN + 0.1 * random.normal(size=(2, 2, 2)), 0.1 * random.normal(size=(3, 2))
    assert 0.05 < assert_gradient(objectives, parameters)[2] < 0.95
