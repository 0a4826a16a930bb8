"""Gradients in a nonlinear plant's own numbers, against differences of the same on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box
from slopes import differences

import zonojax as zj
from zonojax.studies.trials.trial import Trial

POINT = np.linspace(1.02, 1.1, 9)


def rates(x, u, p):
    """Two tanks of 0.0154 m², with levels in metres and a pump in m³/s."""
    between = p["valve"] * jnp.sqrt(2 * 9.81 * x[0])
    return jnp.array([u[0] - between, between - p["drain"] * jnp.sqrt(2 * 9.81 * x[1])]) / 0.0154


def tanks(p, continuous, valve=0.0, **more):
    if continuous:
        more |= {"rates": rates, "sample_time": 20.0}
    else:
        more["next"] = lambda x, u, p: x + 20 * rates(x, u, p)
    plant = zj.nonlinear_plant(
        outputs=lambda x, u, p: x[1:],
        parameters={"valve": zj.Interval(2.5e-5 * p[0], valve * p[1]), "drain": 3e-5 * p[2]},
        initial_set=box([0.1 * p[3], 0.02], [0.4 * p[4], 0.3]),
        inputs=box([4e-5 * p[5]], [7e-5]),
        disturbance=(1e-5 if continuous else 2e-4) * p[6],
        noise=2e-3 * p[7],
        **more,
    )
    leak = zj.Mode("leak", parameters={"drain": zj.Interval(4e-5 * p[8], 2e-6 * p[1])})
    return plant, [zj.Mode("healthy"), leak]


@jax.jit
def observed(problem):
    outputs = np.array([0.301, 0.297, 0.299, 0.3])
    trace = zj.observe(problem, zj.Method(), np.array([9e-5, 6e-5, 8e-5]), outputs)
    return trace.margins.sum() + 100 * trace.estimates.radius.sum()


@jax.jit
def simulated(scenario):
    trial = Trial(scenario, zj.Method(), jnp.int32(0), jax.random.key(2), zj.Options(), False)
    return trial.trace().margins.sum()


def assert_slopes(function):
    value, gradient = jax.jit(jax.value_and_grad(function))(POINT)
    assert float(value) == pytest.approx(float(function(POINT)), rel=1e-7)
    expected = differences(function, POINT)
    assert np.count_nonzero(np.abs(expected) > 1e-3) >= 8
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)


def test_a_set_follows_a_parameter():
    def predicted(a):
        plant = zj.nonlinear_plant(
            next=lambda x, u, p: p["a"] * jnp.cos(x),
            outputs=lambda x, u, p: x,
            parameters={"a": a},
            disturbance=0.1,
            noise=0.1,
            initial_set=box([0.0], [0.5]),
        )
        now = zj.Instant(zj.Model.of(plant), jnp.zeros(0), jnp.array([0.5]))
        return now.transition(plant.initial_set).image(plant.initial_set).center[0], plant

    (value, plant), slope = jax.jit(jax.value_and_grad(predicted, has_aux=True))(2.0)
    assert (value, slope) == pytest.approx((2 * np.cos(0.5), np.cos(0.5)))
    assert plant.equations.parameters["a"] == 2
    assert plant.A.center.item() == pytest.approx(-2 * np.sin(0.5))


@pytest.mark.slow
def test_a_study_in_continuous_time_has_the_gradient_of_the_host_s_differences():
    def score(p):
        plant, modes = tanks(p, True, 1e-6, steady=True)
        scenario = zj.Study(plant, modes, steps=3, onset=1, max_generators=12).scenarios[0]
        return simulated(scenario)

    assert_slopes(score)


@pytest.mark.slow
def test_observed_sets_in_discrete_time_have_it_too():
    def score(p):
        return observed(zj.Problem.of(*tanks(p, False), steps=3, max_generators=12))

    assert_slopes(score)
