"""A log's time column: numbers, clock times or dates, checked for disorder."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.logs.time_grid import typical_step
from zonojax.parsing.cells import parse_numbers

Times = Float[np.ndarray, " rows"]
_DAY = 86_400.0
_CLOCK = r"^(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)\s*([AaPp])?\.?(?:[Mm]\.?)?$"


def is_clock_or_date(column: Any) -> bool:
    """Whether the column holds clock times or dates, rather than numbers."""
    return bool(column.head(5).str.contains(r":|\d[-/]\d+[-/]\d|\d\.\d+\.\d|days?").any())


def _clock_readings(column: Any) -> list[Times]:
    fields = column.str.extract(_CLOCK)
    hours, minutes = (fields[index].astype(float).to_numpy() for index in (0, 1))
    seconds, half = fields[2].str.replace(",", ".").astype(float).to_numpy(), fields[3].str.lower()
    has_half, afternoon = half.notna().to_numpy(), (half == "p").to_numpy(bool, na_value=False)

    def reading(hours: Times, minutes: Times, seconds: Any) -> Times:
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


def _date_readings(column: Any) -> list[Times]:
    import pandas

    text = column.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if text.str.contains(r"\d days?\b").any():
        return [pandas.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy()]
    readings = []
    choices: list[dict[str, Any]] = [{"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}]
    for options in choices + [{"format": "mixed", "dayfirst": first} for first in (False, True)]:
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


def read_times(
    column: Any, decimal: str, sample_time: float | None, where: Callable[[int], str]
) -> Times:
    """The times as numbers: as written, or for clock times and dates in seconds from row 0."""
    if not is_clock_or_date(column):
        readings = [parse_numbers(column, decimal)]
    else:
        is_clock = column.head(1).str.match(_CLOCK).all() and "day" not in column.iloc[-1]
        readings = _clock_readings(column) if is_clock else _date_readings(column)
        readings = [times - times[0] for times in readings]
    times = min(readings, key=lambda times: _uneven(times, sample_time).sum())
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise InputError(
            f"{where(row)}: the time is {column.iloc[row]!r}. "
            "Give a number, a clock time or a date."
        )
    backward = np.diff(times) <= 0
    if backward.any():
        row = 1 + int(backward.argmax())
        raise InputError(
            f"{where(row)}: the time goes from {column.iloc[row - 1]} to {column.iloc[row]}, "
            "which is not later. Sort the rows and remove repeats."
        )
    return times
