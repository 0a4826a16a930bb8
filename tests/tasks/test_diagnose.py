import dataclasses
import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pandas
import pytest
from helpers import ROOT, SAMPLES, box, command

import zonojax as zj
from zonojax.command.files.bundled import BUNDLED

TCLAB = SAMPLES / "tclab.toml"
LOGS = Path(os.environ.get("ZONOJAX_TCLAB_LOGS", ROOT.parent / "shared" / "data" / "tclab"))
needs_logs = pytest.mark.skipif(
    not LOGS.is_dir(), reason="needs the TCLab logs: see docs/contributing.md"
)
MOTOR = zj.load_study("motor")
LOG = pandas.read_csv(BUNDLED / "motor.csv", comment="#")
INPUTS, OUTPUTS = LOG[["voltage"]].to_numpy(), LOG[["current", "speed"]].to_numpy()


@needs_logs
@pytest.mark.parametrize("name", ["step", "sine-5min", "sine-2min"])
def test_real_logs_of_a_heater(name, capsys):
    log = pandas.read_csv(LOGS / f"{name}.csv")

    def with_command_scaled(factor, start=0):
        log.assign(Q1=log.Q1 * np.where(log.index >= start, factor, 1)).to_csv(
            "log.csv", index=False
        )
        verdict = json.loads(command(capsys, "diagnose", TCLAB, "log.csv", "--json")[1])
        assert verdict["rows"] == 901
        return verdict["alarm_row"], verdict["consistent"]

    assert with_command_scaled(1) == (None, ["healthy"])
    for start in (0, 450):
        row, consistent = with_command_scaled(2, start)
        assert start < row <= start + 60
        assert consistent == ["weak-heater"]
    row, consistent = with_command_scaled(0.5)
    assert row is not None
    assert consistent == []


def test_the_bundled_example_from_the_command_line(capsys):
    assert command(capsys, "init")[0] == 0
    code, out, _ = command(capsys, "diagnose", "study.toml", "study-log.csv")
    assert code == 0
    assert "Alarm at row 24" in out
    assert "Only one mode remains: rubbing-bearing" in out
    assert Path("results/study-log-diagnosis.png").exists()
    assert command(capsys, "init")[0] == 2


def test_arrays_frames_and_single_samples_agree():
    by_frame = zj.diagnose(MOTOR, LOG)
    by_arrays = zj.diagnose(MOTOR, inputs=INPUTS, outputs=OUTPUTS)
    monitor = zj.Monitor(MOTOR.plant_at(0), MOTOR.modes_at(0))
    verdict = [monitor.update(y, u) for y, u in zip(OUTPUTS, INPUTS)][-1]
    assert 240 < by_frame.alarm_row == by_arrays.alarm_row == verdict.alarm_row < 250
    assert by_frame.consistent == list(verdict.consistent) == ["rubbing-bearing"]
    assert by_frame.margin == pytest.approx(verdict.margin)
    assert by_frame.alarm_time == LOG.time[by_frame.alarm_row]
    healthy = slice(by_frame.alarm_row - 2)
    assert np.all(
        (by_frame.band.lower[healthy] <= OUTPUTS[healthy])
        & (OUTPUTS[healthy] <= by_frame.band.upper[healthy])
    )


def test_a_live_loop_proposes_inputs_and_isolates_a_late_fault():
    plant, random = MOTOR.plant_at(0), np.random.default_rng(0)
    monitor, x = zj.Monitor(plant, MOTOR.modes_at(0)), np.zeros(2)
    for step in range(40):
        verdict = monitor.update(x + plant.operating_output + 0.04 * random.choice([-1, 1], 2))
        assert verdict.input[0] in (9, 15)
        x = plant.A.center @ x + plant.B.center @ ((0.85 if step >= 20 else 1) * verdict.input - 12)
    assert 20 < verdict.alarm_row < 25
    assert verdict.consistent == ("weak-drive",)


def test_a_missing_measurement_is_no_zero():
    outputs = OUTPUTS[:240].copy()
    outputs[0, 0] = outputs[50:70] = outputs[::3, 1] = np.nan
    diagnosis = zj.diagnose(MOTOR, inputs=INPUTS[:240], outputs=outputs)
    assert (diagnosis.alarm_row, diagnosis.consistent) == (None, ["healthy"])
    assert diagnosis.to_dict()["missing_measurements"] == np.isnan(outputs).sum()


def test_a_first_row_that_no_mode_explains():
    diagnosis = zj.diagnose(MOTOR, inputs=INPUTS[:9], outputs=OUTPUTS[:9] + 50)
    assert (diagnosis.alarm_row, diagnosis.consistent) == (0, [])
    assert "No mode explains" in str(diagnosis)


def test_calibration_finds_the_least_bounds_that_explain_a_log(capsys):
    LOG[:240].to_csv("healthy.csv", index=False)
    code, out, _ = command(capsys, "calibrate", "motor", "healthy.csv", "--margin", 0)
    lines = tomllib.loads(out)
    assert code == 0
    assert "estimate" in out
    assert np.all(np.array(lines["noise"]["radius"]) < 1.2 * np.array([0.05, 0.4]))
    text = [
        line
        for line in (BUNDLED / "motor.toml").read_text("utf-8").splitlines()
        if line.split(" ")[0] not in lines
    ]
    Path("calibrated.toml").write_text(
        "\n".join(text).replace("[plant]\n", f"[plant]\n{out}"), "utf-8"
    )
    assert zj.diagnose("calibrated.toml", "healthy.csv").alarm_row is None


def test_calibration_of_a_constant_is_half_its_range():
    plant = zj.Plant(1, 1, 1, E=0, disturbance=box([1]), noise=box([1]), initial_set=box([10]))
    study = zj.Study(dataclasses.replace(plant, E=1e-9))
    calibration = zj.calibrate(study, inputs=np.zeros(4), outputs=[3, 3.4, np.nan, 3.1], margin=0.5)
    assert calibration.noise.radius == pytest.approx([0.3], rel=0.01)
