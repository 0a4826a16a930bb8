"""Tolerances in logs and replays, against a simulator and a linear programme of the tests' own."""

import dataclasses
import json
import pickle

import numpy as np
import pandas
import pytest
import scipy

import zonojax as zj

# Two rooms, of which the second loses heat and is measured. In continuous time, with untidy units.
RATES = np.array([[-0.10, 0.06], [0.06, -0.09]]) / 7
SLOPES = {"coupling": np.array([[-1, 1], [1, -1]]) / 7, "loss": np.array([[0, 0], [0, -1]]) / 7}
STATED = {"coupling": (0.06, 0.012), "loss": (0.03, 0.006)}
HEATER = np.array([[31.0], [0]]) / 7
STEP = 7.0
NOISE = 3.1
DISTURBANCE = 0.6
MODES = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.6], [0.3]))]


def rooms(**more):
    parameters = {
        name: zj.Parameter(zj.Interval(*STATED[name]), A=STEP * SLOPES[name]) for name in STATED
    }
    bounds = {"disturbance": DISTURBANCE, "noise": NOISE, "initial_set": 10}
    A = np.eye(2) + STEP * RATES
    return zj.Plant(
        A, STEP * HEATER, [[0, 1]], steady=True, parameters=parameters, **bounds, **more
    )


