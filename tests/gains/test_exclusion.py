import jax
import numpy as np
import pytest
from helpers import box, forecast, lp_gauge, needs_exact, origin_gauge, unit_plant

import zonojax as zj
from zonojax.core.gains.exclusion import Condition, stacked_pair
from zonojax.studies.exact.stability import best_stable_gauge, least_norm_gain

apply = jax.jit(lambda rule, forecast: rule(forecast))


@pytest.mark.parametrize(
    ("rule", "gauges"),
    [
        (zj.KalmanGain(), [0.524210, 0.306529, 0.519738]),
        (zj.ExclusionRadiusGain(), [0.564962, 0.331713, 0.560142]),
        (zj.ExclusionNormGain(), [0.564962, 0.331713, 0.560142]),
    ],
)
def test_one_step_of_the_four_tanks(rule, gauges):
    study = zj.load_study("four-tank").replace(grid={"f1": [0.8], "f2": [0.85]})
    plant = study.plant_at(0)
    outputs = ([0.004, -0.007, 0.002, 0.009], [0.016, -0.028, -0.010, 0.013])
    steps = [
        forecast(plant, mode, plant.initial_set, [0.6, -0.6], *outputs)
        for mode in study.modes_at(0)
    ]
    assert [origin_gauge(step.residual(apply(rule, step))) for step in steps] == pytest.approx(
        gauges, abs=1e-6
    )


def random_step(seed):
    """A step of a plant with three states and two outputs, for which a stable gain exists."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 3))
    plant = unit_plant(
        0.95 * A / np.linalg.norm(A, 2),
        np.ones((3, 1)),
        random.normal(size=(2, 3)),
        0.1 * np.eye(3),
        0.1 * np.eye(2),
    )
    estimate = zj.Zonotope(np.zeros(3), 0.3 * random.normal(size=(3, 6)))
    return forecast(
        plant, zj.Mode("m"), estimate, [0], 0.5 * random.normal(size=2), 0.5 * random.normal(size=2)
    )


@needs_exact
def test_parrotts_gain_has_the_norm_of_the_semidefinite_programme():
    random = np.random.default_rng(0)
    for outputs in (1, 2, 3, 4, 6) * 4:
        A = random.normal(size=(3, 3))
        C = random.normal(size=(outputs, 3))
        axis = random.normal(size=3)
        condition = Condition(axis / np.linalg.norm(axis), random.normal(size=outputs), True)
        gain = condition.least_norm(A, C)
        np.testing.assert_allclose(condition.axis @ gain, condition.row, atol=1e-9)
        least = least_norm_gain(A, C, condition.axis, condition.row)
        assert np.linalg.norm(A - gain @ C, 2) == pytest.approx(least, rel=1e-6)


@needs_exact
def test_the_stable_gain_keeps_its_bound_and_nears_the_global_optimum():
    gaps = []
    for seed in range(20):
        step = random_step(seed)
        gain, pair = apply(zj.ExclusionStableGain(0.999), step), jax.device_get(stacked_pair(step))
        A, C, attained = np.asarray(step.A), np.asarray(step.C), origin_gauge(step.residual(gain))
        assert np.linalg.norm(A - gain @ C, 2) <= 0.999
        assert attained <= lp_gauge(*pair) * (1 + 1e-7)
        gaps.append(1 - attained / best_stable_gauge(*pair, A, C, C, 0.999).bound)
    assert min(gaps) > -1e-5
    assert np.median(gaps) < 0.01


def test_a_singular_step_falls_back_on_the_kalman_gain():
    plant = unit_plant(0.5 * np.eye(2), np.eye(2), np.eye(2), np.eye(2), 0.1 * np.eye(2))
    step = forecast(plant, zj.Mode("m"), box([1, 1]), [0, 0], [1, 0], [0.5, 0])
    np.testing.assert_allclose(apply(zj.ExclusionRadiusGain(), step), step.kalman_gain())
