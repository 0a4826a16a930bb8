"""Exports from historians and dashboards read as the plain log does."""

import gzip
from pathlib import Path

import numpy as np
import pandas
import pytest

import zonojax as zj
from zonojax.logs.reading.choosing import by_name_or_number, other_signals
from zonojax.logs.reading.formats.values import turn_of
from zonojax.logs.reading.layout import LogLayout

TABLE = {"time": "time", "inputs": ["heater"], "outputs": ["oven"]}


def oven(start="2025-06-01 20:00", rows=600):
    values = np.random.default_rng(0).uniform(20, 90, rows).round(2)
    times = pandas.date_range(start, periods=rows, freq="min")
    return pandas.DataFrame({"time": times, "heater": np.arange(rows) // 7 % 2, "oven": values})


def read(log, **table):
    return LogLayout.of_sizes(TABLE | table, 1, 1).read(log, False)


def assert_plain(log, plain):
    np.testing.assert_array_equal(log.signals(), plain[["oven", "heater"]])
    assert not log.grid.skipped


FORMS = {
    "by tag": lambda log: log.melt("time", var_name="Tag").sample(frac=1, random_state=0),
    "by staggered tag": lambda log: log.melt("time", var_name="Tag").assign(
        time=lambda rows: rows.time + pandas.to_timedelta(2 * (rows.Tag == "oven"), "s")
    ),
    "exponents": lambda log: log.assign(oven=log.oven.map("{:.3e}".format)),
    "exponents and units": lambda log: log.assign(oven=log.oven.map("{:.3E} eV".format)),
    "true and false": lambda log: log.assign(heater=log.heater > 0),
    "on and off": lambda log: log.assign(heater=np.where(log.heater, "ON", "Off")),
    "units": lambda log: log.assign(
        oven=log.oven.astype(str) + " °C", heater=log.heater.astype(str) + "%"
    ),
    "units and commas": lambda log: log.assign(
        oven=log.oven.astype(str).str.replace(".", ",") + " m3/h"
    ),
    "a broken header": lambda log: log.rename(
        columns={"oven": "Oven\n(C)", "heater": "heater\r\n[1]"}
    ),
}


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".xlsx", ".parquet"])
@pytest.mark.parametrize("form", FORMS)
def test_an_export_reads_as_the_plain_log(form, suffix):
    plain, path = oven(rows=60), Path(f"log{suffix}")
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    writer = {".xlsx": "to_excel", ".parquet": "to_parquet"}.get(suffix, "to_csv")
    getattr(FORMS[form](plain), writer)(path, index=False)
    assert_plain(read(path), plain)
    assert len(other_signals(path, [], lambda _: None)) == 2


@pytest.mark.parametrize("start", ["2025-10-25 20:00", "2025-03-29 20:00"])
def test_summer_time_neither_adds_nor_takes_an_hour(start):
    plain = oven(start)
    local = plain.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    log = read(plain.assign(time=local))
    assert_plain(log, plain)
    assert "summer time" in " ".join(log.remarks)


def test_an_hour_that_is_lost_on_another_day_stays_a_gap():
    assert read(oven().drop(range(360, 420))).grid.skipped == 60


def test_cells_in_different_units_are_refused():
    log = oven().assign(oven=["5 V"] * 300 + ["900 mV"] * 300)
    with pytest.raises(zj.InputError, match="oven is '5 V'"):
        read(log)


def test_another_unit_than_the_study_s_is_refused():
    with pytest.raises(zj.InputError, match="oven is in psi"):
        read(oven().assign(oven="5 psi"), units=["bar", ""])


@pytest.mark.parametrize("names", [["4101", "4102", "4103"], ["a", "1", "b"], ["flow", "7", "8"]])
def test_numbers_may_name_columns(names):
    values = np.random.default_rng(0).normal(size=(50, 3))
    pandas.DataFrame(values, columns=names).to_csv("log.csv", index=False)
    assert other_signals("log.csv", [], pytest.fail) == names
    found = LogLayout.of_sizes({"outputs": names[::-1]}, 0, 3).read("log.csv", False)
    np.testing.assert_array_equal(found.outputs, values[:, ::-1])


