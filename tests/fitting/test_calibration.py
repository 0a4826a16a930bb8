import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from helpers import box

import zonojax as zj

A = np.array(
    [[0.95, 0.08, 0, 0], [-0.3, 0.9, 0.1, -0.1], [0, -0.15, 0.93, 0.02], [0, 0.15, 0.02, 0.93]]
)
B, C = np.array([0, 0, 0.1, -0.05]), np.eye(4)[[0, 2]]
SIMPLE = {"disturbance": 0.01, "noise": 0.01, "initial_set": 0.1}


def hydraulic_bounds(units, placeholders=(1, 1)):
    random, x, outputs, units = np.random.default_rng(0), np.zeros(4), [], np.array(units, float)
    inputs, seen = 1 + 0.5 * np.sin(np.arange(300) / 15), C @ units
    for u in inputs:
        outputs.append((C @ x + random.uniform(-0.02, 0.02, 2)) * seen)
        x = A @ x + B * u + random.uniform(-0.002, 0.002, 4)
    matrices = units[:, None] * A / units, units * B, seen[:, None] * C / units
    plant = zj.Plant(
        *matrices, disturbance=placeholders[0], noise=placeholders[1], initial_set=box(0.1 * units)
    )
    found = zj.calibrate(zj.Study(plant), inputs=inputs, outputs=outputs)
    return np.r_[found.disturbance.radius / units, found.noise.radius / seen]


def test_the_bounds_depend_on_neither_units_nor_placeholders():
    plain = hydraulic_bounds([1, 1, 1, 1])
    assert plain[4:] == pytest.approx(0.025, rel=0.15)
    assert hydraulic_bounds([1e-8] * 4, (1e-9, 100)) == pytest.approx(plain, rel=0.011)
    assert hydraulic_bounds([1e-3, 1e-2, 1e7, 1e7], (100, 0)) == pytest.approx(plain, rel=0.011)


@pytest.mark.parametrize("name", ["A", "B", "C", "actuator_gain", "sensor_gain"])
def test_an_interval_is_used_before_any_bound_is_raised(name):
    random, x, outputs = np.random.default_rng(0), 0.0, []
    centers = {"A": 0.5, "B": 0.5, "C": 1, "actuator_gain": 1, "sensor_gain": 1}
    inputs = random.uniform(1, 10, 300)
    for u in inputs:
        true = centers | {name: centers[name] + random.uniform(-0.1, 0.1)}
        outputs.append(true["sensor_gain"] * true["C"] * x + random.uniform(-0.01, 0.01))
        x = true["A"] * x + true["B"] * true["actuator_gain"] * u
    mode = zj.Mode("healthy", **{name: zj.Interval(centers[name], 0.1)})
    study = zj.Study(zj.Plant(0.5, 0.5, 1, **SIMPLE), [mode])
    found = zj.calibrate(study, inputs=inputs, outputs=outputs)
    assert found.disturbance.radius + found.noise.radius < 0.02


def test_a_sampled_plant_takes_its_bounds_back():
    tank, y = scipy.signal.StateSpace(-0.5, 0.5, 1, 0), 1 - np.exp(-0.5 * np.arange(50))
    log = {"inputs": np.ones(50), "outputs": y + 0.1 * np.sin(np.arange(50) / 3)}
    plant = zj.from_state_space(tank, sample_time=1, **SIMPLE)
    found = zj.calibrate(zj.Study(plant), **log)
    bounds = {"disturbance": found.disturbance, "noise": found.noise}
    assert zj.diagnose(zj.Study(plant), **log).alarm_row is not None
    for again in (
        zj.from_state_space(tank, sample_time=1, **SIMPLE | bounds),
        dataclasses.replace(plant, **bounds),
    ):
        assert zj.diagnose(zj.Study(again), **log).alarm_row is None


def long_gap():
    y = 1 / 0.9 + np.random.default_rng(0).uniform(-0.1, 0.1, 700)
    y[100:600] = np.nan
    plant = zj.Plant(0.1, 1, 1, disturbance=0.1, noise=0.1, initial_set=2)
    return zj.calibrate(zj.Study(plant), inputs=np.ones(700), outputs=y, margin=0)


def test_a_long_gap_is_no_breakdown():
    found = long_gap()
    assert found.disturbance.radius + found.noise.radius == pytest.approx(0.1, rel=0.1)


def test_only_a_confirmed_infeasibility_is_called_one(monkeypatch):
    deaf = zj.Plant(0.5, 1, [[1], [1]], F=[[1], [1]], **SIMPLE)
    with pytest.raises(zj.InfeasibleError, match="no bounds explain"):
        zj.calibrate(zj.Study(deaf), inputs=np.zeros(3), outputs=[[0, 1]] * 3)
    endings = iter([2, 4, 1])
    broken = lambda *_, **__: SimpleNamespace(status=next(endings), message="trouble")  # noqa: E731
    monkeypatch.setattr(scipy.optimize, "linprog", broken)
    with pytest.raises(zj.RunError, match="broke down"):
        long_gap()
