"""A data frame reads alike, whatever its types and its index."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io

from zonojax.logs.reading.choosing import other_signals
from zonojax.logs.reading.layout import LogLayout

TIMES = pandas.date_range("2025-01-01", periods=21, freq="s").delete(9)
VALUES = np.round(20 + 5 * np.sin(np.arange(20)), 1)
PLAIN = pandas.DataFrame({"y1": VALUES})
TYPES = ["float32", "float16", "Float32", "Float64", "float32[pyarrow]", "Sparse[float32]"]


def read(log, **table):
    return LogLayout.of_sizes(table, 0, 1).read(log, False)


@pytest.mark.parametrize("dtype", [*TYPES, "category", "string"])
def test_any_type_gives_the_decimals_and_the_missing_values(dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    coded, expected = VALUES.copy(), VALUES.copy()
    coded[[3, 7]], expected[[3, 7]] = (np.nan, -999.9), np.nan
    source = coded.astype("f4") if dtype == "category" else coded
    log = read(pandas.DataFrame({"y1": source}).astype(dtype))
    np.testing.assert_array_equal(log.outputs[:, 0], expected)
    assert log.last_digits[0] == 0.1


@pytest.mark.parametrize("dtype", TYPES[:4])
def test_arrays_of_any_type_give_them_too(dtype):
    plain = PLAIN.assign(y2=PLAIN.y1.mask(PLAIN.index == 3))
    for given in plain.astype(dtype), plain.astype(dtype).to_numpy(dtype.lower(), na_value=np.nan):
        log = LogLayout.of_sizes({}, 0, 2).from_arrays(None, given)
        np.testing.assert_array_equal(log.outputs, plain)
        assert log.last_digits.tolist() == [0.1, 0.1]


def test_singles_in_a_matlab_file():
    scipy.io.savemat("log.mat", {"y1": VALUES.astype("f4"), "t": np.arange(20, dtype="f4") / 10})
    log = read(Path("log.mat"), time="t")
    np.testing.assert_array_equal(log.outputs[:, 0], VALUES)
    assert log.grid.unevenness == 0


def test_a_type_that_is_coarser_than_the_decimals_sets_the_last_digit():
    coarse = (PLAIN + 330).astype("float16")
    log = read(coarse)
    np.testing.assert_array_equal(log.outputs, coarse)
    assert log.last_digits[0] == 0.25


INDEXES = {
    "unnamed": TIMES,
    "zoned": TIMES.tz_localize("Europe/Berlin"),
    "durations": TIMES - TIMES[0],
    "periods": TIMES.to_period("s"),
    "a level": pandas.MultiIndex.from_arrays([[1] * 20, TIMES], names=["run", "time"]),
    "an unnamed level": pandas.MultiIndex.from_arrays([[1] * 20, TIMES]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_times_in_the_index_are_used_or_remarked_on(index):
    frame = PLAIN.set_axis(INDEXES[index])
    assert other_signals(frame, ["time"], pytest.fail) == ["y1"]
    assert read(frame, time="time").grid.skipped == 1
    assert 'give time = "time"' in read(frame).remarks[0]
    assert not read(frame[:9]).remarks


def test_an_index_of_times_beside_columns_with_no_names():
    log = read(pandas.DataFrame(VALUES, TIMES), time="time", outputs=[1])
    assert log.grid.skipped == 1 and log.outputs[:, 0].tolist() == VALUES.tolist()


def test_names_and_units_as_two_levels_of_the_columns():
    frame = pandas.DataFrame({("time", "s"): range(20), ("y1", "°C"): VALUES})
    assert other_signals(frame, ["time"], pytest.fail) == ["y1"]
    np.testing.assert_array_equal(read(frame, time="time").outputs[:, 0], VALUES)


def test_times_and_tags_as_two_levels_of_the_index():
    frame = PLAIN.set_axis(TIMES).rename_axis(index="time", columns="tag").stack().to_frame("value")
    assert read(frame, time="time").grid.skipped == 1