def test_a_code_is_missing_only_far_from_the_other_values():
    log = oven()
    log.loc[[5, 9], "oven"] = -9999
    found = read(log)
    assert (
        np.flatnonzero(np.isnan(found.outputs)).tolist() == [5, 9] and "-9999" in found.remarks[0]
    )
    assert not np.isnan(read(log.assign(oven=np.arange(600) - 10_300)).outputs).any()


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_an_angle_is_unwrapped(turn, low):
    true = np.arange(600) * turn / 97
    wrapped = (true - low) % turn + low
    assert turn_of(wrapped) == turn and turn_of(true) == turn_of(turn * (true > turn)) == 0
    np.testing.assert_allclose(
        read(oven().assign(oven=wrapped), turns=[turn]).outputs[:, 0], true, atol=1e-9
    )


def test_digits_are_a_column_s_number_unless_they_are_its_name():
    oven()[["oven", "heater"]].to_csv("bare.csv", index=False, header=False)
    assert by_name_or_number("bare.csv", ["2", "1"]) == [2, 1]
    assert by_name_or_number(pandas.DataFrame({"2": [1.0], "a": [2.0]}), ["2"]) == ["2"]


def test_a_large_file_reads_to_the_last_digit():
    values = np.random.default_rng(0).normal(size=(11_000, 50))
    values[7, 3] = np.nan
    names = [f"y{index + 1}" for index in range(50)]
    pandas.DataFrame(values, columns=names).to_csv("log.csv", index=False)
    np.testing.assert_array_equal(
        LogLayout.of_sizes({}, 0, 50).read("log.csv", False).outputs, values
    )


def test_a_damaged_archive_gets_an_error():
    Path("log.csv.gz").write_bytes(gzip.compress(oven().to_csv().encode())[:200])
    with pytest.raises(zj.InputError, match="cannot be unpacked"):
        read("log.csv.gz")


@pytest.mark.parametrize("mark", " \u00a0\u202f\u2009\u2007'’`")
@pytest.mark.parametrize(("decimal", "unit"), [(".", ""), (",", ""), (",", "\u00a0rpm")])
def test_any_space_or_apostrophe_may_set_off_thousands(mark, decimal, unit):
    speeds = [1450.25, 999.5, -12_345_678.5, 1450.25]
    cells = [f"{speed:,}".replace(",", mark).replace(".", decimal) + unit for speed in speeds]
    Path("log.csv").write_text("n;y1\n" + "".join(f"5;{cell}\n" for cell in cells), "utf-8")
    assert other_signals("log.csv", ["n"], pytest.fail) == ["y1"]
    assert LogLayout.of_sizes({}, 0, 1).read("log.csv", False).outputs[:, 0].tolist() == speeds


@pytest.mark.parametrize("cell", ["(1 250.5)", "1 250.5-", "–1250.5"])
def test_negative_numbers_as_ledgers_and_typesetters_write_them(cell):
    log = pandas.DataFrame({"y1": [cell, cell, "3"]})
    assert other_signals(log, [], pytest.fail) == ["y1"]
    found = LogLayout.of_sizes({}, 0, 1).read(log.assign(y1=["3", cell, cell]), False)
    assert found.outputs[:, 0].tolist() == [3, -1250.5, -1250.5]


def test_brackets_beside_minus_signs_are_refused():
    with pytest.raises(zj.InputError, match=r"oven is '\(2\)'"):
        read(oven(rows=3).assign(oven=["-1", "(2)", "3"]))


def test_a_row_of_totals_is_no_sample_in_a_log_with_no_time():
    log = pandas.DataFrame({"label": ["", "", "Total"], "y1": [1, 2, 3]})
    assert LogLayout.of_sizes({}, 0, 1).read(log, False).outputs[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1;2.300\n1;700\n", "the point in 2.300 is read as a decimal point"),
        ("1;1508.8\n" * 30 + "1;15", "may be cut off"),
        ("1;2.300\n1;700.000\n", None),
        ("1;1508.8\n" * 30 + "1;15\n", None),
    ],
)
def test_a_number_that_may_be_misread_gets_a_remark(rows, words):
    Path("log.csv").write_text(f"u1;y1\n{rows}")
    remarks = LogLayout.of_sizes({}, 1, 1).read("log.csv", False).remarks
    assert words in remarks[0] if words else not remarks
