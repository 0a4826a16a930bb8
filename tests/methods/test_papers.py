"""Bundled studies against the rates of independent NumPy implementations."""

import pytest
from helpers import assert_sound

import zonojax as zj


def assert_near(rate, expected, trials, their_trials):
    """Within four standard errors of the difference."""
    variance = max(expected * (1 - expected), 0.003) * (1 / trials + 1 / their_trials)
    assert rate == pytest.approx(expected, abs=4 * variance**0.5)


@pytest.mark.parametrize(
    ("method", "rates"),
    [("joint", (0.22, 0.40)), ("joint-segment", (0.58, 0.76)), ("joint-input-box", (1, 1))],
)
@pytest.mark.slow
def test_the_joint_design(method, rates):
    results = zj.run("joint-example", methods=[method], trials=500)
    assert_sound(results)
    for mode, expected in zip(results.outline.injected, rates):
        assert_near(results.rate(method, mode), expected, 500, 2000)


@pytest.mark.parametrize(
    ("method", "rates"),
    [("kalman", (0.28, 0.76)), ("degree", (0.010, 0.046)), ("degree-free", (0.008, 0.039))],
)
@pytest.mark.slow
def test_the_degree_gain(method, rates):
    results = zj.run("degree-example", methods=[method], trials=250)
    assert_sound(results)
    for mode, cell, expected in zip((0, 1), (1, 2), rates):
        assert_near(results.successes[0, mode, cell] / 250, expected, 250, 2000)


def test_detection_delays_on_the_input_grid():
    results = zj.run("input-grid", methods=["kalman"], trials=20)
    assert_sound(results)
    assert_near(results.by_step[0, 0, 30] / 3920, 0.711, 3920, 19600)
    assert_near(results.by_step[0, 0, 31:36].sum() / 3920, 0.219, 3920, 19600)


@pytest.mark.parametrize(
    ("method", "rates"),
    [("kalman", (0.755, 0.99)), ("detection", (0.695, 0.975)), ("hull", (0, 0.29))],
)
@pytest.mark.slow
def test_the_circuit(method, rates):
    results = zj.run("circuit", methods=[method], trials=200, grid={"size": [0.05, 0.1]})
    assert_sound(results)
    for cell, expected in enumerate(rates):
        assert_near(results.successes[0, 1, cell] / 200, expected, 200, 200)


@pytest.mark.parametrize(
    ("method", "rate"), [("paper-hull", 0.35), ("paper-exact", 0.78), ("unknown-input", 0.79)]
)
@pytest.mark.slow
def test_the_unknown_input_observer(method, rate):
    results = zj.run("unknown-input", methods=[method], trials=500, grid={"gain": [0.97]})
    assert_sound(results)
    assert_near(results.rate(method, "actuator-2"), rate, 500, 2000)
