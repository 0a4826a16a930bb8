import json
from pathlib import Path

import numpy as np
import pytest
from helpers import box, command

import zonojax as zj
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.relations.means import moving_means

PLANT = zj.Plant(0.9, 0.1, 1, initial_set=1, disturbance=0.002, noise=0.01)
MODES = [
    zj.Mode("healthy"),
    zj.Mode("weak", actuator_gain=zj.Interval([0.5], [0.3])),
    zj.Mode("offset", fault=zj.Signal(box([0.4], [0.5]), F=[[1]])),
    zj.Mode("low", sensor_gain=zj.Interval([0.45], [0.45])),
]
STUDY = zj.Study(PLANT, MODES)


def simulate(rows=400, fault=range(0), gain=1, offset=0, sensor=1, seed=0):
    """Worst-case noise, in runs of one sign."""
    random, x, outputs = np.random.default_rng(seed), 0, []
    inputs = 1 + 0.3 * np.sin(np.arange(rows) / 9)
    signs = np.repeat(random.choice([-1, 1], (rows, 2)), 1 + seed % 3 * 10, axis=0)
    for row, (u, (w, v)) in enumerate(zip(inputs, signs)):
        g, f, s = (gain, offset, sensor) if row in fault else (1, 0, 1)
        outputs.append(s * x + f + 0.01 * v)
        x = 0.9 * x + 0.1 * g * u + 0.002 * w
    return {"inputs": inputs, "outputs": np.array(outputs)}


def test_an_outlier_a_fault_and_a_recovery_from_a_file(capsys):
    log = simulate(fault=range(200, 300), gain=0.5)
    log["outputs"][50] = 0
    Path("study.toml").write_text(
        "[plant]\nA = 0.9\nB = 0.1\nC = 1\ninitial_set = {radius = 1}\n"
        "disturbance = {radius = 0.002}\nnoise = {radius = 0.01}\n"
        '[[modes]]\nname = "healthy"\n[[modes]]\nname = "weak"\nactuator_gain = [0.5]\n'
        '[log]\ntime = "t"\n'
    )
    table = np.delete(np.c_[np.arange(400), log["inputs"], log["outputs"]], [100, 101], axis=0)
    np.savetxt("log.csv", table, delimiter=",", header="t,u1,y1", comments="")
    found = json.loads(command(capsys, "diagnose", "study.toml", "log.csv", "--json")[1])
    outlier, fault, recovery = found["events"]
    assert (found["alarm_row"], found["consistent"]) == (50, [])
    assert (outlier["row"], outlier["kind"], outlier["outliers"]) == (50, "outlier", [50])
    assert (fault["kind"], fault["consistent"]) == ("fault", ["weak"])
    assert 198 < fault["row"] < 202 and fault["time"] == fault["row"] + 2
    assert recovery["kind"] == "recovery" and 295 < recovery["row"] <= 298
    assert "an outlier" in command(capsys, "diagnose", "study.toml", "log.csv")[1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("mode", "change"),
    [
        ("weak", {"gain": 0.6}),
        ("offset", {"offset": 0.2}),
        ("low", {"sensor": 0.7}),
        ("low", {"sensor": 0}),
    ],
)
def test_a_fault_keeps_its_mode_its_onset_and_its_size(mode, change, seed):
    log = simulate(fault=range(120, 400 if seed % 2 else 220), seed=seed, **change)
    log["outputs"][np.random.default_rng(seed).integers(400, size=15)] = np.nan
    fault, *later = zj.diagnose(STUDY, **log).events
    assert fault.kind == "fault" and mode in fault.consistent
    assert [event.kind for event in later] == ["recovery"] * (1 - seed % 2)
    (first, last), ((_, _, lower, upper),) = fault.sizes[mode]
    (true,) = change.values()
    assert first <= 120 <= last
    assert true - 0.15 < lower <= true <= upper < true + 0.15


def test_the_live_monitor_tells_the_same_events():
    log = simulate(fault=range(150, 250), gain=0.5)
    log["outputs"][[40, 48]] += 0.3
    monitor = zj.Monitor(PLANT, MODES)
    verdicts = [monitor.update(y, u) for u, y in zip(*log.values())]
    assert list(verdicts[-1].events) == zj.diagnose(STUDY, **log).events
    assert [event.kind for event in verdicts[-1].events] == ["outlier", "fault", "recovery"]
    assert verdicts[-1].events[0].outliers == (40, 48)
    assert verdicts[39].events == () and not verdicts[40].events[0].settled


