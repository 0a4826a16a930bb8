"""Loggers' own habits: long headers, restarts, counters, failed readings and several machines."""

import dataclasses
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest

import zonojax as zj
from zonojax.logs.reading.choosing import other_signals
from zonojax.logs.reading.layout import LogLayout

VALUES = np.random.default_rng(0).normal(20, 1, (40, 2)).round(2)
ROWS = [f"{time},{a},{b}" for time, (a, b) in enumerate(VALUES)]
FRAME = pandas.DataFrame({"time": range(40), "y1": VALUES[:, 0], "y2": VALUES[:, 1]})
HEADERS = {
    "names": ["time,y1,y2"],
    "units": ["time,y1,y2", "s,°C,1/min"],
    "campbell": ['"TOA5","site","{run}"', '"time","y1","y2"', '"TS","C",""', '"","Avg","Smp"'],
    "many lines": ["Run {run}", "", "Started on {day}", "time,y1,y2", "s,,", ",a,b", "-,x,y"],
    "groups": ["clock,tank,tank", "time,y1,y2"],
}


def read(log, time="time", healthy=False, **table):
    layout = LogLayout.of_sizes(table | ({"time": time} if time else {}), 0, 2)
    return dataclasses.replace(layout, healthy=healthy).read(log, False)


def header(form, run=1):
    return [line.format(run=run, day=("Sunday", "Monday")[run % 2]) for line in HEADERS[form]]


def saved(lines, suffix=".csv"):
    path = Path(f"log{suffix}")
    if suffix == ".csv":
        path.write_text("\n".join(lines) + "\n", "utf-8")
        return path
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line.replace('"', "").split(","))
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("form", HEADERS)
def test_a_header_of_any_length_may_come_again_and_at_the_end(form, suffix):
    lines = [*header(form), *ROWS[:15], *header(form, 2), *ROWS[15:], *header(form, 3), ",CPU,GPU"]
    path = saved(lines, suffix)
    assert other_signals(path, [], pytest.fail) == ["y1", "y2"]
    for time in "time", None:
        log = read(path, time)
        np.testing.assert_array_equal(log.outputs, VALUES)
        assert f"again on line {len(header(form)) + 16}" in " ".join(log.remarks)


def test_files_that_were_joined_keep_their_gap():
    path = saved(["\ufefftime,y1,y2", *ROWS[:15], "\ufefftime,y1,y2", *ROWS[20:]])
    assert read(path).grid.skipped == read(path, 1, outputs=[2, 3]).grid.skipped == 5


def test_a_repeated_header_that_pandas_has_read_as_a_row():
    frame = pandas.read_csv(saved([*header("units"), *ROWS[:15], *header("units"), *ROWS[15:]]))
    np.testing.assert_array_equal(read(frame).outputs, VALUES)


@pytest.mark.parametrize(
    "again", [["time,y2,y1"], ["time,y1,y2,y3"], ["time,y1,y2", "s,°F,1/min"]], ids=str
)
def test_a_header_that_comes_back_changed_is_refused(again):
    with pytest.raises(zj.InputError, match="other columns or units, split the log"):
        read(saved([*header("units"), *ROWS[:15], *again, *ROWS[15:]]))


def test_bad_values_at_the_start_are_no_header():
    with pytest.raises(zj.InputError, match="y1 is 'Bad'"):
        read(saved(["y1,y2", *["Bad,Bad"] * 3, "1,2"]), None)


COUNT = np.arange(40)


@pytest.mark.parametrize(
    ("name", "values", "is_said"),
    [
        ("RECORD", COUNT, False),
        ("Scan No.", np.r_[500:520, 0:20], False),
        ("seq_num", np.cumsum(1 + COUNT % 3), False),
        ("Elapsed (s)", COUNT / 10, False),
        ("Lfd", np.r_[500:520, 0:20], True),
        ("alive", COUNT % 4, True),
        ("remaining", 99 - COUNT, True),
        ("ms", 250 * COUNT, True),
        ("machine_id", 0 * COUNT + 7, True),
    ],
)
def test_a_column_that_counts_the_rows_is_no_signal(name, values, is_said):
    frame = FRAME.assign(**{name: values})
    frame.to_csv("log.csv", index=False)
    for log in frame, "log.csv":
        warnings = []
        assert other_signals(log, ["time"], warnings.append) == ["y1", "y2"]
        assert (name in "".join(warnings)) == is_said


