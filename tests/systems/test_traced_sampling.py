"""Studies of plants that are sampled from traced numbers, against the same ones on the host."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import box
from slopes import differences

import zonojax as zj
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import is_traced, namespace
from zonojax.studies.trials.trial import Trial

HEALTHY = zj.Mode("healthy")


def matrix(rows):
    return namespace(rows).array(rows)


def rod(p, n=12):
    """A heated rod of 0.3 m, in seconds, watts and kelvins, with two sensors at p[:2]."""
    nodes = np.linspace(0, 0.3, n)
    second = np.eye(n, k=1) + np.eye(n, k=-1) - np.diag(np.r_[1, np.full(n - 2, 2), 1])
    # In a symmetric rod, rounding would choose between equal generators in each reduction.
    A = 1.1e-4 * p[2] / nodes[1] ** 2 * second - np.diag(2e-3 + 0.01 * nodes)
    B = 0.04 * p[3] * np.eye(n, 1)
    weights = namespace(p).exp(-(((nodes - 0.1 * p[:2, None]) / 0.03) ** 2))
    bounds = {"disturbance": 1e-3 * p[4], "noise": 0.05 * p[5], "initial_set": 0.2 * p[6]}
    plant = zj.Plant(A, B, weights / weights.sum(axis=1, keepdims=True), **bounds)
    modes = [
        HEALTHY,
        zj.Mode("draught", A=A - 0.02 * p[7] * np.diag(nodes < 0.1)),
        zj.Mode("heater", B=0.7 * B),
        zj.Mode("hot spot", fault=zj.Signal(box([0.01], [0.1 * p[8]]), E=np.eye(n, 1, -7))),
    ]
    inputs = np.array([[20.0], [5.0]]) * p[9]
    return zj.Study(*zj.discretise(plant, modes, 15.0), steps=3, inputs=inputs, max_generators=40)


def margins_of(study):
    scenario = study.scenarios[0]
    return (_margins if is_traced(scenario) else _compiled_margins)(scenario)


def _margins(scenario):
    options = zj.Options(exact_margins=True)
    trial = Trial(scenario, zj.Method(), jnp.int32(0), jax.random.key(1), options, False)
    return trial.trace().margins.sum()


_compiled_margins = jax.jit(_margins)


@pytest.mark.slow
def test_the_margins_of_a_rod_have_the_gradient_of_the_host_s_differences():
    point = np.r_[0.6, 2.1, np.ones(8)]

    def margins(p):
        return margins_of(rod(p))

    value, gradient = jax.jit(jax.value_and_grad(margins))(point)
    assert float(value) == pytest.approx(float(margins(point)), rel=1e-8)
    assert np.abs(gradient).min() > 1e-3
    np.testing.assert_allclose(gradient, differences(margins, point), rtol=1e-4)


def motor(p, radius=None, **more):
    """Current and speed, with poles near 500 and 3 per second."""
    A = matrix([[-500 * p[0], -20.0], [45.0, -1.3 * p[1]]])
    B = matrix([[400 * p[2]], [0.0]])
    bounds = {"disturbance": box([2 * p[3]], [0.5]), "noise": 0.05, "initial_set": 0.3}
    E = matrix([[0.1], [p[4]]])
    plant = zj.Plant(zj.Interval(A, radius), B, [[0, 1.0]], E=E, **bounds | more)
    return plant, A, B


def with_own_matrices(p):
    plant, A, _ = motor(p, inputs=box([6 * p[5]], [12]))
    modes = [
        HEALTHY,
        zj.Mode("friction", A=A - np.diag([0, 3.0]) * p[6]),
        zj.Mode("load", fault=zj.Signal(box([p[7]], [4]), E=[[0], [1]], F=[[0.1]])),
    ]
    return plant, modes, {"controller": zj.Controller(D=0.2 * p[6])}


def late(p):
    plant, A, B = motor(p, operating_input=[12 * p[5]], operating_output=[200])
    own = {"A": A - np.diag([0, 3.0]) * p[6], "B": 0.8 * p[7] * B, "acts_on": "deviation"}
    mode = zj.Mode("worn", actuator_gain=zj.Interval([0.9], 0.05), **own)
    return plant, [HEALTHY, mode], {"onset": [1, 2]}


def drifting(p):
    plant, A, _ = motor(p)
    own = {"A": A - np.diag([30.0, 3.0]) * p[5:7], "actuator_gain": [0.8 * p[7]]}
    return plant, [HEALTHY, zj.Mode("wear", profile={"ramp": 2}, **own)], {}


def with_tolerances(p):
    friction = zj.Parameter(zj.Interval(1.3, 0.2 * p[5]), A=[[0, 0], [0, -1]])
    plant, _, _ = motor(p, [[10.0, 0], [0, 0]], parameters={"b": friction}, steady=True)
    mode = zj.Mode("friction", parameters={"b": zj.Interval(4 * p[6], 0.5 * p[7])}, steady=True)
    return plant, [HEALTHY, mode], {"onset": 1}


def with_signals(p):
    signals = {"input_delay": 1, "output_delay": 1, "earlier_inputs": p[5], "read_every": 2}
    plant, A, _ = motor(p, **signals)
    fault = zj.Signal(box([3.0]), E=matrix([[0], [p[6]]]))
    mode = zj.Mode("load", fault=fault, actual={"fault": matrix([[1.0], [2 * p[7]]])})
    return plant, [HEALTHY, mode], {"simulation": {"A": 1.01 * A, "onset_lead": 0.3}}


def scenario_of(build, p):
    plant, modes, more = build(p)
    sampled = zj.discretise(plant, modes, 0.05)
    return zj.Study(*sampled, steps=3, inputs=[13.0], max_generators=12, **more).scenarios[0]


SLOW = late, drifting, with_tolerances, with_signals


@pytest.mark.parametrize(
    "build", [with_own_matrices, *(pytest.param(own, marks=pytest.mark.slow) for own in SLOW)]
)
def test_a_traced_scenario_has_the_host_s_numbers_and_their_slopes(build):
    def numbers(p):
        return eqx.filter(scenario_of(build, p), eqx.is_inexact_array)

    point = np.linspace(1.03, 1.1, 8)
    expected = numbers(point)
    random = np.random.default_rng(0)
    # Each array counts by its own size.
    weights = [
        random.normal(size=own.shape) / (np.abs(own).max(initial=0) or 1)
        for own in jax.tree.leaves(expected)
    ]

    def summed(p):
        found = numbers(p)
        pairs = zip(weights, jax.tree.leaves(found), strict=True)
        return sum((weight * own).sum() for weight, own in pairs), found

    gradient, found = jax.jit(jax.grad(summed, has_aux=True))(point)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, one), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected)):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-13, err_msg=str(path))
    np.testing.assert_allclose(gradient, differences(lambda p: summed(p)[0], point), rtol=1e-5)


# Each is exact in float32, and is sampled every 2 s.
HARD = {
    "oscillating": [[0, 1, 0], [-2500, -1, 0], [1, 0, -0.125]],
    "stiff": [[-1e5, 3e4, 0], [1, -2, 0], [0, 2**-10, -(2**-13)]],
    "unstable": [[3, 1, 0], [0, 2, 1], [0, 0, -1]],
    "integrators": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "with a state that nothing moves": [[-30, 29, 0], [29, -30, 0], [0, 0, -1]],
}


def sampled_model(A):
    bounds = {"E": [1, 0.25, 0], "disturbance": 1, "noise": 1, "initial_set": 1}
    return zj.Model.of(zj.discretise(zj.Plant(A, [1, 1, 2], np.eye(3), **bounds), [], 2.0)[0])


traced_model = jax.jit(sampled_model)
DIRECTIONS = np.random.default_rng(0).normal(size=(50, 3))


def supports(zonotope):
    return np.abs(DIRECTIONS @ np.asarray(zonotope.generators, float)).sum(axis=1)


@pytest.mark.parametrize("name", HARD)
def test_a_hard_plant_s_traced_sets_are_the_host_s(name):
    A = np.array(HARD[name], float)
    found, expected = traced_model(A), sampled_model(A)
    np.testing.assert_allclose(found.A.center, expected.A.center, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(supports(found.disturbance), supports(expected.disturbance), 1e-9)


@pytest.mark.parametrize("name", HARD)
def test_in_float32_the_sampled_intervals_hold_the_true_matrices(name):
    A = np.array(HARD[name], float)
    with float64_enabled(False):
        found = jax.device_get(traced_model(np.float32(A)))
    exact = scipy.linalg.expm(2 * np.pad(np.c_[A, [1, 1, 2]], ((0, 1), (0, 0))))[:3]
    for own, true in zip((found.A, found.B), np.split(exact, [3], axis=1)):
        # The observers allow for the last rounding of each entry.
        assert np.all(np.abs(own.center - true) <= own.radius + 2**-23 * np.abs(true))
        assert own.radius.max() < 1e-3 * max(1, np.abs(true).max())
    ratios = supports(found.disturbance) / supports(sampled_model(A).disturbance)
    assert 1 <= ratios.min() <= ratios.max() < 1.01


@pytest.mark.slow
def test_a_plant_too_fast_to_sample_when_traced_excludes_no_mode():
    @jax.jit
    def observed(a):
        plant = zj.Plant(-a, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        problem = zj.Problem.of(*zj.discretise(plant, [HEALTHY], 1.0), steps=2)
        trace = zj.observe(problem, zj.Method(), np.zeros(2), np.array([0, 50.0, 0]))
        return trace.alive[-1, 0], trace.banks.broken[-1, 0]

    assert observed(8e6) == (False, False)
    assert observed(9e6) == (True, True)
