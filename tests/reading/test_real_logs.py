"""What logs from real plants bring: skipped samples, uneven steps, no input, other arrays."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.linalg
from helpers import ROOT, box, command

import zonojax as zj

PUMPS = ROOT.parent / "shared" / "data" / "skab"
TANK = zj.Plant(0.9, 0.1, 1, disturbance=0.002, noise=0.01, initial_set=1)
WEAK = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=zj.Interval([0.7], 0.05))]


def tank_log(inputs, gains=1):
    states = [0.0]
    for drive in (gains * inputs)[:-1]:
        states.append(0.9 * states[-1] + 0.1 * drive)
    return pandas.DataFrame({"t": np.arange(len(inputs)), "u1": inputs, "y1": states})


def test_skipped_samples_are_missing_and_rows_stay_the_file_s():
    study = zj.Study(TANK, WEAK, log={"time": "t", "sample_time": 1})
    log = tank_log(np.where(np.arange(99) < 20, 1.0, 3), np.where(np.arange(99) < 60, 1, 0.7))
    log = log.drop([7, 19, 20, 21, 40])
    healthy, whole = zj.diagnose(study, log[:50]), zj.diagnose(study, log)
    assert (healthy.alarm_row, healthy.to_dict()["missing_measurements"]) == (None, 5)
    assert "Skipped samples: 5, in 3 gaps" in str(healthy)
    assert (whole.rows, whole.alarm_row, whole.alarm_time) == (94, 56, 61)
    assert whole.consistent == ["weak"]
    assert len(whole.band.margin) == 94


def test_a_discrete_plant_says_that_timing_may_be_the_cause():
    log = tank_log(np.ones(60), np.where(np.arange(60) < 30, 1, 0.7))
    log["t"] = log.t + np.random.default_rng(0).uniform(-0.35, 0.35, 60)
    found = zj.diagnose(zj.Study(TANK, WEAK, log={"time": "t", "sample_time": 1}), log)
    assert (found.to_dict()["skipped_samples"], found.consistent) == (0, ["weak"])
    assert "may come from that timing" in found.to_dict()["remarks"][0]


STEPS = {
    "slow clock": np.full(200, 0.054),
    "drift": np.r_[np.full(110, 0.05), np.full(90, 0.07)],
    "jitter": 0.05 * (1 + 0.3 * np.random.default_rng(0).uniform(-1, 1, 200)),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_continuous_plant_allows_for_uneven_steps_and_still_sees_a_fault(name):
    motor, x, rows = np.array([[-20.0, -1, 10], [50, -2, 0], [0, 0, 0]]), np.zeros(2), []
    for row, step in enumerate(STEPS[name]):
        u = 15.0 if row // 10 % 2 else 9.0
        rows.append((STEPS[name][:row].sum(), u, *(x + [2.6667, 66.667])))
        x = scipy.linalg.expm(motor * step)[:2] @ np.r_[x, u * (0.82 if row >= 180 else 1) - 12]
    found = zj.diagnose(
        "motor", pandas.DataFrame(rows, columns=["time", "voltage", "current", "speed"])
    )
    assert 180 < found.alarm_row < 195
    assert "weak-drive" in found.consistent
    assert "The bounds allow for" in str(found)


@pytest.mark.parametrize("hidden", [(0.9, 1.1), (1.1, 0.9), (0.9, 0.9, 1.1, 1.1)])
def test_a_gap_of_even_length_may_hide_uneven_steps(hidden):
    bounds = {"disturbance": 1e-6, "noise": 1e-6, "initial_set": 1e-6}
    plant, modes = zj.discretise(zj.Plant(-0.5, 0.5, 1, **bounds), WEAK[:1], 1)
    steps = np.r_[1.1, np.ones(9), hidden, np.ones(9)]
    # The input rises in the middle of the gap, so the share of the time before that matters.
    inputs, states = 1.0 * (np.arange(len(steps) + 1) >= 10 + len(hidden) // 2), [0.0]
    for u, step in zip(inputs, steps):
        states.append(u + (states[-1] - u) * np.exp(-0.5 * step))
    log = pandas.DataFrame({"t": np.r_[0, np.cumsum(steps)], "u1": inputs, "y1": states})
    study = zj.Study(plant, modes, log={"time": "t", "sample_time": 1})
    found = zj.diagnose(study, log.drop(range(11, 10 + len(hidden))))
    assert found.alarm_row is None
    assert "in a gap for steps as uneven" in str(found)


@pytest.mark.skipif(not PUMPS.is_dir(), reason="needs the Skoltech Anomaly Benchmark's logs")
def test_the_pump_logs_are_read_with_their_skipped_samples():
    for path in sorted(PUMPS.glob("*.csv")):
        table = pandas.read_csv(path, sep=None, engine="python")
        plant = zj.Plant(0.5, None, 1, disturbance=1e3, noise=1e3, initial_set=1e3)
        layout = {"time": table.columns[0], "outputs": [table.columns[1]]}
        found = zj.diagnose(zj.Study(plant, log=layout), path)
        seconds = np.ptp(pandas.to_datetime(table.iloc[:, 0])).total_seconds()
        assert (found.rows, found.rows + found.to_dict()["skipped_samples"]) == (
            len(table),
            seconds + 1,
        )


def test_with_no_alarm_the_modes_that_may_have_begun_are_named():
    plant = zj.Plant(0.9, 0.1, 1, disturbance=0.01, noise=0.05, initial_set=0.1)
    log = tank_log(np.where(np.arange(120) < 60, 1, 0.2), np.where(np.arange(120) < 80, 1, 0.7))
    found = zj.diagnose(zj.Study(plant, WEAK), log)
    assert (found.alarm_row, found.consistent, found.to_dict()["unseen"]) == (
        None,
        ["healthy"],
        ["weak"],
    )
    assert "without showing yet: weak" in str(found)
    assert len(zj.Monitor(plant).verdict) == 6


def test_bounds_that_run_away_are_reported():
    plant = zj.Plant(zj.Interval(0.9, 1.2), 0.1, 1, disturbance=0.01, noise=0.05, initial_set=0.1)
    assert "a fault could hide" in str(zj.diagnose(zj.Study(plant), tank_log(np.ones(60))))


def test_a_plant_with_no_input_and_one_radius_for_each_set(capsys):
    sets = "".join(
        f"{name} = {{ radius = 0.1 }}\n" for name in ("initial_set", "disturbance", "noise")
    )
    fault = '[[modes]]\nname = "offset"\nfault = { lower = 2, upper = 3, F = [[1, 0]] }\n'
    text = f'[plant]\nA = [[0.9, 0], [0, 0.5]]\nC = [1, 1]\n{sets}[[modes]]\nname = "ok"\n{fault}'
    Path("study.toml").write_text(f'format = "1"\nmethods = ["kalman"]\ntrials = 9\n{text}')
    Path("log.csv").write_text("y1\n0.1\n0.1\n\n0\n2.5\n")
    verdict = json.loads(command(capsys, "diagnose", "study.toml", "log.csv", "--json")[1])
    assert (verdict["alarm_row"], verdict["consistent"], verdict["missing_measurements"]) == (
        4,
        ["offset"],
        1,
    )
    study = zj.load_study("study.toml")
    assert zj.run(study).rate("kalman") == 1
    assert zj.analyze(study).names == ["output-sensor-1"]
    assert zj.Monitor(study.plant_at(0)).update(0.1).alarm_row is None
    assert zj.calibrate(study, outputs=[0.1, 0, 0.1]).disturbance.radius.shape == (2,)


@pytest.mark.parametrize("array", [jnp.asarray, lambda values: np.float32(values)])
def test_other_arrays_work_as_numpy_s_do(array):
    sets = {name: box(array([0.25])) for name in ("disturbance", "noise", "initial_set", "inputs")}
    plant = zj.Plant(array([[-0.5]]), array([[1.0]]), array([[1.0]]), **sets)
    modes = [
        zj.Mode("healthy"),
        zj.Mode("weak", actuator_gain=zj.Interval(array([0.5]), array(0.125))),
    ]
    study = zj.Study(*zj.discretise(plant, modes, array(0.5)), grid={"unused": array([1.0])})
    log = {"inputs": array(np.zeros(5)), "outputs": array(np.zeros(5))}
    method = zj.Method(zj.Predictor(zj.FixedGain(array([[0.5]]))))
    assert zj.diagnose(study, **log, method=method).consistent == ["healthy", "weak"]
    assert study.scenarios[0].problem.models.A.center.dtype == float


def test_a_tuned_design_watches_a_log_with_each_mode_s_own_gain():
    design = {
        "kind": "zonojax tuned design",
        "format": 1,
        "modes": ["healthy", "weak"],
        "steps": 10,
    }
    design |= {"sizes": {"states": 1, "inputs": 1, "outputs": 1}, "inputs": [[9]], "window": 0}
    Path("design.json").write_text(
        json.dumps(design | {"gains": [[[0.2]], [[0.5]]], "directions": None})
    )
    log = tank_log(np.full(80, 3.0), np.where(np.arange(80) < 50, 1, 0.7))
    found = zj.diagnose(zj.Study(TANK, WEAK), log, method="tuned:design.json")
    assert (found.alarm_row, found.consistent) == (51, ["weak"])
    # Under the gain 0.2 the steady threshold is 0.01 + (0.002 + 0.2 · 0.01) / 0.3.
    assert (found.band.upper - found.band.lower)[49] / 2 == pytest.approx(
        0.01 + 0.004 / 0.3, rel=1e-3
    )


def test_equal_modes_get_a_warning():
    with pytest.warns(UserWarning, match="'healthy' and 'copy' are the same"):
        zj.Problem.of(TANK, [*WEAK, zj.Mode("copy", actuator_gain=1)])