def corner(seed):
    signs = (-1) ** np.array([seed, seed // 2])
    return {name: c + sign * r for (name, (c, r)), sign in zip(STATED.items(), signs)}


def rates_at(values):
    return RATES + sum((values[name] - STATED[name][0]) * SLOPES[name] for name in STATED)


def simulated(values, gains, seed=0):
    """The inputs and outputs, with the noise at its vertices."""
    random = np.random.default_rng(seed)
    inputs = np.repeat(random.uniform(0, 4, len(gains) // 25 + 1), 25)[: len(gains)]
    x = random.choice([-10.0, 10], 2)
    outputs = []
    for drive in gains * inputs:
        outputs.append(x[1] + NOISE * random.choice([-1, 1]))
        x = x + STEP * (rates_at(values) @ x + HEATER[:, 0] * drive)
        x += DISTURBANCE * random.choice([-1, 1], 2)
    return inputs, np.array(outputs)


def diagnosed(values, gains, seed=0, modes=MODES, **options):
    inputs, outputs = simulated(values, gains, seed)
    return zj.diagnose(zj.Study(rooms(), modes), inputs=inputs, outputs=outputs, **options)


def assert_holds(ranges, values, share=1.0):
    """The values are within the ranges, which are at most this share of the stated ones."""
    for name, value in values.items():
        lower, upper = ranges[name]
        assert lower <= value <= upper, name
        assert name not in STATED or upper - lower <= 2.000001 * share * STATED[name][1], name


def kinds(verdict):
    return [event.kind for event in verdict.events]


@pytest.mark.parametrize("seed", range(2))
def test_a_healthy_log_narrows_the_ranges_and_says_on_what_premise(seed):
    found = diagnosed(corner(seed), np.ones(90), seed)
    assert found.alarm_row is None
    assert_holds(found.ranges["healthy"], corner(seed), 0.3)
    assert_holds(found.ranges["weak"], corner(seed))
    data = json.loads(json.dumps(found.to_dict()))
    assert (data["method"], data["range_rows"]) == ("window", [0, 89])
    assert data["ranges"]["healthy"]["loss"] == list(found.ranges["healthy"]["loss"])
    assert "hold if the plant was in that mode in all these rows" in repr(found)
    assert "Method: window." in repr(found)


def test_the_default_finds_a_fault_that_free_intervals_hide():
    gains = np.r_[np.ones(200), np.full(100, 0.8)]
    found = diagnosed(corner(2), gains)
    assert 200 < found.alarm_row < 240 and found.consistent == ["weak"]
    assert list(found.ranges) == ["weak"]
    assert_holds(found.ranges["weak"], corner(2))
    assert diagnosed(corner(2), gains, method="two-speed").alarm_row is None


def test_other_plants_keep_their_default_and_have_no_ranges():
    study = zj.Study(dataclasses.replace(rooms(), steady=False), MODES)
    found = zj.diagnose(study, inputs=np.zeros(5), outputs=np.zeros(5))
    assert (found.method, found.ranges, found.range_rows) == ("two-speed", {}, None)
    assert "Method" not in repr(found)


def test_an_outlier_and_missing_rows_do_not_count():
    inputs, outputs = simulated(corner(3), np.ones(150))
    outputs[20:30] = np.nan
    outputs[70] += 400
    found = zj.diagnose(zj.Study(rooms(), MODES), inputs=inputs, outputs=outputs)
    assert kinds(found) == ["outlier"]
    assert_holds(found.ranges["healthy"], corner(3), 0.3)


def test_after_a_recovery_only_the_later_rows_count():
    found = diagnosed(corner(1), np.r_[np.ones(100), np.full(100, 0.35), np.ones(600)])
    assert kinds(found) == ["fault", "recovery"] and "weak" in found.events[0].consistent
    assert found.range_rows[0] >= 200
    assert_holds(found.ranges["healthy"], corner(1), 0.5)


@pytest.mark.slow
def test_a_long_log_is_searched_for_its_lively_rows():
    gains = np.zeros(6000)
    gains[1010:1060] = 1
    inputs, outputs = simulated(corner(0), gains)
    study = zj.Study(rooms(), MODES[:1])
    found = zj.diagnose(study, inputs=gains * inputs, outputs=outputs, method="kalman")
    assert_holds(found.ranges["healthy"], corner(0), 0.4)


@pytest.mark.slow
def test_a_monitor_works_its_ranges_out_when_read_and_is_restored(tmp_path):
    inputs, outputs = simulated(corner(1), np.r_[np.ones(60), np.full(30, 0.4)])
    monitor, later = zj.Monitor(rooms(), MODES), zj.Monitor(rooms(), MODES)
    assert not monitor.verdict.ranges
    verdicts = [monitor.update(y, u) for y, u in zip(outputs[:50], inputs)]
    assert not any("value" in vars(verdict.ranges._found) for verdict in verdicts)
    monitor.save(tmp_path / "rooms.npz")
    later.restore(tmp_path / "rooms.npz")
    for y, u in zip(outputs[50:], inputs[50:]):
        own, restored = monitor.update(y, u), later.update(y, u)
    assert own.alarm_row == restored.alarm_row >= 60
    assert own.ranges == restored.ranges == pickle.loads(pickle.dumps(own)).ranges
    assert_holds(own.ranges["weak"], corner(1))
    # An earlier verdict still speaks of its own rows.
    assert_holds(verdicts[-1].ranges["healthy"], corner(1), 0.6)


@pytest.mark.parametrize("onset", [0, 60])
def test_a_modes_own_unknown_counts_only_from_its_alarm(onset):
    """Before it, the plant may have had the healthy value."""
    leaky = zj.Mode("leaky", parameters={"loss": zj.Interval(0.07, 0.02)}, steady=True)
    inputs = np.repeat([3.0, 1, 4, 2, 0], 30)
    x, outputs = np.zeros(2), []
    for row, drive in enumerate(inputs):
        outputs.append(x[1] + NOISE * (-1) ** (row // 3))
        values = {"coupling": 0.072, "loss": 0.09 if row >= onset else 0.024}
        x = x + STEP * (rates_at(values) @ x + HEATER[:, 0] * drive)
    found = zj.diagnose(zj.Study(rooms(), [MODES[0], leaky]), inputs=inputs, outputs=outputs)
    assert found.consistent == ["leaky"] and found.alarm_row > onset
    assert found.ranges["leaky"].keys() == {"coupling", "leaky.loss"}
    assert_holds(found.ranges["leaky"], {"coupling": 0.072, "leaky.loss": 0.09})
    assert found.ranges["leaky"]["leaky.loss"][0] > 0.08


@pytest.mark.slow
def test_a_continuous_plant_with_uneven_steps_a_gap_and_an_operating_point():
    values, random = corner(2), np.random.default_rng(0)
    parameters = {n: zj.Parameter(zj.Interval(*STATED[n]), A=SLOPES[n]) for n in STATED}
    more = {"parameters": parameters, "operating_input": [2], "operating_output": [290]}
    bounds = {"disturbance": 0.01, "noise": NOISE, "initial_set": 10}
    flowing = zj.Plant(RATES, HEATER, [[0, 1]], steady=True, **bounds, **more)
    plant, modes = zj.discretise(flowing, MODES, STEP)
    lengths = STEP * (1 + 0.02 * random.choice([-1, 1], 200))
    inputs = np.repeat(random.uniform(0, 4, 8), 25)
    x, outputs = np.zeros(2), []
    for row, (length, drive) in enumerate(zip(lengths, inputs)):
        outputs.append(290 + x[1] + NOISE * random.choice([-1, 1]))
        drive = drive * (0.5 if row >= 140 else 1) - 2
        rates = np.pad(np.c_[rates_at(values), HEATER * drive + 0.01], ((0, 1), (0, 0)))
        x = scipy.linalg.expm(length * rates)[:2] @ np.r_[x, 1]
    log = pandas.DataFrame({"t": np.cumsum(lengths) - lengths, "u1": inputs, "y1": outputs})
    log = log.drop(range(55, 60))
    study = zj.Study(plant, modes, log={"time": "t"})
    assert_holds(zj.diagnose(study, log[:130]).ranges["healthy"], values, 0.7)
    found = zj.diagnose(study, log)
    assert found.alarm_row >= 135 and found.consistent == ["weak"]
    assert_holds(found.ranges["weak"], values)


def test_calibration_does_not_let_the_tolerances_explain_the_noise():
    inputs, outputs = simulated(corner(2), np.ones(400))
    bounds = zj.calibrate(zj.Study(rooms()), inputs=inputs, outputs=outputs)
    plant = dataclasses.replace(rooms(), disturbance=bounds.disturbance, noise=bounds.noise)
    assert bounds.noise.radius[0] < 2 * NOISE
    assert zj.diagnose(zj.Study(plant, MODES), inputs=inputs, outputs=outputs).alarm_row is None


@pytest.mark.slow
def test_an_equations_parameters_get_ranges():
    def moved(x, u, p):
        return x + 0.2 * (p["pump"] * u - p["drain"] * x / (1 + 0.2 * x))

    parameters = {"drain": zj.Interval(0.7, 0.1), "pump": zj.Interval(1.3, 0.1)}
    bounds = {"disturbance": 1e-3, "noise": 0.01, "operating_input": [1]}
    plant = zj.nonlinear_plant(
        next=moved,
        outputs=lambda x, u, p: x,
        parameters=parameters,
        domain=([-1], [20]),
        initial_set=zj.Zonotope.box([0.05]),
        steady=True,
        **bounds,
    )
    clogged = zj.Mode("clogged", parameters={"drain": zj.Interval(0.4, 0.15)}, steady=True)
    random, x, outputs = np.random.default_rng(0), 0.05, []
    inputs = np.repeat(random.uniform(0, 1, 10), 15)
    for row, u in enumerate(inputs):
        outputs.append(x + 0.01 * random.choice([-1, 1]))
        x = moved(x, u, {"pump": 1.2, "drain": 0.8 if row < 80 else 0.55})
        x += 1e-3 * random.choice([-1, 1])
    study = zj.Study(plant, [MODES[0], clogged])
    ranges = zj.diagnose(study, inputs=inputs[:80], outputs=outputs[:80]).ranges["healthy"]
    assert_holds(ranges, {"pump": 1.2, "drain": 0.8})
    assert np.ptp(ranges["drain"]) < 0.04
    ranges = zj.diagnose(study, inputs=inputs, outputs=outputs).ranges["clogged"]
    assert_holds(ranges, {"pump": 1.2, "clogged.drain": 0.55})
    assert np.ptp(ranges["clogged.drain"]) < 0.06


def least_noise(values, inputs, outputs):
    """The least bound on the noise with which these parameters explain the outputs."""
    count = len(outputs)
    A = np.eye(2) + STEP * rates_at(values)
    x, effects = np.zeros(2), np.eye(2, 2 * count) * 10
    rows, errors = [], []
    for row in range(count):
        rows.append(effects[1])
        errors.append(outputs[row] - x[1])
        if row + 1 < count:
            x = A @ x + STEP * HEATER[:, 0] * inputs[row]
            effects = A @ effects + DISTURBANCE * np.eye(2, 2 * count, 2 * row + 2)
    sides = np.c_[np.vstack([rows, np.negative(rows)]), -np.ones(2 * count)]
    limits = [(-1, 1)] * (2 * count) + [(0, None)]
    cost = np.eye(2 * count + 1)[-1]
    return scipy.optimize.linprog(
        cost, sides, np.r_[errors, np.negative(errors)], bounds=limits
    ).fun


def test_a_replays_ranges_are_nearly_the_exact_ones():
    inputs = np.repeat([4.0, 0, 3], 15)[:, None]
    trial = zj.replay(zj.Study(rooms(), MODES[:1], inputs=inputs, steps=40), "kalman")
    ranges = trial.ranges(40)["healthy"]
    data = trial.trace.inputs[:, 0], trial.trace.outputs[:, 0]
    assert least_noise(trial.unknowns.drawn, *data) <= NOISE

    def fits(coupling):
        def needed(loss):
            return least_noise({"coupling": coupling, "loss": loss}, *data)

        options = {"bounds": (0.024, 0.036), "options": {"xatol": 1e-6}}
        return scipy.optimize.minimize_scalar(needed, **options).fun <= NOISE

    lower, upper = ranges["coupling"]
    assert 0.048 < lower < upper < 0.072
    inwards = 0.08 * (upper - lower)
    assert fits(lower + inwards) and fits(upper - inwards)
    assert not fits(lower) and not fits(upper)
    assert f"{trial.unknowns.drawn['loss']:.8g}" in repr(trial)
    with pytest.raises(zj.InputError, match="at most the 40 steps"):
        trial.ranges(41)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_replay_holds_the_drawn_values_at_the_corners_with_a_late_onset(precision):
    modes = [MODES[0], zj.Mode("weak", actuator_gain=[0.8])]
    inputs = np.repeat([4.0, 0, 3], 15)[:, None]
    more = {"sampling": "vertex", "onset": [5, 20], "precision": precision}
    study = zj.Study(rooms(), modes, inputs=inputs, steps=40, **more)
    for index in range(4):
        trial = zj.replay(study, "window", trial=index)
        assert_holds(trial.ranges(40)["weak"], trial.unknowns.drawn)
