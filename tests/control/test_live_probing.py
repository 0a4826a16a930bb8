"""A monitor keeps probing for a fault that starts late, and does not dismiss one it has found."""

import numpy as np
import pytest
from helpers import box

import zonojax as zj
from zonojax.logs.monitoring.promise import Lapses

TANK = zj.Plant(0.9, 0.1, 1, disturbance=0.005, noise=0.02, initial_set=0.02, inputs=1)
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.7], [0.02]))]
LOOP = {"controller": zj.Controller(kp=2, ki=0.3), "limits": zj.Limits(outputs=(-0.3, 0.3))}


def live(onset, probe=True):
    """The last verdict, and the levels, the measurements and the inputs of 150 steps."""
    monitor, random = zj.Monitor(TANK, MODES, **LOOP), np.random.default_rng(0)
    level, rows = 0.0, []
    for step in range(150):
        measured = level + random.uniform(-0.02, 0.02)
        (u,) = monitor.update(measured, probe=probe).input
        rows.append((level, measured, u))
        level = 0.9 * level + 0.1 * (0.7 if step >= onset else 1) * u
        level += random.uniform(-0.005, 0.005)
    return monitor.verdict, *np.transpose(rows)


def test_a_fault_that_starts_late_is_probed_for_and_stays_named():
    verdict, levels, measured, inputs = live(onset=60)
    assert 60 < verdict.alarm_row < 90 and verdict.consistent == ("weak",)
    assert np.abs(levels).max() <= 0.3
    # Once it is named the probing stops, and the quiet rows after it look healthy too.
    assert np.abs(inputs[-30:]).max() < 0.2
    assert "weak" in verdict.events[0].consistent
    diagnosis = zj.diagnose(zj.Study(TANK, MODES), inputs=inputs, outputs=measured)
    assert "No lasting fault" not in str(diagnosis) and "weak" in str(diagnosis)


def test_with_no_probe_the_input_is_the_controller_s():
    _, _, measured, inputs = live(onset=150, probe=False)
    earlier = np.cumsum(measured) - measured
    np.testing.assert_allclose(inputs, -2 * measured - 0.3 * earlier, atol=1e-9)
    with pytest.raises(zj.InputError, match="give the input"):
        zj.Monitor(TANK, MODES).update(0.0, probe=False)


def test_inputs_that_miss_the_operating_point_are_warned_of():
    bounds = {"disturbance": 1, "noise": 1, "initial_set": 1, "operating_input": [40]}
    with pytest.warns(UserWarning, match="operating_input lies outside inputs"):
        zj.Plant(0.9, 0.1, 1, inputs=box([10]), **bounds)


@pytest.mark.slow
def test_a_leak_at_a_working_point_is_held_by_the_mode_that_the_manual_describes():
    point = {"operating_input": [5], "operating_output": [5], "inputs": box([4], [5])}
    point["operating_state"] = [5]
    plant = zj.Plant(0.9, 0.1, 1, disturbance=0.005, noise=0.02, initial_set=0.02, **point)
    monitor, level = zj.Monitor(plant, [MODES[0], zj.Mode("leak", A=0.89, acts_on="absolute")]), 5.0
    for _ in range(50):
        verdict = monitor.update(level, 5.0)
        level = 0.89 * level + 0.1 * 5
    assert verdict.consistent == ("leak",)


def lapses(outputs, inputs=None):
    monitor = zj.Monitor(TANK, MODES, **LOOP)
    for output, input in zip(outputs, inputs or [None] * len(outputs)):
        verdict = monitor.update(output, input)
    assert verdict.lapsed == monitor.verdict.lapsed and len(verdict) == 6
    assert all(sentence in str(verdict) for sentence in verdict.lapsed)
    return "; ".join(verdict.lapsed)


def test_the_verdict_says_when_the_promise_has_lapsed():
    assert lapses([0.0]) == ""
    assert live(onset=60)[0].lapsed == ()
    assert "not promised from row 1 on: a measurement was missing" in lapses([0.0, None, None])
    assert "from row 1 on: no mode explains" in lapses([0.0, 5.0, 5.0])
    assert "from row 2 on: the applied input was not" in lapses([0.0] * 4, [0.0, 0.0, 0.01, 0.0])


def test_an_input_that_the_monitor_would_propose_keeps_the_promise():
    _, _, measured, inputs = live(onset=150)
    assert lapses(measured[:10], list(inputs[:10])) == ""
    _, _, measured, _ = live(onset=150, probe=False)
    own_pi = -2 * measured - 0.3 * (np.cumsum(measured) - measured)
    assert lapses(measured[:10], list(own_pi[:10])) == ""


def test_a_promise_that_was_never_made_shows_from_the_start():
    (sentence,) = zj.Monitor(TANK, MODES, zj.Method(filter=False), **LOOP).verdict.lapsed
    assert "from row 0 on: the method has filter = false" in sentence
    own = zj.Controller(function=lambda state, error, _: (state, error))
    with pytest.warns(UserWarning, match="nothing is promised"):
        monitor = zj.Monitor(TANK, MODES, **LOOP | {"controller": own})
    assert "your own function" in monitor.verdict.lapsed[0]
    assert zj.Monitor(TANK, MODES, zj.Method(filter=False)).verdict.lapsed == ()


def test_a_parameter_outside_its_range_voids_the_promise():
    scheduling = zj.Scheduling([0], [1], A=[[[0.01]]])
    promise = Lapses(zj.Problem.of(TANK, MODES, **LOOP), True, scheduling)
    promise.look_at(5, np.zeros((3, 1)), np.array([[0], [1], [1.1]]))
    assert promise.sentences == (
        "the limits are not promised from row 7 on: a parameter was outside its range",
    )


@pytest.mark.slow
def test_a_log_s_inputs_were_not_filtered():
    monitor = zj.Monitor(TANK, MODES, zj.Method(), **LOOP)
    monitor.run(np.zeros(5), np.zeros(5))
    assert "from row 0 on: the applied input was not" in monitor.verdict.lapsed[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_numbers_that_break_down_void_the_promise():
    # No limit depends on the second state, which overflows.
    bounds = {"disturbance": 0.005, "noise": 0.02, "initial_set": 0.02, "inputs": 1}
    plant = zj.Plant(np.diag([0.9, 1e10]), [0.1, 0], [1, 0], **bounds)
    monitor = zj.Monitor(plant, method=zj.Method(), **LOOP)
    assert monitor.update(0.0, probe=False).lapsed == ()
    for _ in range(40):
        verdict = monitor.update(0.0, probe=False)
    assert "the numbers broke down" in verdict.lapsed[0]