def test_a_sampled_plant_s_fault_may_begin_within_a_step():
    plant = zj.Plant(-1, 1, 1, initial_set=1, disturbance=1e-4, noise=1e-4)
    weak = zj.Mode("weak", actuator_gain=zj.Interval([0.5], [0.4]), steady=True)
    study = zj.Study(*zj.discretise(plant, [MODES[0], weak], 0.5))
    times = 0.5 * np.arange(60)
    outputs = 0.3 + 0.7 * np.exp(-np.maximum(times - 10.2, 0))
    (fault,) = zj.diagnose(study, inputs=np.ones(60), outputs=outputs).events
    (found,) = fault.sizes["weak"].ranges
    assert 0.29 < found.lower <= 0.3 <= found.upper < 0.31


@pytest.mark.parametrize("seed", range(20))
def test_errors_within_their_means_stay_within_the_room_whatever_is_missing(seed):
    random, lengths = np.random.default_rng(seed), (1, 3, 8)
    A, B, C, K = (random.normal(size=shape) for shape in [(3, 3), (3, 1), (2, 3), (3, 2)])
    A, K = 0.8 * A / np.linalg.norm(A, 2), 0.2 * K / np.linalg.norm(K, 2) / np.linalg.norm(C, 2)
    errors, inputs = random.choice([-1.0, 1], (80, 2)), random.normal(size=(80, 1))
    errors = np.diff(errors, axis=0, prepend=0)
    means = zj.Means(lengths, np.abs(moving_means(errors, lengths)).max(axis=1), K)
    plant = zj.Plant(A, B, C, initial_set=1, disturbance=9, noise=9, means=means)
    x, outputs = random.choice([-1, 1], 3), []
    for u, e in zip(inputs, errors):
        outputs.append(np.where(random.random(2) < 0.1 * (seed % 4), np.nan, C @ x + e))
        x = A @ x + B @ u + K @ e
    samples, start = Samples(np.array(outputs), inputs), Box(np.zeros(3), np.ones(3))
    prediction = Prediction(zj.Model.of(plant), samples, start, K)
    used = (
        np.abs(moving_means(prediction.errors, lengths)) / prediction.room(lengths, plant.means)[0]
    )
    assert 0.7 < used.max() <= 1


@pytest.mark.parametrize(
    ("means", "words"),
    [
        (([2, 4], [1, 1], 0), "ascend from 1"),
        (([1, 999], [1, 1], 0), "too many"),
        (([1, 4], [1], 0), "radius"),
        (([1], [-1], 0), "negative"),
    ],
)
def test_bad_means_are_refused(means, words):
    with pytest.raises(zj.InputError, match=words):
        zj.Plant(0.9, 0.1, 1, initial_set=1, disturbance=1, noise=1, means=zj.Means(*means))


def test_a_step_that_missing_rows_could_hide_is_still_a_fault():
    study = zj.Study(zj.Plant(1, None, 1, initial_set=1, disturbance=0.1, noise=1e-3))
    step, spike = (0.28 * (rows >= 0) for rows in (np.arange(100) - 50, -abs(np.arange(100) - 50)))
    kinds = [zj.diagnose(study, outputs=y).events[0].kind for y in (step, spike)]
    assert kinds == ["fault", "outlier"]


@pytest.mark.parametrize("outlier", [0, 15, 16, 17, 31, 32])
def test_the_length_of_a_stride_changes_nothing(outlier, monkeypatch):
    log = simulate(fault=range(120, 220), gain=0.6)
    log["outputs"][outlier] += 5
    whole = zj.diagnose(STUDY, **log)
    monkeypatch.setattr("zonojax.logs.monitoring.bank_runner._STRIDE_WORK", 0)
    cut = zj.diagnose(STUDY, **log)
    assert whole.alarm_row == outlier and cut.to_dict() == whole.to_dict()
    np.testing.assert_array_equal(np.column_stack(cut.band), np.column_stack(whole.band))
