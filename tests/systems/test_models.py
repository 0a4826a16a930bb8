import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import box, lp_gauge

import zonojax as zj

A, B, C = np.array([[-1.0, 4], [-4, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
BOUNDS = {
    "E": [[1], [0]],
    "disturbance": box([1], [0.2]),
    "noise": box([0.1]),
    "initial_set": box([1, 1]),
}


def test_state_space_objects():
    pytest.importorskip("control.statesp")  # Without the library, our folder has its name.
    control = pytest.importorskip("control")
    sampled = scipy.signal.StateSpace(A, B, C, 0).to_discrete(0.3)
    for system in (
        scipy.signal.StateSpace(A, B, C, 0),
        control.ss(A, B, C, 0),
        sampled,
        control.ss(A, B, C, 0).sample(0.3),
    ):
        plant = zj.from_state_space(system, sample_time=0.3, **BOUNDS)
        np.testing.assert_allclose(
            np.c_[plant.A.center, plant.B.center], np.c_[sampled.A, sampled.B], atol=1e-12
        )
        assert plant.D is None
    with pytest.raises(zj.InputError, match="sample_time"):
        zj.from_state_space(control.ss(A, B, C, 0), **BOUNDS)


def test_sampling_covers_a_disturbance_that_varies_within_a_sample():
    modes = [
        zj.Mode("healthy"),
        zj.Mode("changed", A=2 * A, fault=zj.Signal(box([0.5], [1]), E=[[0], [1]])),
    ]
    plant, sampled = zj.discretise(zj.Plant(A, B, C, **BOUNDS), modes, 0.5)
    times = (np.arange(400) + 0.5) / 800
    for mode, matrix, fault in zip(sampled, (A, 2 * A), (0, 1)):
        model = zj.Model.of(plant, mode)
        flows = np.array([scipy.linalg.expm(matrix * t) for t in times]) / 800
        total = model.disturbance + np.eye(2, 3) @ model.shared
        for angle in np.linspace(0, 2 * np.pi, 12):
            signs = np.sign(np.array([np.cos(angle), np.sin(angle)]) @ flows)
            worst = np.einsum("tij,tj->i", flows, np.array([0.2, fault]) + signs * [1, 0.5 * fault])
            assert 0.3 < lp_gauge(total.generators, worst - total.center) <= 1


def test_an_interval_on_a_acts_on_each_entry_alone():
    """With centre 0 and radius 1, the point (1, -1) maps onto the whole box of radius 2."""
    plant = zj.Plant(
        zj.Interval(np.zeros((2, 2)), 1),
        B,
        C,
        disturbance=box([0, 0]),
        noise=box([0]),
        initial_set=box([0, 0]),
    )
    point = zj.Zonotope([1, -1], [])
    image = zj.Instant(zj.Model.of(plant), [0.0], [0.0]).transition(point).image(point)
    assert image.volume() == pytest.approx(16)


@pytest.mark.parametrize("fault_box", [False, True])
def test_uncertain_actuators_do_not_cancel(fault_box):
    plant = zj.Plant(0, [[1, 1]], 1, disturbance=box([0]), noise=box([0]), initial_set=box([0]))
    model = zj.Model.of(plant, zj.Mode("both", actuator_gain=zj.Interval([0.5, 0.5], 0.25)))
    assert (
        zj.Instant(model, [1.0, -1.0], [0.0]).transition(plant.initial_set, fault_box).spread.radius
        == 0.5
    )
