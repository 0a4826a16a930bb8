"""A controller runs with the response that python-control or SciPy gives it, in any form."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import zonojax as zj
from zonojax.core.control.controller import law_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATES = [0.01, 1.0, 1e3, 1e6]
ERRORS = np.random.default_rng(0).normal(0.3, 1, (200, 3))


@pytest.fixture
def control():
    pytest.importorskip("control.statesp")  # Without the library, our folder has its name.
    return pytest.importorskip("control")


def law(controller, step=None, inputs=1, outputs=1, **more):
    bounds = {"disturbance": 1, "noise": 1, "initial_set": 1, "sample_time": step}
    plant = zj.Plant(0.5, np.ones((1, inputs)), np.ones((outputs, 1)), **bounds)
    return law_of(zj.Controller.of(controller, **more), plant)


def outputs_of(law, errors=ERRORS[:, :1], precision=float):
    A, B, C, D = (np.asarray(part, precision) for part in (law.A, law.B, law.C, law.D))
    state, rows = np.zeros(len(A), precision), []
    for error in errors.astype(precision):
        rows.append(C @ state + D @ error)
        state = A @ state + B @ error
    return np.array(rows)


def assert_same(found, right, share=1e-8):
    found, right = (np.reshape(rows, (len(found), -1)) for rows in (found, right))
    assert (np.abs(found - right).max(axis=0) <= share * np.abs(right).max(axis=0)).all()


def filtered_pi(order, cutoff):
    """Zeros, poles and gain of 2 + 0.02 / s with a low-pass. Time counts in samples."""
    _, poles, gain = signal.butter(order, cutoff, analog=True, output="zpk")
    return np.array([-0.01]), np.r_[poles, 0], 2 * gain


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(("order", "unit"), [(4, 1.0), (8, 1e9), (12, 1e-9)])
def test_a_filtered_pi_keeps_its_response_at_any_rate_and_in_any_unit(control, rate, order, unit):
    zeros, poles, gain = filtered_pi(order, 0.3)
    in_samples = control.ss(control.zpk(zeros, poles, gain))
    roots = zeros * rate, poles * rate, gain * rate**order * unit
    fraction = control.zpk(*roots)
    for bilinear, rule in (False, "zoh"), (True, "bilinear"):
        right = unit * control.forced_response(in_samples.sample(1, rule), U=ERRORS[:, 0]).outputs
        for system in fraction, signal.ZerosPolesGain(*roots):
            found = law(system, 1 / rate, bilinear=bilinear)
            assert len(found.A) == order + 1
            assert_same(outputs_of(found), right)
            assert_same(outputs_of(found, precision=np.float32), right, 1e-4)


@pytest.mark.parametrize("rate", RATES)
def test_a_companion_form_given_as_matrices_keeps_its_states(rate):
    zeros, poles, gain = filtered_pi(4, 0.3)
    right = signal.step((zeros, poles, gain), T=np.arange(50.0))[1]
    bottom = np.poly(poles * rate).real
    A = np.vstack([-bottom[1:], np.eye(4, 5)])
    C = np.r_[0, 0, 0, 1, 0.01 * rate] * gain * rate**4
    found = law(zj.Controller(A, np.eye(5, 1), C, continuous=True), 1 / rate)
    assert_same(outputs_of(found, np.ones((50, 1))), right)


def test_discrete_zeros_and_poles_of_a_high_order_keep_their_digits():
    zeros, poles, gain = signal.butter(16, 0.02, output="zpk")
    right = signal.sosfilt(signal.zpk2sos(zeros, poles, gain), np.ones(600))
    found = law(signal.ZerosPolesGain(zeros, poles, gain, dt=1e-6), 1e-6)
    assert_same(outputs_of(found, np.ones((600, 1))), right)
    assert_same(outputs_of(found, np.ones((600, 1)), np.float32), right, 1e-3)


def test_a_discrete_transfer_function_with_poles_near_one_suits_float32():
    top, bottom = signal.zpk2tf(*signal.bilinear_zpk(*filtered_pi(4, 0.05), 1))
    right = signal.lfilter(top, bottom, ERRORS[:, 0])
    found = law(signal.TransferFunction(top, bottom, dt=True))
    assert_same(outputs_of(found), right, 1e-6)
    assert_same(outputs_of(found, precision=np.float32), right, 1e-3)


def test_a_long_moving_average_is_exact():
    top = np.hanning(62)[1:-1]
    found = law(signal.TransferFunction(top, np.eye(60)[0], dt=True))
    assert_same(outputs_of(found), np.convolve(top, ERRORS[:, 0])[:200], 1e-14)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 2), (1, 3), (3, 2)])
@pytest.mark.parametrize("shared", [[1, 0], [1, 0, 0], [1, 0, 0.09]], ids=["I", "II", "resonant"])
def test_a_transfer_matrix_keeps_one_copy_of_what_its_entries_share(
    control, rate, is_discrete, inputs, outputs, shared
):
    random = np.random.default_rng(1)
    input_units = np.array([1e-5, 1e6, 1])[:inputs]
    output_units = np.array([1e4, 1, 1e-6])[:outputs]
    tops, bottoms = np.empty((2, inputs, outputs), object)
    right = np.zeros((200, inputs))
    for row, column in np.ndindex(inputs, outputs):
        bottom = np.polymul(shared, [random.uniform(1, 5), 1])
        top = np.poly(-random.uniform(0.01, 0.1, len(shared) - 1)) * random.normal()
        sampled = signal.bilinear(top, bottom)
        right[:, row] += input_units[row] * signal.lfilter(*sampled, ERRORS[:, column])
        in_seconds = [
            own * rate ** -np.arange(len(own), dtype=float)[::-1] for own in (top, bottom)
        ]
        top, bottoms[row, column] = sampled if is_discrete else in_seconds
        tops[row, column] = top * input_units[row] / output_units[column]
    system = control.tf(tops.tolist(), bottoms.tolist(), 1 / rate if is_discrete else 0)
    found = law(system, 1 / rate, inputs, outputs, bilinear=not is_discrete)
    assert_same(outputs_of(found, ERRORS[:, :outputs] * output_units), right, 1e-6)
    lasting = np.abs(np.linalg.eigvals(found.A)) > 0.999
    assert lasting.sum() == min(inputs, outputs) * (len(shared) - 1)


@pytest.mark.parametrize(
    ("ki", "integrators"),
    [
        ([[0.1, 0.2], [0.3, 0.6]], 1),
        ([[1e-9, 0], [0, 1e9]], 2),
        ([[1e-9, 1e-3], [1, 2e6]], 2),
        ([[1, 1], [1, 1.0001]], 2),
        ([[0, 0], [0, 0]], 0),
    ],
)
def test_an_integrator_goes_only_if_nothing_needs_it(ki, integrators):
    errors = ERRORS[:, :2] * (np.array([1e6, 1]) if ki[1][1] == 2e6 else 1)
    found = law(zj.Controller(kp=np.zeros((2, 2)), ki=ki), None, 2, 2)
    assert len(found.A) == integrators
    assert_same(outputs_of(found, errors), (errors.cumsum(axis=0) - errors) @ np.transpose(ki))


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(("bilinear", "rule"), [(None, "bilinear"), (False, "zoh")])
def test_a_continuous_pid_is_its_transfer_function(control, rate, bilinear, rule):
    s = control.tf("s")
    sampled = control.c2d(8 + 0.05 / s + 40 * s / (0.7 * s + 1), 1, rule)
    gains = {"kp": 8, "ki": 0.05 * rate, "kd": 40 / rate, "kd_filter": 0.7 / rate}
    found = law(gains, 1 / rate, continuous=True, bilinear=bilinear)
    assert_same(outputs_of(found), control.forced_response(sampled, U=ERRORS[:, 0]).outputs)


@pytest.mark.parametrize("samples", [None, 3])
def test_a_discrete_kd_acts_on_the_filtered_change(samples):
    errors, lag = ERRORS[:, 0], samples or 0
    change = signal.lfilter([1, -1], [lag + 1, -lag], errors)
    found = law(zj.Controller(kp=2, ki=0.1, kd=5, kd_filter=samples))
    assert_same(outputs_of(found), 2 * errors + 0.1 * (errors.cumsum() - errors) + 5 * change)


def test_under_the_bilinear_rule_the_applied_input_is_held():
    # With dc/dt = -c + u and u = 1, the trapezoid rule gives c = 1 - (0.95 / 1.05)^k.
    found = law(zj.Controller(-1, 0, 1, B_applied=1, continuous=True, bilinear=True), 0.1)
    second = found.C @ (found.A + np.eye(1)) @ found.B_applied
    assert second.item() == pytest.approx(1 - (0.95 / 1.05) ** 2)


@pytest.mark.parametrize("rate", RATES)
def test_the_hold_is_warned_of_only_where_it_distorts(rate):
    def pd(samples):
        return signal.TransferFunction([(8 * samples + 40) / rate, 8], [samples / rate, 1])

    def derivative_gain(found):
        ramp = np.arange(2000.0)
        return (outputs_of(found, ramp[:, None])[:, 0] - 8 * ramp)[-100:].mean()

    with pytest.warns(UserWarning, match="bilinear"):
        assert derivative_gain(law(pd(0.02), 1 / rate)) == pytest.approx(50 * 40)
    assert derivative_gain(law(pd(0.02), 1 / rate, bilinear=False)) == pytest.approx(50 * 40)
    assert derivative_gain(law(pd(0.02), 1 / rate, bilinear=True)) == pytest.approx(40)
    assert derivative_gain(law(pd(10), 1 / rate)) == pytest.approx(40, rel=0.06)
    # Neither does a PI warn, nor a lag that is far faster than the sampling.
    assert len(law({"kp": 1, "ki": rate}, 1 / rate, continuous=True).A) == 1
    assert len(law(signal.TransferFunction(1, [0.01 / rate, 1]), 1 / rate).A) == 1


def test_a_static_gain_needs_no_time_base(control):
    for system in (
        control.tf(2, 1),
        control.ss([], [], [], 2),
        control.tf(2, 1, 0),
        signal.TransferFunction(2, 1),
        signal.TransferFunction(2, 1).to_ss(),
        signal.ZerosPolesGain([], [], 2),
    ):
        found = law(system)
        assert (found.D.item(), len(found.A)) == (2, 0)
    assert law(control.tf([[[1], [3]]], [[[2], [1]]]), outputs=2).D.tolist() == [[0.5, 3]]


def test_time_bases_follow_python_control(control):
    lag = 1, [1, -0.5]
    assert law(control.tf(*lag, True), 0.1).A.item() == 0.5
    assert law(control.tf(*lag, np.float32(0.1).item()), 0.1).A.item() == 0.5
    assert law(control.tf(*lag, 0.3)).A.item() == 0.5
    assert law(control.tf(*lag, None), continuous=False).A.item() == 0.5
    assert law(control.tf(*lag), sample_time=0.1).A.item() == pytest.approx(np.exp(0.05))
    nonlinear = control.nlsys(lambda t, x, u, p: x + u, inputs=1, outputs=1, states=1, dt=0.1)
    for system, words in (control.tf(*lag, None), "time base"), (nonlinear, "function="):
        with pytest.raises(zj.InputError, match=words):
            law(system, 0.1)


LAG = signal.TransferFunction(1, [1, -0.5], dt=0.5)


@pytest.mark.parametrize(
    ("controller", "more", "words"),
    [
        (LAG, {}, "sample time is 0.5, and the plant's 0.02"),
        ({"kp": 1, "sample_time": 0.5}, {}, "sample time is 0.5, and the plant's 0.02"),
        (LAG, {"sample_time": 0.02}, "already sampled every 0.5"),
        (LAG, {"continuous": True}, "is in discrete time"),
        (signal.TransferFunction([0.5, 2, 1], [1, 0]), {}, "Give the derivative a filter"),
        (signal.ZerosPolesGain([-1, -2], [0], 1), {}, "Give the derivative a filter"),
        (signal.TransferFunction([1, -1], 1, dt=True), {}, "errors that are yet to come"),
        (signal.ZerosPolesGain([], [-1 + 1j], 1), {}, "conjugate pairs"),
        (signal.TransferFunction([[1], [2]], [1, 1]), {}, "gives its 1 inputs"),
        (signal.TransferFunction(1, [1, -1e6]), {}, "overflows within a sample"),
        (signal.TransferFunction(1, [1, -100]), {"bilinear": True}, "pole at 2 / sample_time"),
        ({"kd": 1, "continuous": True}, {}, "Give kd_filter"),
        ({"kd": 1, "kd_filter": -1}, {}, "above 0"),
        ({"kp": 1, "kd_filter": 1}, {}, "Give kd too"),
        ({"kd": 1, "D": 1}, {}, "just one of"),
        ({"ki": 1, "bilinear": True}, {}, "this one is discrete"),
        ({"ki": 1, "bilinear": "tustin"}, {}, "true or false"),
    ],
)
def test_a_bad_controller_is_told_how_to_mend_it(controller, more, words):
    with pytest.raises(zj.InputError, match=re.escape(words)):
        law(controller, 0.02, **more)


FILE = """
[plant]
A = 0.8
B = 0.2
C = 1
sample_time = 0.05
disturbance = { radius = 0.005 }
noise = { radius = 0.01 }
initial_set = { radius = 0.02 }
[[modes]]
name = "healthy"
[controller]
"""


def law_in_file(lines):
    Path("mine.toml").write_text(FILE + lines, "utf-8")
    return zj.load_study("mine.toml").scenarios[0].problem.loop.law


def test_a_study_file_takes_the_same_keys():
    gains = "kp = 8\nkd = 2\nkd_filter = 0.1\ncontinuous = true\n"
    for lines, rule in (gains, "bilinear"), (gains + "bilinear = false", "zoh"):
        top, bottom, _ = signal.cont2discrete(([2.8, 8], [0.1, 1]), 0.05, rule)
        assert_same(outputs_of(law_in_file(lines)), signal.lfilter(top[0], bottom, ERRORS[:, 0]))
    with pytest.raises(zj.InputError, match="0.5, and the plant's 0.05"):
        law_in_file("kp = 1\nsample_time = 0.5")


def test_only_a_function_takes_a_first_state():
    with pytest.warns(UserWarning, match="This controller starts at 0"):
        assert not law({"ki": 1, "initial_state": 5}).first_state.any()
