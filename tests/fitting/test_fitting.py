import dataclasses
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.signal
from helpers import ROOT, command

import zonojax as zj
from zonojax.logs.reading.log import Samples
from zonojax.logs.reading.prediction import Box, Prediction
from zonojax.maths.relations.means import moving_means


def heater(rows=1200, seed=0, power=1.0, noise="normal"):
    """Second order with a dead time of 4 steps, about 21 degrees. Its power changes half way."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(20, 90, rows), 15)[:rows]
    e = 0.05 * getattr(random, noise)(size=rows)
    applied = u * np.where(np.arange(rows) < rows // 2, 1, power)
    y = scipy.signal.lfilter([1], [1, -1.2, 0.35], np.r_[np.zeros(5), 0.05 * applied[:-5]] + e)
    return pandas.DataFrame({"t": 2.0 * np.arange(rows), "power": u, "temperature": 21 + y})[50:]


COLUMNS = {"inputs": "power", "outputs": "temperature", "time": "t"}


def test_two_commands_lead_from_logs_to_a_named_fault(capsys):
    heater(seed=1).drop(index=[300, 700, 701]).to_csv("a.csv", index=False)
    heater(seed=2).to_csv("b.csv", index=False)
    words = "fit", "a.csv", "b.csv", "--inputs", "power", "--outputs", "temperature", "--time", "t"
    code, out, _ = command(capsys, *words, "--out", "heater.toml")
    assert code == 0 and Path("heater-fit.png").exists()
    assert "order 2, with a dead time of 4 steps from power" in out and "false alarm" in out
    assert "Warning" not in out
    assert command(capsys, *words, "--out", "heater.toml")[0] == 2

    healthy = zj.diagnose("heater.toml", heater(seed=3))
    assert healthy.events == [] and healthy.consistent == ["healthy"]
    assert "power-weak" in healthy.unseen
    diagnosis = zj.diagnose("heater.toml", heater(seed=3, power=0.5))
    (fault,) = diagnosis.events
    assert diagnosis.consistent == ["power-weak"] and 550 < fault.row < 560
    (first, last), (found,) = fault.sizes["power-weak"]
    assert first <= 550 <= last and 0.45 < found.lower <= 0.5 <= found.upper < 0.55
    assert "power gives" in str(diagnosis)

    assert command(capsys, "analyze", "heater.toml")[0] == 0
    counts = zj.run("heater.toml", trials=5, sampling="vertex").counts
    assert counts["wrong"].sum() == counts["failed"].sum() == 0


def test_means_find_what_the_bounds_on_each_step_miss():
    fitted, log = zj.fit(heater(seed=1), **COLUMNS), heater(seed=4, power=0.97)
    assert "fault" in [event.kind for event in zj.diagnose(fitted.study, log).events]
    plain = fitted.study.replace(plant=dataclasses.replace(fitted.plant, means=None))
    assert "fault" not in [event.kind for event in zj.diagnose(plain, log).events]


@pytest.mark.parametrize("noise", ["normal", "laplace"])
def test_the_printed_rate_of_false_alarms_is_not_exceeded(noise):
    alarms, allowed, rows = 0, 0, 4000
    for seed in range(10):
        fitted = zj.fit(heater(450, seed, noise=noise), **COLUMNS)
        plant, log = fitted.plant, heater(rows, 100 + seed, noise=noise)
        samples = Samples(log[["temperature"]].values, log[["power"]].values)
        start = Box(plant.initial_set.center, plant.initial_set.radius)
        errors = Prediction(zj.Model.of(plant), samples, start, plant.means.gain).errors[50:]
        passed = np.abs(moving_means(errors, plant.means.lengths)) > plant.means.radius[:, None]
        alarms += (np.diff(np.flatnonzero(passed.any(axis=(0, 2))), prepend=-99) > 32).sum()
        allowed += rows * fitted.false_alarms.light_tails
    assert alarms <= allowed < 60


def test_outliers_are_set_aside_by_row_in_a_fit_and_in_a_calibration():
    logs = [heater(400, 1), heater(400, 2)]
    clean = zj.fit(logs, **COLUMNS)
    logs[1].loc[250, "temperature"] += 5
    assert any("outliers" in warning for warning in zj.fit(logs, **COLUMNS).warnings)
    mended = zj.fit(logs, outliers=1, **COLUMNS)
    assert "outliers: row 200 of log 2" in str(mended)
    assert mended.plant.means.radius[0] < 1.5 * clean.plant.means.radius[0]
    spoilt, aside = (zj.calibrate(clean.study, logs, outliers=count) for count in (0, 1))
    assert "of log 2" in spoilt.setters and aside.outliers == "row 200 of log 2"
    assert aside.means.radius[0] < spoilt.means.radius[0] / 5
    assert aside.noise.radius < spoilt.noise.radius / 5 and "means = {" in str(aside)


def test_several_outputs_and_no_input():
    random = np.random.default_rng(0)
    a = scipy.signal.lfilter([1], [1, -0.8], random.normal(size=600))
    log = {"a": 1e4 + a, "b": 1e-6 * (np.roll(a, 1) + 0.1 * random.normal(size=600))}
    fitted = zj.fit(pandas.DataFrame(log)[1:], outputs=["a", "b"])
    assert fitted.study.plant_at(0).sizes == (2, 0, 2)
    assert fitted.explained["one_step"][1] > 0.99


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log[:20], "at least 40"),
        (lambda log: log.assign(temperature=1.0), "never changes"),
        (lambda log: log.drop(columns="power"), "power"),
    ],
)
def test_useless_logs_are_refused(change, words):
    with pytest.raises(zj.InputError, match=words):
        zj.fit(change(heater()), **COLUMNS, out="study.toml")
    assert not Path("study.toml").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log[:100], "are few"),
        (lambda log: log.assign(power=50.0), "never changes"),
        (lambda log: log.assign(power=heater(seed=9).power), "explain little"),
        (lambda log: log.assign(power=np.roll(log.power, 5)), "own row"),
    ],
)
def test_poor_logs_are_named(change, words):
    assert words in " ".join(zj.fit(change(heater()), **COLUMNS).warnings)


DATA = ROOT.parent / "shared" / "data"


@pytest.mark.skipif(not (DATA / "damadics").is_dir(), reason="needs the DAMADICS valve's log")
def test_a_real_valve_has_outliers_and_no_fault_until_its_sensor_slips():
    log = pandas.read_csv(DATA / "damadics" / "one-hour.csv")
    study = zj.fit(log[:1800], inputs="CV", outputs=["X", "F"], time="time").study
    assert {event.kind for event in zj.diagnose(study, log[1800:]).events} <= {"outlier"}
    log.loc[3000:, "X"] *= 0.9
    fault = zj.diagnose(study, log[1800:]).events[-1]
    assert fault.kind == "fault" and 1200 <= fault.row < 1260 and "X-reads-low" in fault.consistent
