"""Delays, rounding and missing samples in logs, against a simulator of their own.

ZONOJAX_RANDOM_PLANTS sets the number of plants of each kind.
"""

import dataclasses
import os

import numpy as np
import pytest
from helpers import assert_sound, box
from random_studies import study_of
from simulator import MODES, Kind, RandomPlant

import zonojax as zj
from zonojax.logs.monitoring.rounding import allowing_for
from zonojax.logs.reading.slow_sensors import fresh_readings

COUNT = int(os.environ.get("ZONOJAX_RANDOM_PLANTS", 5))
EVERY_SIGNAL = "delays rounded slow lossy rest units"
QUICK = Kind(2, 2, 2, f"{EVERY_SIGNAL} intervals scheduling feedthrough gaps")
LONG = [
    Kind(2, 1, 2, "delays continuous rest units jitter"),
    Kind(2, 2, 2, f"{EVERY_SIGNAL} continuous feedthrough profile"),
    Kind(2, 2, 1, "delays steady rest units"),
    Kind(2, 1, 2, f"{EVERY_SIGNAL} equations"),
]
KINDS = [QUICK, *(pytest.param(kind, marks=pytest.mark.slow) for kind in LONG)]
pytestmark = pytest.mark.filterwarnings("ignore:mode 'matrices' has its own")


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.features)
def test_the_true_mode_stays_in_a_log(kind):
    found_faults = 0
    # Each plant's equations are a program of their own.
    seeds = range(1, 1 + (COUNT // 5 if kind.has("equations") else COUNT))
    for seed in seeds:
        true, mode = RandomPlant(kind, seed), MODES[seed % len(MODES)]
        log, first_faulty = true.simulate(mode)
        method = "window" if kind.has("steady") else "two-speed"
        found = zj.diagnose(study_of(true), log, method=method)
        assert mode in [*found.consistent, *found.unseen], seed
        if found.alarm_row is not None:
            assert mode != "healthy" and found.alarm_row >= first_faulty, seed
            found_faults += 1
    assert found_faults >= 0.4 * len(seeds)


@pytest.mark.slow
def test_the_true_mode_stays_in_a_study():
    kind = LONG[1]
    for seed in range(COUNT):
        true = RandomPlant(kind, seed)
        inputs = (true.u0 + true.random.normal(size=(20, kind.inputs))) * true.u_unit
        study = study_of(true, inputs=inputs, steps=20, onset=[0, 8], max_generators=60)
        assert_sound(zj.run(study, methods=["kalman"], sampling="vertex", trials=16))


def first_order(**signals):
    sets = {"disturbance": 0.001, "noise": 0.001, "initial_set": 0.001}
    return zj.Plant(0.8, 0.2, 1, **sets | signals)


def lagging(inputs, delay=0):
    outputs = [0.0]
    for u in np.r_[np.zeros(delay), inputs][: len(inputs) - 1]:
        outputs.append(0.8 * outputs[-1] + 0.2 * u)
    return np.array(outputs)


def test_a_log_that_repeats_a_slow_reading_keeps_only_the_new_ones():
    held = np.array([[5, 1], [7, 1], [7, 2], [7, 2], [7, 3], [7, 3], [7, 3], [8, 3.0]])
    fresh = fresh_readings(held, (3, 3))
    assert np.flatnonzero(~np.isnan(fresh[:, 0])).tolist() == [1, 4, 7]
    assert np.flatnonzero(~np.isnan(fresh[:, 1])).tolist() == [2, 4]


@pytest.mark.slow
def test_held_readings_raise_no_alarm_in_a_log_and_a_monitor_refuses_them():
    inputs = np.sin(np.arange(60))
    held = lagging(inputs)[::3].repeat(3)
    assert zj.diagnose(zj.Study(first_order()), inputs=inputs, outputs=held).alarm_row
    plant = first_order(read_every=3)
    assert zj.diagnose(zj.Study(plant), inputs=inputs, outputs=held).alarm_row is None
    monitor = zj.Monitor(plant)
    monitor.update(0.0, 0.0)
    with pytest.raises(zj.InputError, match="Give NaN or None between"):
        monitor.update(0.0, 0.0)


def test_calibration_counts_neither_a_delay_nor_the_rounding_as_noise():
    inputs = np.random.default_rng(0).normal(size=80)
    log = {"u1": inputs, "y1": np.round(lagging(inputs, 2) / 0.07) * 0.07}

    def total(**signals):
        found = zj.calibrate(zj.Study(first_order(**signals)), log)
        return found.noise.radius[0] + found.disturbance.radius[0]

    delay = {"input_delay": 2, "earlier_inputs": 0}
    assert total(**delay, resolution=0.07) < 1e-4 < 0.02 < total(**delay) < 0.1 < total()


def test_a_declared_resolution_is_not_added_again_for_a_logs_last_digit():
    plant = first_order(disturbance=box([0.1]), means=zj.Means([1], [[0.1]], [[0.0]]))
    rounding = np.array([0.05, 0])
    declared = allowing_for(dataclasses.replace(plant, resolution=0.06), rounding)
    assert allowing_for(plant, rounding).disturbance.radius == pytest.approx([0.15])
    assert declared.disturbance.radius == pytest.approx([0.12])
    assert declared.means.radius == pytest.approx(0.15)
