"""The interval observer with exact products, against the corners of its boxes."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from helpers import assert_sound, box
from numpy.testing import assert_allclose

import zonojax as zj

A = np.array([[0.8, -0.1, 0.31], [0, 0.02, -0.7], [0.01, 0.4, 0.8]])
RADIUS = np.array([[0.01, 0.3, 0], [0.2, 0.05, 0.1], [0.03, 0.02, 0.01]])
C, GAIN = np.array([[0, 0.3, 1.0]]), np.array([[0.3], [-0.2], [0.8]])
PLANT = zj.Plant(zj.Interval(A, RADIUS), [0, 0, 1], C, disturbance=0.08, noise=0.2, initial_set=1)


@jax.jit
def step(model, gain, states, u, y):
    observer, now = zj.IntervalObserver(gain, tight=True), zj.Instant(model, u, y)
    return observer.step(observer.init(states, now, 3), now, now).state.estimate


@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-11), (np.float32, 2e-3)])
def test_a_step_gives_the_least_box_and_no_less(dtype, slack):
    exact, random = np.vectorize(lambda own: Fraction(float(own))), np.random.default_rng(0)
    for _ in range(30):
        center, radius = random.normal(size=3) * 5, 10 ** random.uniform(-2, 1, 3)
        given = zj.Model.of(PLANT), zj.FixedGain(GAIN), box(radius, center), np.ones(1), center[2:]
        model, gain, states, u, y = given = jax.tree.map(lambda own: own.astype(dtype), given)
        with jax.enable_x64(dtype is np.float64):
            found = jax.device_get(step(*given))
        L, middle, reach = exact(gain.gains), exact(states.center), exact(states.radius)
        closed = exact(model.A.center) - L @ exact(model.C.center)
        terms = [
            (closed + one * exact(model.A.radius)) * (middle + other * reach)
            for one, other in itertools.product((-1, 1), repeat=2)
        ]
        driven = exact(model.B.center) @ exact(u) + L @ exact(y)
        noise = exact(model.disturbance.radius) + abs(L) @ exact(model.noise.radius)
        upper = np.max(terms, axis=0).sum(axis=1) + driven + noise
        lower = np.min(terms, axis=0).sum(axis=1) + driven - noise
        ours, width = exact(found.center), exact(found.radius)
        spare = np.r_[ours + width - upper, lower - ours + width]
        assert spare.min() >= 0 and spare.max() < slack


def test_a_constant_matrix_attains_the_bounds_where_no_sign_changes():
    """(7.34) for a positive plant, whose extremes are its two corners' trajectories."""
    A, gain = np.abs(PLANT.A.center) / 2 + 0.1, zj.FixedGain(np.full((3, 1), 0.05))
    plant = zj.Plant(zj.Interval(A, 0.04), [1, 2, 3], C, disturbance=0.08, noise=0.2, initial_set=1)
    states, corners = box([0.5] * 3, [1] * 3), {-1: np.full(3, 0.5), 1: np.full(3, 1.5)}
    for y in np.linspace(1, 9, 12)[:, None]:
        states = step(zj.Model.of(plant), gain, states, np.ones(1), y)
        for sign, x in corners.items():
            correction = 0.05 * (y - C @ x + sign * 0.2)
            corners[sign] = (A + sign * 0.04) @ x + [1, 2, 3] + sign * 0.08 + correction
    assert_allclose(states.interval_hull(), list(corners.values()), rtol=1e-11)


@pytest.mark.slow
def test_the_setting_detects_more_and_is_never_wrong():
    """The bound that is nearer 0 is the one that moves, so the fault lowers the state."""
    settings = {"plain": {"base": "trajectory"}, "tight": {"base": "trajectory", "tight": True}}
    study = zj.load_study("three-state").replace(settings=settings, grid={"size": [-0.4]})
    assert_sound(zj.run(study, methods=["tight"], sampling="vertex"))
    results = zj.run(study, methods=list(settings))
    assert results.rate("tight", "actuator") > results.rate("plain", "actuator")
