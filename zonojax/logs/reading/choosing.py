"""Which of a log's columns are its signals, where the user has not named them all."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats.columns import column_names, read_columns
from zonojax.logs.reading.formats.headers import Name, Remark, places_in
from zonojax.logs.reading.formats.times import is_clock_or_date
from zonojax.logs.reading.formats.values import MISSING, is_text, plain_cells
from zonojax.logs.reading.machines import names_a_machine
from zonojax.studies.parsing.cells import GROUP_MARKS, parse_numbers
from zonojax.studies.parsing.lazy_pandas import Column

_CLOCK_NAME = re.compile(
    r"(?i)\W*(t|time.*|date.*|seconds?|index|row|sample|step|unnamed.*)\W*(\(.*|\[.*)?"
)
_COUNTER_NAME = re.compile(
    r"(?i)\W*(#|(rec|record|row|sample|scan|sweep|seq|sequence|frame|packet|line|entry|cycle|tick"
    r"|iteration|index|step|id|idx|no|nr|number|counter|millis|micros|epoch|uptime|elapsed.*"
    r"|time.*)s?[\W_]*(id|idx|index|no|nr|num|number|count|counter)?)\W*(\(.*|\[.*)?"
)
_NUMBER = rf"[-+−]?[\d.,{GROUP_MARKS}]+([eE][-+−]?\d+)?"
_SAMPLE_ROWS = 1000
_FEWEST_STEPS = 10
_STEADY_SHARE = 0.9


def by_name_or_number(log: object, names: Sequence[Name]) -> list[Name]:
    """The names, with digits as a column's number unless some column has them for its name."""
    digits = [name for name in names if isinstance(name, str) and name.strip().isdecimal()]
    header = column_names(log) if digits else []
    return [int(name) if name in digits and name not in header else name for name in names]


def _numbers(column: Column) -> np.ndarray:
    """The column's numbers, or none if most of its cells are something else."""
    if not is_text(column):
        return column.dropna().to_numpy(float)
    cells = plain_cells(column, "", lambda _: None)[0]
    cells = cells[~cells.str.lower().isin(MISSING)]
    numbers = cells[cells.str.fullmatch(_NUMBER).astype(bool)]
    if 2 * len(numbers) <= len(cells) or is_clock_or_date(numbers):
        return np.zeros(0)
    readings = [parse_numbers(numbers, decimal) for decimal in ".,"]
    return min(readings, key=lambda values: np.isnan(values).sum())


def _counts_by_name(values: np.ndarray, name: Name) -> bool:
    """Whether the column is named as a clock or a counter, and rises but for a few restarts."""
    rises = np.diff(values) > 0
    if _COUNTER_NAME.fullmatch(str(name)) and len(rises):
        return bool(rises.mean() >= _STEADY_SHARE)
    return bool(_CLOCK_NAME.fullmatch(str(name)) and rises.all())


def _counts_by_values(values: np.ndarray) -> bool:
    """Whether whole numbers go up or down by one same step, which no measurement does."""
    steps = np.diff(values)
    if len(steps) < _FEWEST_STEPS or (values != np.round(values)).any():
        return False
    step = np.sort(steps)[len(steps) // 2]
    is_steady = steps == step
    if abs(step) != 1:
        # An encoder's angle has larger steps too, but wraps again and again.
        return bool(step > 0 and is_steady.mean() >= _STEADY_SHARE and (steps < 0).sum() <= 1)
    wraps = np.abs(steps) == np.ptp(values)
    return bool(is_steady.mean() > 0.6 and (is_steady | wraps).mean() >= _STEADY_SHARE)


def _reason_to_leave_out(column: Column, name: Name) -> str | None:
    """Why the column is no signal, "" if that needs no saying, or None if it is one."""
    spread = _numbers(column.iloc[:: 1 + len(column) // _SAMPLE_ROWS])
    if not len(spread) and (is_text(column) or column.isna().all()):
        return "" if _CLOCK_NAME.fullmatch(str(name)) else "hold few numbers or none"
    if names_a_machine(name) and (spread == np.round(spread)).all():
        return "seem to name a machine"
    # The first rows clear most columns, at little cost.
    first = _numbers(column.iloc[:_SAMPLE_ROWS])
    if _counts_by_name(spread, name):
        return ""
    if _counts_by_name(first, name) and _counts_by_name(_numbers(column), name):
        return ""
    if _counts_by_values(first) and _counts_by_values(_numbers(column)):
        return "only count the rows"
    return None


def other_signals(log: object, taken: Sequence[Name], warn: Remark) -> list[Name]:
    """Every column of numbers but those `taken`, and but for a time or a count of the rows."""
    header = column_names(log, taken)
    places = places_in(header, taken)
    names = [name for place, name in enumerate(header) if place not in places]
    columns = read_columns(log, names).wanted if names else []
    reasons = [_reason_to_leave_out(column, name) for name, column in zip(names, columns)]
    signals = [name for name, reason in zip(names, reasons) if reason is None]
    if not signals:
        raise InputError("has no other column of numbers. Name the measured ones as outputs.")
    for reason in dict.fromkeys(filter(None, reasons)):
        left_out = [str(name) for name, own in zip(names, reasons) if own == reason]
        warn(f"Not watched, as they {reason}: {', '.join(left_out)}.")
    if isinstance(log, str | Path) and all(isinstance(name, int) for name in header):
        warn("No header was found, so every row is taken as data and the columns by their order.")
    return signals
