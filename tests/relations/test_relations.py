"""Relations find everyday faults, name the sensor, and never drop the one that is wrong."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.signal
from helpers import ROOT, SAMPLES, command
from hypothesis import given
from hypothesis import strategies as st

import zonojax as zj

MIXING = np.random.default_rng(0).normal(size=(4, 14))
NAMES = [f"s{index}" for index in range(14)]
TEP = ROOT.parent / "shared" / "data" / "tep"


def works(seed, rows=600):
    random = np.random.default_rng(seed)
    causes = scipy.signal.lfilter([1], [1, -0.6], random.normal(size=(rows, 4)), axis=0)
    return pandas.DataFrame(50 + causes @ MIXING + random.normal(0, 0.2, (rows, 14)), columns=NAMES)


@pytest.fixture(scope="module")
def study():
    return zj.fit(works(1, 1500), inputs="s13").study


def faults(study, log):
    return [event for event in zj.diagnose(study, log).events if event.kind == "fault"]


@given(
    st.integers(2, 10**6),
    st.sampled_from(NAMES),
    st.sampled_from(["bias", "drift", "noise", "dead"]),
    st.floats(0.3, 30),
    st.sampled_from([0, 0.02, 0.3]),
    st.sampled_from([0, 1, 9]),
)
def test_the_faulty_sensor_stays_a_suspect(study, seed, name, kind, size, lost, digits):
    log, random = works(seed, 300), np.random.default_rng(seed)
    assert zj.diagnose(study, log).alarm_row is None
    added = {
        "bias": size,
        "drift": size * np.arange(150) / 50,
        "noise": size * random.normal(size=150),
        "dead": -log[name][150:],
    }
    log.loc[150:, name] += added[kind]
    for event in faults(study, log.mask(random.random(log.shape) < lost).round(digits)):
        assert event.row >= 150 and name in event.suspects


def test_a_fault_is_named_and_its_end_is_not_held_up_by_long_means(study):
    log = works(2)
    log.loc[200:299, "s3"] += 30
    log.loc[500, "s5"] += 30
    diagnosis = zj.diagnose(study, log)
    fault, recovery, outlier = diagnosis.events
    assert (fault.row, fault.signals[0], fault.suspects) == (200, "s3", ("s3",))
    assert recovery.kind == "recovery" and 300 <= recovery.row <= 302
    assert (outlier.kind, outlier.outliers) == ("outlier", (500,))
    assert len(tuple(fault)) == 7


def test_two_wrong_sensors_leave_no_suspect(study):
    log = works(2)
    log.loc[200:, ["s3", "s8"]] += 30
    assert faults(study, log)[0].suspects == ()
    assert "the plant itself has changed" in str(zj.diagnose(study, log))


def test_inputs_that_leave_their_range_are_told_first(study):
    log = works(2)
    log.loc[200:, "s13"] += 40
    diagnosis = zj.diagnose(study, log)
    assert str(diagnosis).startswith("The inputs leave the range that was fitted: s13.")
    assert diagnosis.to_dict()["inputs_outside"] == ["s13"]


def test_a_frozen_sensor_is_the_only_suspect(study):
    log = works(2)
    log.loc[200:, "s0"] = 50.0
    assert faults(study, log)[0].suspects == ("s0",)


def test_what_goes_unwatched_is_in_the_first_line(study):
    log = works(2)
    log.loc[300:, "s2"] = np.nan
    assert "s2 has no value in rows 300 to 599" in str(zj.diagnose(study, log)).splitlines()[0]
    holes = works(2).mask(np.random.default_rng(0).random(log.shape) < 0.3)
    assert "WEAKLY WATCHED" in str(zj.diagnose(study, holes)).splitlines()[0]


def test_a_log_may_start_on_either_side_of_an_angle_s_wrap():
    log = works(1).assign(s0=lambda log: 5 * (log.s0 - 50) % 360)
    study = zj.fit(log).study
    for first in (log.s0 < 180).argmax(), (log.s0 > 180).argmax():
        assert zj.diagnose(study, log[first:]).alarm_row is None


def test_a_column_that_is_left_out_is_warned_of():
    assert "none: s2" in zj.fit(works(1).assign(s2="Bad")).warnings[0]


def test_the_commands_take_constants_switches_gaps_and_any_name(capsys):
    for name, log in ("week.csv.gz", works(1)), ("night.csv.gz", works(2)):
        log = log.assign(
            time=range(600), spare=0, fan=np.where(log.s1 > 50, "on", "off"), note="ok"
        )
        log.loc[400:, "s2"] += 30 * (name == "night.csv.gz")
        log.drop(range(100, 110)).rename(columns={"s2": 'a "b"\x7f'}).to_csv(name, index=False)
    status, out, _ = command(capsys, "fit", "week.csv.gz", "--time", "time", "--out", "s.toml")
    assert status == 0 and "each of 16 signals" in out and "fault: spare" in out
    _, out, _ = command(capsys, "diagnose", "s.toml", "night.csv.gz", "--json", "--figure", "f.png")
    (event,) = json.loads(out)["events"]
    assert (event["row"], event["time"], event["suspects"]) == (390, 400, ['a "b"\x7f'])
    assert Path("f.png").stat().st_size
    status, _, error = command(capsys, "run", "s.toml")
    assert status == 2 and "relations and no model" in error


def test_a_large_fit_still_gives_a_model_to_a_program_that_asks():
    fit = zj.fit(works(1, 200)[NAMES[:7]])
    assert (
        not fit.has_model and fit.study.plant_at(0).sizes[2] == len(fit.explained["one_step"]) == 7
    )


def test_a_stored_study_with_relations():
    log = works(2)[NAMES[:7]]
    log.loc[200:, "s3"] += 30
    assert [(e.row, e.suspects) for e in faults(SAMPLES / "relations.toml", log)] == [
        (200, ("s3",))
    ]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("level = [", "level = [1, "),
        ("'''\n1", "'''\n-1"),
        ("inputs = 0", "inputs = 9"),
        ("format = 1", "steps = 3"),
    ],
)
def test_damaged_relations_get_an_error(old, new):
    Path("s.toml").write_text(
        (SAMPLES / "relations.toml").read_text("utf-8").replace(old, new), "utf-8"
    )
    with pytest.raises(zj.InputError, match=r"s\.toml"):
        zj.load_study("s.toml")


def small_plant(kind, random, late):
    """A log with a fault in the rows that are `late`."""
    slow = 50 + scipy.signal.lfilter([1], [1, -0.8], random.normal(size=1000))
    noise, valve = random.normal(0, 0.01, (2, 1000)), np.repeat(random.uniform(20, 90, 50), 20)
    return pandas.DataFrame(
        {
            "parts": {"a": slow + noise[0], "b": slow + noise[1] + 0.2 * late},
            "freezes": {"a": np.where(late, slow[399], slow)},
            "grows noisy": {"a": 50 + 50 * noise[0] * (1 + 0.5 * late)},
            "acts at once": {"u": valve, "a": 2 * valve * (1 - 0.2 * late) + 20 * noise[0]},
        }[kind]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "delay"), [("parts", 5), ("freezes", 100), ("grows noisy", 200), ("acts at once", 5)]
)
def test_a_small_plant_s_everyday_faults(kind, delay):
    random, rows = np.random.default_rng(0), np.arange(1000)
    healthy = small_plant(kind, random, rows < 0)
    fit = zj.fit(healthy, inputs=list(healthy.filter(["u"])))
    assert fit.has_model and not faults(fit.study, small_plant(kind, random, rows < 0))
    assert 400 <= faults(fit.study, small_plant(kind, random, rows >= 400))[0].row <= 400 + delay


@pytest.mark.skipif(not TEP.is_dir(), reason="needs the Tennessee Eastman runs")
def test_tennessee_eastman():
    study = zj.fit(np.loadtxt(TEP / "d00.dat.gz").T).study
    assert not faults(study, TEP / "d00_te.dat.gz")
    (event, *_) = faults(study, TEP / "d11_te.dat.gz")
    assert 160 <= event.row < 170 and event.signals[0] in ("column 51", "column 9")


@pytest.mark.parametrize("lost", [[700], range(500, 700), range(0, 1500, 50)])
def test_gaps_in_a_healthy_log_do_not_blind_its_sensor(lost):
    healthy, log = works(1, 1500), works(2)
    healthy.loc[list(lost), "s3"] = np.nan
    fitted = zj.fit(healthy)
    assert not faults(fitted.study, log) and not fitted.warnings
    log.loc[300:, "s3"] += 0.6
    assert faults(fitted.study, log)[0].signals[0] == "s3"


def test_a_signal_that_is_seldom_read_is_filled_in_with_a_warning():
    healthy = works(1, 1500)
    healthy.loc[healthy.index % 3 > 0, "s3"] = np.nan
    assert "those of s3 are filled in" in zj.fit(healthy).warnings[0]
