"""What intervals and rounding add to a step, at the corner where each bound is attained.

The plants have one state, and all their numbers are positive. So the worst case has every
uncertain quantity at its upper end, and a set that lacks any one term misses it.
"""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.core.systems.instant import StepUncertainty

STATES = box([0.5], [2])
X, U = 2.5, 3
BOUNDS = {"disturbance": box([0.1], [0.2]), "noise": box([0.3], [0.4]), "initial_set": STATES}


def uncertain(center, radius):
    return zj.Interval([[center]], radius)


PLANT = zj.Plant(
    uncertain(0.5, 0.1),
    uncertain(2, 0.3),
    uncertain(3, 0.2),
    uncertain(0.7, 0.05),
    operating_input=1,
    operating_output=5,
    **BOUNDS,
)
GAINS = {"actuator_gain": zj.Interval([0.8], 0.1), "sensor_gain": zj.Interval([1.1], 0.2)}
MODEL = zj.Model.of(PLANT, zj.Mode("worn", fault=zj.Signal(box([0.6], [1]), 1, 2), **GAINS))


@jax.jit
def _upper_ends(model, doubt):
    now = zj.Instant(model, np.array([U], float), np.zeros(1), doubt=doubt)
    sets = [
        relation.image(STATES) for relation in (now.transition(STATES), now.measurement(STATES))
    ]
    return [own.center[0] + own.radius[0] for own in sets]


def upper_ends(model, input_radius=0, delay=0, delay_radius=0):
    doubt = StepUncertainty(*map(np.float64, ([input_radius], delay, delay_radius, 0)))
    return np.array(_upper_ends(model, doubt))


@pytest.mark.parametrize("input_radius", [0, 0.25])
def test_every_interval_at_its_upper_end(input_radius):
    state = 0.6 * X + 2.3 * (0.9 * (U + input_radius) - 1) + 0.3 + 1.6
    output = 1.3 * (3.2 * X + 0.75 * (U - 1) + 5) + 0.7 + 2 * 1.6
    assert upper_ends(MODEL, input_radius) == pytest.approx([state, output], rel=1e-12)


def test_a_fault_s_lag_grows_with_the_largest_input():
    lagging = dataclasses.replace(MODEL, input_spread=np.array([[0.2]]))
    assert upper_ends(lagging, 0.25)[0] - upper_ends(MODEL, 0.25)[0] == pytest.approx(0.2 * 3.25)


def test_the_longest_step_of_a_growing_plant():
    plant = zj.discretise(zj.Plant(0.5, 2, 1, **BOUNDS), [], 1)[0]
    exact = np.exp(0.55) * X + np.expm1(0.55) / 0.5 * (2 * U + 0.3)
    model = zj.Model.of(plant, zj.Mode("healthy"), 0.1)
    for delays in (0.1, 0), (0.05, 0.05), (0, 0.1):
        assert exact <= upper_ends(model, 0, *delays)[0] <= 1.01 * exact


@pytest.mark.parametrize(("unread", "largest"), [(0, 0.6), (1, 1.1)])
def test_a_scheduling_parameter_s_error(unread, largest):
    scheduling = zj.Scheduling([0], [1], [0.1], A=[[[0.3]]])
    model = zj.Model.of(zj.Plant(0.5, 1, 1, scheduling=scheduling, **BOUNDS))
    A = model.at(np.array([0.5]), unread=unread).A
    assert (A.center + A.radius).item() == pytest.approx(0.5 + 0.3 * largest)


def test_a_large_gain_magnifies_the_output_s_rounding():
    """With no noise the state is known, and the plant has rounded its output up by one unit."""
    x = np.float32([1000.1])
    plant = zj.Plant(1, None, 1, disturbance=0, noise=0, initial_set=box([0], x))
    given = zj.Model.of(plant), plant.initial_set, np.nextafter(x, np.float32(np.inf))

    @jax.jit
    def enclosure(model, states, y):
        now = zj.Instant(model, y[:0], y)
        return zj.Forecast.of(states, now).enclosure(np.float32([[1e4]]))

    found = enclosure(*jax.tree.map(np.float32, given))
    assert found.center.dtype == np.float32
    assert 0.5 < abs(found.center[0] - x[0]) <= found.radius[0]
