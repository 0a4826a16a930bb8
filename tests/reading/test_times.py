"""Times as loggers write them give the true steps."""

import numpy as np
import pandas
import pytest

import zonojax as zj
from zonojax.logs.reading.layout import LogLayout


def samples(times, name="time"):
    log = pandas.DataFrame({name: times, "y1": 1.0})
    return LogLayout.of_sizes({"time": name}, 0, 1).read(log, False).grid.samples.tolist()


def hours(start, zone):
    return pandas.date_range(start, periods=12, freq="h", tz="UTC").tz_convert(zone)


FORMS = {
    "timestamps": lambda times: times,
    "no colon": lambda times: times.strftime("%Y-%m-%dT%H:%M:%S.000%z"),
    "day first": lambda times: times.strftime("%d.%m.%Y %H:%M %z"),
    "after GMT": lambda times: times.strftime("%m/%d/%Y %I:%M:%S %p GMT%z"),
    "names": lambda times: times.strftime("%Y-%m-%d %H:%M:%S %Z"),
    "offsets and names": lambda times: times.strftime("%Y-%m-%d %H:%M:%S %z %Z"),
    "places": lambda times: [f"{time.isoformat()}[{times.tz}]" for time in times],
    "no dates": lambda times: times.strftime("%H:%M:%S%z"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("start", "zone"),
    [
        ("2025-09-14 08:00", "UTC"),
        ("2025-09-14 08:00", "America/Sao_Paulo"),
        ("2025-09-14 01:00", "Asia/Kolkata"),
        ("2025-03-30 00:00", "Europe/London"),
        ("2025-10-25 23:00", "Europe/Berlin"),
        ("2025-11-02 04:00", "America/New_York"),
    ],
)
def test_a_gap_among_times_with_a_zone_is_a_gap(form, start, zone):
    assert samples(FORMS[form](hours(start, zone).delete(6))) == [*range(6), *range(7, 12)]


@pytest.mark.parametrize("name", ["Time (UTC)", "utc_time", "Date Time, GMT+01:00"])
def test_a_zone_in_the_column_s_name_rules_out_summer_time(name):
    times = pandas.date_range("2025-03-30", periods=6, freq="h").delete(2)
    assert samples(times, name) == [0, 1, 3, 4, 5]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["2025-01-01 10:00 EST", "2025-01-01 11:00 PST"], "zones EST, PST"),
        (["2025-01-01 10:00+01:00", "2025-01-01 11:00"], "row 1: the time is"),
    ],
)
def test_times_in_unknown_zones_are_refused(times, words):
    with pytest.raises(zj.InputError, match=words):
        samples(times)


@pytest.mark.parametrize(
    "form",
    [
        "9:{}:{}.250",
        "9:{}:{},25 PM",
        "{}:{}",
        "9:{}:{}:250",
        "2025-5-1 9:{}:{}",
        "1.5.2025 9:{}:{},250",
        "2025-05-01T09:{:02}:{:02}:250",
    ],
)
def test_clock_times_need_no_leading_zeros(form):
    seconds = np.delete(np.arange(55, 75), 8)
    log = pandas.DataFrame({"time": [form.format(*divmod(k, 60)) for k in seconds], "y1": 1.0})
    found = LogLayout.of_sizes({"time": "time"}, 0, 1).read(log, False)
    np.testing.assert_allclose(found.times, seconds - 55, atol=1e-9)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y-%m-%d 00:00:00"])
def test_a_column_of_dates_shows_a_gap_of_whole_days(form):
    kept = [*range(6), *range(1448, 1454)]
    times = pandas.date_range("2025-02-03 08:00", periods=1500, freq="min")[kept]
    log = pandas.DataFrame({"Date": times.strftime(form), "t": times.strftime("%X"), "y1": 1.0})
    assert LogLayout.of_sizes({"time": "t"}, 0, 1).read(log, False).grid.samples.tolist() == kept


def test_exports_that_overlap_are_not_of_several_machines():
    log = pandas.DataFrame({"t": range(60), "y1": np.repeat([1.0, 2, 1], 20)})
    with pytest.raises(zj.InputError, match="Sort the rows and remove repeats"):
        LogLayout.of_sizes({"time": "t"}, 0, 1).read(pandas.concat([log[:43], log[37:]]), False)
