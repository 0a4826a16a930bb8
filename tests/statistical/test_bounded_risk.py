"""The thresholds of `bounded-risk`, against the exact tails of the worst noise that its law allows.

The plants forget within a step, so a direction's sum is a multiple of a binomial variable.
"""

import numpy as np
import pytest
from helpers import box
from scipy import stats

import zonojax as zj
from zonojax.core.statistical.noise_terms import independent_terms, threshold

STEPS, RISK = 60, 1e-3
MODES = [
    zj.Mode("healthy"),
    zj.Mode("weak", actuator_gain=0.99),
    zj.Mode("strong", actuator_gain=1.01),
]


def chance_of_an_error(plant, effect, low, high):
    """The sum over steps and directions of the healthy mode's exact chances to be rejected.

    In each step one noise of mean 0 is `low` or `high`, and adds so many `effect` to the outputs.
    """
    problem = zj.Problem.of(plant, MODES, steps=STEPS, given_inputs=[1])
    test = zj.BoundedRiskTest.of(problem, RISK)
    model = problem.model(0)
    # What the test expects of the noise, and takes off.
    expected = model.noise.center + model.C.center @ model.disturbance.center
    total = 0
    for step, (directions, limits) in enumerate(zip(test.directions, test.thresholds), start=1):
        for direction, limit in zip(directions[0], limits[0]):
            rows = direction.reshape(STEPS + 1, -1)[1 : step + 1]
            weights = rows @ effect
            assert weights == pytest.approx(weights[0], rel=1e-3)
            highs = np.arange(step + 1)
            sums = weights[0] * (highs * high + (step - highs) * low) - (rows @ expected).sum()
            total += stats.binom.pmf(highs[sums > limit], step, low / (low - high)).sum()
    return total


def static(noise, F=None):
    return zj.Plant(0, 1, 1, F=F, disturbance=0, noise=noise, initial_set=1e3)


@pytest.mark.parametrize(
    ("noise", "low", "high"),
    [
        (box([0.02]), -0.02, 0.02),
        (box([0.02], [0.01]), -0.01, 0.03),
        (box([0.02], [-0.005]), -0.025, 0.015),
        # One entry, bounded by a sum of generators.
        (zj.Zonotope([0], [[0.005] * 4]), -0.02, 0.02),
    ],
)
def test_the_risk_is_shared_and_holds_for_any_bounds(noise, low, high):
    assert RISK / 100 < chance_of_an_error(static(noise), np.ones(1), low, high) <= RISK


def test_one_disturbance_moves_all_fast_states_together():
    rates = np.array([40.0, 125, 400, 1200])
    bounds = {"disturbance": 0.1, "noise": 1e-4, "initial_set": 1e-3}
    plant = zj.Plant(-np.diag(rates), rates, np.eye(4), E=rates, **bounds)
    sampled = zj.discretise(plant, [], 1)[0]
    assert RISK / 100 < chance_of_an_error(sampled, np.ones(4), -0.1, 0.1) <= RISK


def test_separate_entries_stay_separate_terms():
    bounds = zj.Zonotope([0, 0.5, 0, 3], [[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    sizes, biases = independent_terms(np.array([[1.0, -2, 3, 4]]), [bounds], [4])
    assert (sizes.tolist(), biases.tolist()) == ([1, 5, 0, 4], [0, 1, 1, 0])


@pytest.mark.parametrize("seed", range(20))
def test_the_terms_hold_whether_entries_or_generators_are_independent(seed):
    """E exp(λ w·e), for signs on each generator, and on each entry of the set's box."""
    random = np.random.default_rng(seed)
    generators = np.eye(3, 4) + 10 ** random.uniform(-2, 0) * random.normal(size=(3, 4))
    generators *= 10 ** random.uniform(-5, 5, (3, 1))
    radii = np.abs(generators).sum(axis=1)
    w = random.normal(size=3) / radii
    sizes, _ = independent_terms((w @ generators)[None], [zj.Zonotope([0] * 3, generators)], [4])
    whole = np.abs(w @ generators).sum()
    for slope in 0.1, 1, 10:
        ours, by_generator, by_entry, as_one = (
            np.cosh(slope * terms).prod() for terms in (sizes, w @ generators, w * radii, whole)
        )
        assert ours >= (1 - 1e-9) * max(by_generator, min(by_entry, as_one))
    assert np.linalg.norm(sizes) <= (1 + 1e-9) * whole


def test_unimodal_noise_may_be_uniform_up_to_its_nearer_bound():
    """Within ±1, a mean of 0.5 leaves a symmetric noise from 0 to 1."""
    found = threshold(np.ones(100), 1e-3, "unimodal", 0.5)
    assert found == pytest.approx(50 + 21.33 / 2, rel=1e-3)
