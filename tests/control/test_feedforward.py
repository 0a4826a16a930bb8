"""A controller's feedforward: in a trial, in the proof of the limits, and in a live loop."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_sound, box, study_of

import zonojax as zj
from zonojax.core.control.refusals import ranges

HEALTHY, WEAK = zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.85], [0.02]))
SETS = {"disturbance": 0.003, "noise": 0.02, "initial_set": 0.02}
AT_REST = {"operating_input": 7.3, "operating_output": 41, "inputs": box([2], [7.3])}
TANK = zj.Plant(0.9, 0.1, 1, **SETS, **AT_REST)
PULSE = np.array([0, 0, 0, 0, 0.9, 0.9, 0.9, -0.1])
MOTOR = Path(__file__).parents[1] / "files" / "motor-under-lqr.toml"


def held(rows, count):
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


@pytest.mark.parametrize("D", [None, 0.2])
def test_each_input_has_its_own_row_and_no_probe(D):
    plant = zj.Plant(0.9, 0.1, 1, D, **SETS, **AT_REST)
    controller = zj.Controller(ki=0.1, reference=[41, 41.1], feedforward=PULSE)
    study = zj.Study(plant, [HEALTHY], controller=controller, steps=12, stop="alarm")
    trace = zj.replay(study, "passive").trace
    errors = held(np.array([41, 41.1]), 12) - trace.outputs[:12, 0]
    expected = 7.3 + held(PULSE, 12) + 0.1 * (np.cumsum(errors) - errors)
    np.testing.assert_allclose(trace.inputs[:12, 0], expected)
    np.testing.assert_allclose(trace.probes, 0, atol=1e-12)


def test_the_proof_attains_the_peak_of_a_pulse():
    controller = zj.Controller(kp=0.5, feedforward=PULSE)
    loop = zj.Problem.of(TANK, controller=controller, limits={"states": (-1, 1)}).loop
    x, peak = 0.02, 0
    for row in held(PULSE, 50):
        x = 0.9 * x + 0.1 * (row - 0.5 * (x - 0.02)) + 0.003
        peak = max(peak, x)
    assert ranges(loop, "float64")[0, 1, 0] == pytest.approx(peak, rel=1e-6)
    with pytest.raises(zj.InputError, match="cannot be shown to keep them"):
        zj.Monitor(TANK, [HEALTHY], controller=controller, limits={"states": (-1, 0.99 * peak)})


def test_a_live_probe_leaves_room_for_a_pulse_that_is_yet_to_come():
    controller = zj.Controller(kp=0.5, feedforward=PULSE)
    plant, highest = zj.Plant(0.9, 0.1, 1, **SETS, inputs=2), []
    for sign in 1, -1:
        loop = {"controller": controller, "limits": {"states": (-0.15, 0.3)}}
        monitor, x, states = zj.Monitor(plant, [HEALTHY, WEAK], **loop), 0.02 * sign, []
        for _ in range(12):
            verdict = monitor.update(x - 0.02 * sign)
            x = 0.9 * x + 0.1 * verdict.input[0] + 0.003 * sign
            states.append(x)
        assert not verdict.lapsed and min(states) >= -0.15
        highest.append(max(states))
    assert 0.27 < max(highest) <= 0.3


@pytest.mark.slow
def test_a_file_takes_a_sine_and_verify_agrees():
    study = study_of("""
        steps = 12
        trials = 20
        sampling = "vertex"
        methods = ["probing"]
        modes = [{ name = "healthy" }, { name = "weak", actuator_gain = 0.9 }]
        grid = { size = [0.2, 0.6] }
        limits = { outputs = { lower = -0.2, upper = 0.25 } }
        controller = { feedforward = { sine = { amplitude = "size", period = 6 } } }
        [plant]
        A = 0.8
        B = 0.1
        C = 1
        disturbance = { radius = 0.003 }
        noise = { radius = 0.02 }
        initial_set = { radius = 0.02 }
        inputs = { radius = 2 }
    """)
    rows = study.scenarios[1].problem.loop.law.feedforward[:, 0]
    np.testing.assert_allclose(rows, 0.6 * np.sin(np.arange(13) * np.pi / 3), atol=1e-12)
    report = zj.verify(study)
    assert report.passed and "probes safe" in str(report)


def test_a_wrong_width_is_refused():
    plant = zj.Plant(0.9, [[1, 1]], 1, **SETS)
    with pytest.raises(zj.InputError, match="controller: feedforward has size 3. Give 2 columns"):
        zj.Problem.of(plant, controller={"feedforward": [1, 2, 3]})


def test_a_published_motor_is_the_one_that_its_workarounds_give():
    """Those fold the feedforward into the reference, and write each E as a fault's signal."""
    study = zj.load_study(MOTOR)
    plant, (_, mode), K = study.plant_at(0), study.modes_at(0), study.loop_at(0)["controller"].D
    sets = {"noise": plant.noise, "initial_set": plant.initial_set, "inputs": plant.inputs}
    old = study.replace(
        plant=zj.Plant(plant.A, plant.B, plant.C, disturbance=0, **sets),
        modes=[
            zj.Mode("healthy", fault=zj.Signal(box([1, 1]), plant.E)),
            zj.Mode("resistance", A=mode.A, fault=zj.Signal(box([1, 1]), mode.E)),
        ],
        controller=zj.Controller(D=K, reference=np.array([0.2, 70.3]) + 6 * K / (K @ K)),
    )
    new_problem, old_problem = (one.scenarios[0].problem for one in (study, old))
    own, signals = new_problem.models.disturbance, old_problem.models.shared
    np.testing.assert_array_equal(own.generators, signals.generators[:, :2])
    y = np.array([0.31, 69.2])
    laws = new_problem.loop.law, old_problem.loop.law
    inputs = [law.output(np.zeros(0), law.reference(0) - y, 0) for law in laws]
    np.testing.assert_allclose(*inputs)
    results = zj.run(study)
    assert_sound(results)
    # A simulator written by hand detects 182 of 200. This is three deviations of the difference.
    assert results.rate("passive") == pytest.approx(0.91, abs=0.075)
