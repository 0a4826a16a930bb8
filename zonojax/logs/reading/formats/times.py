"""A log's time column: numbers, clock times or dates."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats.frames import cells_of
from zonojax.logs.reading.formats.headers import Remark
from zonojax.logs.reading.formats.zones import has_zone, split_zones
from zonojax.logs.reading.time_grid import Times, typical_step
from zonojax.studies.parsing.cells import parse_numbers
from zonojax.studies.parsing.lazy_pandas import Column, pandas

_HOUR, _DAY = 3600.0, 86_400.0
_CLOCK = r"^(?:(\d+):)?(\d+):(\d\d?(?:[.,]\d+)?)\s*([AaPp])?\.?(?:[Mm]\.?)?$"
_DATE = r"^(\d+[-/.]\w+[-/.]\d+)(?:[ T]00:00.*)?$"
_DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|day|datum|fecha|data)(?![a-z])")
_DAYS = r"\d days?\b"
_COLON_BEFORE_MILLISECONDS = r"(\d:\d\d?:\d\d?):(\d{3})\b"


def is_clock_or_date(column: Column) -> bool:
    """Whether the column holds clock times or dates, rather than numbers."""
    return bool(column.head(5).str.contains(r":|\d[-/]\d+[-/]\d|\d\.\d+\.\d|days?").any())


def _clock_readings(column: Column) -> list[Times]:
    fields = column.str.extract(_CLOCK)
    hours, minutes = (fields[index].astype(float).to_numpy() for index in (0, 1))
    seconds, half = fields[2].str.replace(",", ".").astype(float).to_numpy(), fields[3].str.lower()
    has_half, afternoon = half.notna().to_numpy(), (half == "p").to_numpy(bool, na_value=False)

    def reading(hours: Times, minutes: Times, seconds: Times | float) -> Times:
        return (
            3600 * np.where(has_half, hours % 12 + 12 * afternoon, hours) + 60 * minutes + seconds
        )

    def unwrapped(times: Times, cycle: float) -> Times:
        return times + cycle * np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * cycle)

    if np.isnan(hours).all():
        # Two fields are minutes and seconds, or hours and minutes.
        return [
            unwrapped(60 * minutes + seconds, 3600),
            unwrapped(reading(minutes, seconds, 0), _DAY),
        ]
    return [unwrapped(reading(np.nan_to_num(hours), minutes, seconds), _DAY)]


def _date_readings(column: Column) -> list[Times]:
    text = column.str.replace(r"(:\d\d?),(\d)", r"\1.\2", regex=True)
    if re.fullmatch(r"[\d/.-]+ \d\d?", text.iloc[0]):  # A date and an hour.
        text = text + ":00"
    if text.str.contains(_DAYS).any():
        return [pandas.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy()]
    readings = []
    # Where the steps do not tell, a date with points has its day first.
    orders = (True, False) if re.match(r"\d\d?\.", text.iloc[0]) else (False, True)
    choices: list[dict] = [{"format": "ISO8601"}, *({"dayfirst": o} for o in orders)]
    for options in choices + [{"format": "mixed", "dayfirst": first} for first in orders]:
        with warnings.catch_warnings(action="ignore"):
            dates = pandas.to_datetime(text, errors="coerce", utc=True, **options)
        readings.append((dates - dates.iloc[0]).dt.total_seconds().to_numpy(float, na_value=np.nan))
        # Only the steps matter, so an order of day and month that keeps them even is the right one.
        steps = np.diff(readings[-1])
        if not _uneven(readings[-1], None).any() or ((steps > 0) & (steps < _DAY)).all():
            break
    return readings


def _uneven(times: Times, sample_time: float | None) -> np.ndarray:
    """The steps that are off by half a period or more."""
    return ~(np.abs(np.diff(times) / (sample_time or typical_step(times)) - 1) < 0.5)


def _readings(column: Column, decimal: str) -> list[Times]:
    """Each way to read the column."""
    if not is_clock_or_date(column):
        return [parse_numbers(column, decimal)]
    if re.search(_COLON_BEFORE_MILLISECONDS, column.iloc[0]):
        column = column.str.replace(_COLON_BEFORE_MILLISECONDS, r"\1.\2", regex=True)
    column, offsets = split_zones(column)
    is_clock = column.head(1).str.match(_CLOCK).all() and "day" not in column.iloc[-1]
    readings = _clock_readings(column) if is_clock else _date_readings(column)
    return [times - times[0] - (offsets - offsets[0]) for times in readings]


def unordered_times(column: Column) -> Times:
    """Different times in any order, as numbers."""
    readings = _readings(column, "," if column.str.fullmatch(r"\d+,\d+").any() else ".")
    return min(readings, key=lambda times: _uneven(np.sort(times), None).sum())


def _is_when_clocks_change(cell: str, forward: bool) -> bool:
    """Whether a local time lies in the small hours and, for a step forward, on a likely Sunday."""
    if not re.search(r"(?<![\d:])0?[0-4]:\d\d?(:[\d.,:]+)?( ?[Aa][Mm])?$", cell):
        return False
    with warnings.catch_warnings(action="ignore"):
        dates = [pandas.to_datetime(cell, errors="coerce", dayfirst=way) for way in (False, True)]
    is_dated = not re.match(_CLOCK, cell)
    return not forward or (
        is_dated and any(d.weekday() == 6 and d.month in (3, 9, 10) for d in dates)
    )


def _through_clock_changes(times: Times, column: Column, remark: Remark) -> Times:
    """Local times without the hour that summer time adds or takes away."""
    step = typical_step(times)
    excess = np.diff(times) - step
    for row in 1 + np.flatnonzero(np.abs(np.abs(excess) - _HOUR) < min(step, 60) / 2):
        forward = excess[row - 1] > 0
        if step <= _HOUR and _is_when_clocks_change(column.iloc[row], forward):
            times = times - np.sign(excess[row - 1]) * _HOUR * (np.arange(len(times)) >= row)
            remark(
                f"At {column.iloc[row]} the clock goes {'forward' if forward else 'back'} an hour. "
                "That is taken as a change of summer time."
            )
    return times


def with_dates(clock: Column, others: Sequence[Column]) -> "Column | None":
    """Clock times behind the dates of a column of their own, or None if the log has no such."""
    if not re.match(_CLOCK, clock.iloc[0]):
        return None
    for column in others:
        if _DATE_NAME.search(str(column.name)):
            dates = cells_of(column, as_text=True).iloc[-len(clock) :].str.extract(_DATE)[0]
            if dates.notna().all() and dates.nunique() > 1:
                return (dates.set_axis(clock.index) + " " + clock).astype(object).rename(clock.name)
    return None


def read_times(
    column: Column,
    decimal: str,
    sample_time: float | None,
    where: Callable[[int], str],
    remark: Remark = lambda _: None,
) -> Times:
    """The times as numbers: as written, or for clock times and dates in seconds from row 0."""
    times = min(_readings(column, decimal), key=lambda times: _uneven(times, sample_time).sum())
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise InputError(
            f"{where(row)}: the time is {column.iloc[row]!r}. "
            "Give a number, a clock time or a date."
        )
    is_duration = re.search(_DAYS, column.iloc[-1])
    if is_clock_or_date(column) and not has_zone(column) and not is_duration:
        times = _through_clock_changes(times, column, remark)
    return times
