"""Noise with a standard deviation or a scale of its own."""

import numpy as np
import pytest
from helpers import box, study_of
from scipy import stats

import zonojax as zj

HEALTHY = zj.Mode("healthy")
SLANTED = zj.Zonotope([5, -0.2], [[1, 2, 0], [0.1, 0, 0.3]])


def draws(plant, **more):
    """The states and the noise of a long trial."""
    trace = zj.replay(zj.Study(plant, steps=2000, stop="alarm", **more), "hull").trace
    return trace.states[1:], trace.outputs - trace.true_outputs


def memoryless(disturbance, noise):
    sets = {"disturbance": disturbance, "noise": noise, "initial_set": 0}
    return zj.Plant(np.zeros((2, 2)), None, np.eye(2), **sets)


@pytest.mark.parametrize(
    ("sampling", "law"), [("gaussian", stats.norm()), ("student", stats.t(3, 0, 3**-0.5))]
)
def test_each_entry_has_its_deviation_whatever_its_bounds(sampling, law):
    own = zj.Simulation(disturbance_std=[370, 0.004], noise_std=0.23, disturbance_scale=2)
    w, v = draws(memoryless(SLANTED, box([0, 9])), sampling=sampling, simulation=own)
    for column in *((w - SLANTED.center) / [740, 0.008]).T, *v.T / 0.23:
        assert stats.kstest(column, law.cdf).pvalue > 1e-3


def test_the_disturbance_and_the_noise_are_scaled_apart():
    own = {"noise_scale": 0.5, "disturbance_scale": 3}
    w, v = draws(memoryless(0.1, 4), sampling="vertex", simulation=own)
    np.testing.assert_allclose(np.abs(w), 0.3)
    np.testing.assert_allclose(np.abs(v), 2)
    for scale, is_within in (1, True), (1.1, False):
        study = zj.Study(memoryless(0.1, 4), simulation=own | {"disturbance_scale": scale})
        assert study.scenarios[0].truth.within_model == is_within


def test_a_continuous_disturbance_is_held_over_each_sample():
    plant = zj.Plant(-2, None, 1, E=1.5, disturbance=1, noise=1, initial_set=0)
    modes = [HEALTHY, zj.Mode("fast", A=-4, E=3), zj.Mode("windy", disturbance=2)]
    own = {"sampling": "gaussian", "simulation": {"disturbance_std": 0.07}}
    problem, truth, *_ = zj.Study(*zj.discretise(plant, modes, 0.5), **own).scenarios[0]
    for generators in truth.models.disturbance.generators, problem.three_sigmas[0]:
        deviations = np.linalg.norm(generators[:, 0], axis=1) / 3
        np.testing.assert_allclose(deviations[:2], 0.07 * 0.75 * (1 - np.exp([-1, -2])))
        np.testing.assert_allclose(np.abs(generators[2]).sum(), problem.model(2).disturbance.radius)


def test_the_filters_are_told_the_true_variance():
    """In one step, chi-square is mistaken exactly as often as its risk says."""
    study = study_of("""
        steps = 1
        trials = 4000
        stop = "alarm"
        sampling = "gaussian"
        methods = ["chi-square:0.2"]
        grid = { sigma = [0.02, 17] }
        simulation = { noise_std = [0.9, "sigma"], disturbance_std = ["sigma", 0.3] }
        [plant]
        A = [[0.5, 0.2], [0, 0.7]]
        C = [[1, 0], [1, 1]]
        disturbance = { radius = [0, 1] }
        noise = { radius = 0.1 }
        initial_set = { radius = 0 }
    """)
    results = zj.run(study)
    np.testing.assert_allclose(results.summary().mistaken / 4000, 0.2, atol=0.02)
    assert "not promised" not in str(results)


@pytest.mark.parametrize(
    ("sampling", "simulation", "message"),
    [
        ("uniform", {"noise_std": 1}, 'noise_std needs sampling = "gaussian"'),
        ("gaussian", {"noise_std": 1, "sampler": lambda *_: 0}, "noise_std needs .* no sampler"),
        ("gaussian", {"noise_std": [1, 2, 3]}, "noise_std has size 3. Give 2 numbers"),
        ("student", {"disturbance_std": [1, -2]}, "disturbance_std is -2. Give 0 or more"),
        ("uniform", {"disturbance_scale": -1}, "disturbance_scale is -1"),
    ],
)
def test_what_cannot_be_drawn_is_refused(sampling, simulation, message):
    with pytest.raises(zj.InputError, match=f"simulation: {message}"):
        _ = zj.Study(memoryless(1, 1), sampling=sampling, simulation=simulation).scenarios