@pytest.mark.parametrize(
    "values",
    [COUNT % 2, COUNT // 4, np.cumsum(1 + COUNT % 3), 30 * COUNT % 360, COUNT / 7, 0 * COUNT],
    ids=["switch", "stairs", "meter", "angle", "ramp", "constant"],
)
def test_a_signal_of_whole_or_rising_numbers_stays(values):
    assert other_signals(FRAME.assign(x=values), ["time"], pytest.fail) == ["y1", "y2", "x"]


def missing_rows(values, healthy):
    return np.flatnonzero(np.isnan(read(FRAME.assign(y1=values), healthy=healthy).outputs[:, 0]))


@pytest.mark.parametrize("dtype", [float, "f4"])
@pytest.mark.parametrize("end", [255, -128, 32767, -32767, 3276.7, 65535, 2**31 - 1, 2**32 - 1])
def test_an_integer_type_s_end_is_no_measurement(end, dtype):
    values = FRAME.y1.mask(FRAME.time.isin([5, 9]), end).astype(dtype)
    assert missing_rows(values, True).tolist() == missing_rows(values, False).tolist() == [5, 9]


def test_a_sensor_that_stays_at_its_end_is_a_fault_unless_the_log_is_healthy():
    stuck = FRAME.y1.mask(FRAME.time >= 30, 32767)
    assert missing_rows(stuck, True).tolist() == list(range(30, 40))
    assert len(missing_rows(stuck, False)) == 0


@pytest.mark.parametrize(
    "values", [32767 * (COUNT == 5), np.minimum(1000 * COUNT, 32767), 255 - COUNT], ids=str
)
def test_a_signal_may_reach_its_type_s_end(values):
    assert len(missing_rows(values, True)) == 0


def test_fit_and_calibrate_take_their_logs_as_healthy(monkeypatch):
    def report(self, *_):
        raise zj.InputError(f"healthy is {self.healthy}")

    monkeypatch.setattr(LogLayout, "read", report)
    with pytest.raises(zj.InputError, match="healthy is True"):
        zj.fit(FRAME)
    with pytest.raises(zj.InputError, match="healthy is True"):
        zj.calibrate("motor", FRAME)


def fleet(column, labels, lag=0):
    logs = [
        FRAME.assign(time=FRAME.time + lag * number, y1=FRAME.y1 + number, **{column: label})
        for number, label in enumerate(labels)
    ]
    return pandas.concat(logs)


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (fleet("Anlage", "ABC"), "'Anlage' has A, B, C"),
        (fleet("x", [4, 7]).sort_values("time", kind="stable"), "'x' has 4, 7"),
        (fleet("x", "AB", 0.3), "'x' has A, B"),
        (fleet("x", "AB").set_index(["x", "time"]), "'x' has A, B"),
        (fleet("x", "AA"), "share their times"),
        (fleet("x", "AA", 0.3), "starts again"),
    ],
)
def test_a_log_of_several_machines_is_not_told_to_sort(log, words):
    with pytest.raises(zj.InputError, match=f"{words}.*several machines.*Split it") as error:
        read(log)
    assert "sort" not in str(error.value).lower()


@pytest.mark.parametrize(
    "log",
    [FRAME[::-1], FRAME.sample(frac=1, random_state=0), pandas.concat([FRAME[:25], FRAME[15:]])],
    ids=["reversed", "shuffled", "overlapping"],
)
def test_one_machine_s_disorder_is(log):
    with pytest.raises(zj.InputError, match="Sort the rows"):
        read(log.assign(door=log.time // 20))


def test_machines_are_noticed_where_the_times_cannot_show_them():
    assert "'Unit' has A, B" in read(fleet("Unit", "AB"), None).remarks[0]
    assert not read(fleet("Unit", "A"), None).remarks
