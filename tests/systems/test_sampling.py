"""Sampled plants, against closed forms and fine integration."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import box

import zonojax as zj

BOUNDS = {"disturbance": box([0.01]), "noise": box([0.01]), "initial_set": box([0.1])}
TANK = scipy.signal.StateSpace(-0.5, 0.5, 1, 0)


def sampled_disturbance(A, E, mode=None):
    n = len(A)
    plant = zj.Plant(A, np.ones(n), np.eye(n), E=E, disturbance=1, noise=1, initial_set=1)
    plant, modes = zj.discretise(plant, [mode or zj.Mode("healthy")], 1)
    model = zj.Model.of(plant, modes[0])
    return model.disturbance + np.eye(n, 2 * n) @ model.shared


@pytest.mark.parametrize("fast", [1e-3, 1, 10, 1e3, 1e6])
@pytest.mark.parametrize("unit", [1, 1e10])
def test_a_stiff_plant_s_sets_are_within_twice_the_exact_ones(fast, unit):
    """Both states answer an impulse without changing sign, so a constant signal is the worst."""
    A, slow = np.array([[-fast, 0], [0.01 * unit, -0.01]]), np.expm1(-0.01)
    exact = -np.expm1(-fast), unit * (0.01 * np.expm1(-fast) - fast * slow) / (fast - 0.01)
    for found in (
        sampled_disturbance(A, [[fast], [0]]),
        sampled_disturbance(-np.eye(2), [[fast], [0]], zj.Mode("stiff", A=A)),
    ):
        assert np.all((exact <= found.radius) & (found.radius <= 2 * np.array(exact)))


@pytest.mark.parametrize("turns", [1, 10, 1000, 160_000])
@pytest.mark.parametrize("skew", [[[1, 0], [0, 1]], [[1, 0], [0, 1e6]], [[1, 1], [1, 1.05]]])
def test_a_fast_oscillator_s_sets_are_within_twice_the_exact_ones_in_every_direction(turns, skew):
    """Over whole turns the exact set is a disc of radius 2/π."""
    T, angles = np.array(skew, float), np.linspace(0, np.pi, 50)
    A = T @ (2 * np.pi * turns * np.array([[0, 1], [-1, 0]])) @ np.linalg.inv(T)
    generators = np.linalg.solve(T, sampled_disturbance(A, T[:, :1]).generators)
    ratios = np.abs(np.c_[np.cos(angles), np.sin(angles)] @ generators).sum(axis=1) * np.pi / 2
    assert np.all((ratios >= 1) & (ratios <= 2))


@pytest.mark.parametrize("part", [0.25, 0.5, 0.75])
def test_a_fault_may_start_within_a_sample(part):
    A, B, rest = np.array([[-20.0, -1], [50, -2]]), np.array([[10.0], [0]]), [2.6667, 66.667]
    bounds = {"initial_set": box([0.1, 0.5]), "disturbance": 0.3, "noise": box([0.005, 0.04])}
    plant = zj.Plant(A, B, np.eye(2), E=[0, 1], operating_input=12, operating_output=rest, **bounds)
    modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.86], 0.06))]
    modes.append(zj.Mode("reads-low", sensor_gain=zj.Interval([1, 0.93], [0, 0.03])))
    weak = np.block([[A, B * (0.85 - 1) * 12], [np.zeros((1, 3))]])
    since = 0.05 * np.maximum(np.arange(40) - 20 - part, 0)
    outputs = [rest + scipy.linalg.expm(weak * seconds)[:2, 2] for seconds in since]
    study = zj.Study(*zj.discretise(plant, modes, 0.05))
    found = zj.diagnose(study, inputs=np.full(40, 12), outputs=outputs)
    assert (found.alarm_row, found.consistent) == (21, ["weak"])


def test_a_mode_s_matrices_are_sampled_however_its_plant_was():
    plant = zj.from_state_space(TANK, sample_time=1, **BOUNDS)
    leak = zj.Mode("leak", A=[[-0.8]])
    made, (sampled,) = zj.discretise(zj.Plant(-0.5, 0.5, 1, **BOUNDS), [leak], 1)
    rebuilt = dataclasses.replace(made, sampling=None)
    for pair in [(plant, leak), (made, leak), (plant, sampled), (rebuilt, sampled)]:
        model = zj.Model.of(*pair)
        assert model.A.center.item() == pytest.approx(np.exp(-0.8))
        assert model.B.center.item() == pytest.approx(0.5 * np.expm1(-0.8) / -0.8)
    with pytest.warns(UserWarning, match="discrete time"):
        assert zj.Model.of(plant, zj.Mode("given", A=0.55)).A.center == 0.55
    with pytest.warns(UserWarning, match="continuous time"):
        assert zj.Model.of(plant, zj.Mode("half", B=0.25)).B.center == plant.B.center / 2
    assert zj.Model.of(plant, zj.Mode("told", B=0.25, continuous=False)).B.center == 0.25
    assert dataclasses.replace(plant, A=0.5).sampling is None


def test_the_time_base():
    pytest.importorskip("control.statesp")  # Without the library, our folder has its name.
    control = pytest.importorskip("control")
    with pytest.raises(zj.InputError, match="time base is not specified"):
        zj.from_state_space(control.ss(0.9, 1, 1, 0, None), sample_time=0.1, **BOUNDS)
    with pytest.raises(zj.InputError, match="already sampled"):
        zj.from_state_space(control.ss(0.9, 1, 1, 0, 1e-9), sample_time=5e-9, **BOUNDS)
    assert zj.from_state_space(control.ss(0.9, 1, 1, 0, 0.02), **BOUNDS).sample_time == 0.02
    with pytest.raises(zj.InputError, match="was sampled every 1"):
        dataclasses.replace(zj.from_state_space(TANK, sample_time=1, **BOUNDS), sample_time=2)
    for step in (np.float32(0.1), np.int64(1)):
        plant = zj.from_state_space(TANK, sample_time=step, **BOUNDS)
        assert plant.A.center.item() == pytest.approx(
            np.exp(-0.5 * round(float(step), 3)), rel=1e-14
        )


@pytest.mark.filterwarnings("ignore:the plant was sampled")
def test_a_verdict_says_what_was_guessed_and_which_sensor_was_dead():
    plant = zj.discretise(zj.Plant(-0.5, 0.5, 1, **BOUNDS), [], 1)[0]
    study = zj.Study(plant, [zj.Mode("healthy"), zj.Mode("runaway", A=0.4)])
    told = str(zj.diagnose(study, inputs=np.zeros(60), outputs=np.r_[0, 0, [np.nan] * 58]))
    assert "NOT WATCHED: y1 has no value in rows 2 to 59." in told.splitlines()[0]
    assert "The A of the mode runaway looks sampled, and is taken as discrete" in told
