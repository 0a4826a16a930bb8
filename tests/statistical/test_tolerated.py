"""The statistical methods on plants whose parameters are unknown constants."""

import dataclasses

import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.core.statistical.noise_terms import independent_terms

SPRING = zj.Plant(
    zj.Interval([[1, 0.1], [-0.4, 0.9]], [[0, 0], [0.04, 0.02]]),
    [0, 0.1],
    [1, 0],
    disturbance=box([0, 0.002]),
    noise=0.005,
    initial_set=0.01,
    steady=True,
)
MODES = [zj.Mode("healthy"), *(zj.Mode(f"{gain}", actuator_gain=gain) for gain in (0.95, 1.05))]


def test_the_likelihoods_are_pykalman_s_with_the_constants_as_states():
    """A tolerance on B and a steady fault enter linearly, so the extended filter is exact."""
    pykalman = pytest.importorskip("pykalman")
    bounds = {"disturbance": 0.02, "noise": 0.05, "initial_set": 0.3}
    plant = zj.Plant(0.8, zj.Interval([[0.2]], 0.03), 1.7, steady=True, **bounds)
    offset = zj.Mode("offset", fault=zj.Signal(box([0.07]), F=1), steady=True)
    trace = zj.replay(zj.Study(plant, [MODES[0], offset], steps=8, inputs=[3]), "bayes").trace
    A = [[0.8, 3 * 0.03, 0], [0, 1, 0], [0, 0, 1]]
    W, X = np.diag([0.02**2, 0, 0]) / 3, np.diag([0.3**2, 1, 1]) / 3
    for size, ours in zip((0, 0.07), trace.banks.test_memory.weights[-1]):
        C = [[1.7, 0, size]]
        theirs = pykalman.KalmanFilter(A, C, W, [[0.05**2 / 3]], [0.6, 0, 0], [0], np.zeros(3), X)
        assert ours == pytest.approx(theirs.loglikelihood(trace.outputs), rel=1e-9)


@pytest.mark.slow
def test_the_rivals_learn_a_spring_s_constants_and_promise_nothing():
    inputs = 0.5 + np.sin(np.arange(40) * np.pi / 8)[:, None]
    study = zj.Study(SPRING, MODES, steps=40, trials=2000, inputs=inputs, sampling="gaussian")
    results = zj.run(study, methods=["chi-square:0.01"])
    assert results.rate("chi-square:0.01") > 0.95
    assert results.error_rate("chi-square:0.01")[0] < 0.01
    assert "not promised, as its filters take the tolerances for Gaussian" in str(results)


def test_a_bounded_risk_leaves_room_for_the_worst_constant():
    def thresholds(radius):
        B = zj.Interval([[1.0]], radius)
        plant = zj.Plant(0, B, 1, disturbance=0, noise=0.2, initial_set=1e3, steady=True)
        test = zj.BoundedRiskTest.of(zj.Problem.of(plant, MODES, steps=60, given_inputs=[1]))
        weights = np.abs(test.directions[-1, 0, :, 1:]).sum(axis=1)
        return test.thresholds[-1, 0] / weights

    assert thresholds(0.01) - thresholds(None) == pytest.approx(0.01, rel=1e-3)


def test_what_a_sampled_tolerance_does_to_a_fault_is_no_noise():
    plant = dataclasses.replace(SPRING, A=zj.Interval([[0, 1], [-4, -1]], [[0, 0], [0.4, 0]]))
    pushed = zj.Mode("pushed", fault=zj.Signal(box([0], [5]), E=[0, 1]))
    problem = zj.Problem.of(*zj.discretise(plant, [MODES[0], pushed], 0.1))
    effects = np.array([1, -1]) @ problem.model(1).disturbance.generators
    sizes, biases = independent_terms(effects[None], problem.noise_bounds[1:2], [len(effects)])
    assert sizes @ biases == pytest.approx(np.abs(effects).sum())
