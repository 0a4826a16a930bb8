"""The LMI gains of a plant with intervals, against the thesis's inequalities written afresh."""

import dataclasses

import numpy as np
import pytest
from helpers import box, needs_exact, nominal, three_state
from numpy.testing import assert_allclose

import zonojax as zj
from zonojax.studies.design.lumping import lumped_models
from zonojax.studies.methods.catalogue import named_method

A, B, C, E_W, F = nominal(three_state())
E_W = E_W[:, :3]
# The plant is positive, so under u = 1 its largest state is the steady one.
LARGEST = np.linalg.solve(np.eye(3) - A, B[:, 0] + 0.08)


def designed(name, plant, modes=(zj.Mode("healthy"),)):
    problem = zj.Problem.of(plant, modes, steps=500, given_inputs=[1])
    return np.asarray(named_method(name)(problem).observer.gain.gains)


def least_cost(name, E_theta, gain=None):
    """The optimum of (7.15), (7.50) or (7.22), over all gains or for this one."""
    import cvxpy as cp

    P = cp.diag(cp.Variable(3)) if name == "monotone" else cp.Variable((3, 3), symmetric=True)
    M = cp.Variable((3, 1)) if gain is None else P @ gain
    row = cp.hstack([P @ A - M @ C, P @ E_theta, P @ E_W, -0.2 * M])
    gap = np.zeros((3, 7))
    if name == "w-radius":
        weights = cp.Variable(7)
        corner = cp.bmat([[0.8 * P, gap], [gap.T, cp.diag(weights)]])
        conditions = [cp.bmat([[corner, row.T], [row, P]]) >> 0, np.eye(3) << P]
        return cp.Problem(cp.Minimize(cp.sum(weights)), conditions).solve("CLARABEL")
    level, picked = cp.Variable(), np.eye(3, 10)
    corner = cp.bmat([[-P, gap], [gap.T, -level * np.eye(7)]])
    blocks = [[-P, row, 0 * A], [row.T, corner, picked.T], [0 * A, picked, -level * np.eye(3)]]
    signs = [P @ A - M @ C >= -1e-7] if name == "monotone" else []
    return cp.Problem(cp.Minimize(level), [cp.bmat(blocks) << 0, *signs]).solve("CLARABEL")


@needs_exact
@pytest.mark.parametrize("name", ["h-infinity", "monotone", "w-radius"])
def test_a_gain_is_optimal_for_the_plant_s_intervals(name):
    radius = np.array([[0.002, 0, 0.01], [0, 0.003, 0], [0.02, 0.01, 0.03]])
    E_theta = np.diag(radius @ LARGEST)
    best = least_cost(name, E_theta)
    ours, plain = (designed(name, three_state(radius=own))[0] for own in (radius, None))
    assert least_cost(name, E_theta, ours) == pytest.approx(best, rel=1e-4)
    assert least_cost(name, E_theta, plain) > 1.01 * best


@needs_exact
def test_the_monotone_gain_is_the_printed_one():
    assert_allclose(designed("monotone", three_state(radius=0.01)).ravel(), [0.3, 0.2, 0.8], 1e-3)
    with pytest.raises(zj.InfeasibleError, match=r"'healthy'\W+no gain makes A - LC stable and"):
        designed("monotone", three_state(A12=-0.1, radius=0.01))


@needs_exact
def test_a_plant_without_intervals_keeps_its_gain():
    modes = [zj.Mode("healthy"), zj.Mode("loose", A=zj.Interval(A, 0.01))]
    for gain in designed("h-infinity", three_state(), modes):
        assert_allclose(gain, zj.h_infinity_gain(nominal(three_state())).gain, atol=1e-3)


@pytest.mark.parametrize("given", [[[730.0]], None])
def test_each_matrix_acts_on_the_deviation_from_the_operating_point(given):
    matrices = (zj.Interval([[own]], 0.01 * own) for own in (0.5, 2e-3, 40, 0.1))
    plant = zj.Plant(*matrices, disturbance=0.01, noise=1, initial_set=1, inputs=box([30], [700]))
    plant = dataclasses.replace(plant, operating_input=[700], operating_output=[5])
    (model,) = lumped_models(zj.Problem.of(plant, steps=100, given_inputs=given))
    x = (2e-3 * 30 + 0.01) / 0.5
    assert model.disturbance.generators[0, -1] == pytest.approx(0.005 * x + 2e-5 * 30)
    assert model.noise.generators[0, -1] == pytest.approx(0.4 * x + 1e-3 * 30)
