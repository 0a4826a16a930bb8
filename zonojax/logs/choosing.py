"""Which of a log's columns are its signals, where the user has not named them all."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.formats.columns import column_names, read_columns
from zonojax.logs.formats.headers import Name, Remark, find_header
from zonojax.logs.formats.times import is_clock_or_date
from zonojax.logs.formats.values import MISSING, is_text, plain_cells
from zonojax.parsing.cells import GROUP_MARKS

_COUNTER = re.compile(
    r"(?i)\W*(t|time.*|date.*|seconds?|index|row|sample|step|unnamed.*)\W*(\(.*|\[.*)?"
)
_NUMBER = rf"[-+−]?[\d.,{GROUP_MARKS}]+([eE][-+−]?\d+)?"
_SAMPLE_ROWS = 1000


def by_name_or_number(log: Any, names: Sequence[Name]) -> list[Name]:
    """The names, with digits as a column's number unless some column has them for its name."""
    digits = [name for name in names if isinstance(name, str) and name.strip().isdecimal()]
    header = column_names(log) if digits else []
    return [int(name) if name in digits and name not in header else name for name in names]


def _is_signal(column: Any, name: Name) -> bool:
    cells = column.iloc[:: 1 + len(column) // _SAMPLE_ROWS]
    if is_text(cells):
        cells = plain_cells(cells, "", lambda _: None)[0]
        cells = cells[~cells.str.lower().isin(MISSING)]
        numbers = cells[cells.str.fullmatch(_NUMBER).astype(bool)]
        if 2 * len(numbers) <= len(cells) or is_clock_or_date(numbers):
            return False
    elif cells.isna().all():
        return False
    return not _COUNTER.fullmatch(str(name)) or not _counts_up(cells)


def _counts_up(cells: Any) -> bool:
    import pandas

    values = pandas.to_numeric(cells.map(str).str.replace(",", "."), errors="coerce").dropna()
    return bool((np.diff(values) > 0).all())


def other_signals(log: Any, taken: Sequence[Name], warn: Remark) -> list[Name]:
    """Every column of numbers but those `taken`, and but for a time or a count of the rows."""
    header = column_names(log)
    places = find_header([(None, header)], taken, lambda _: None)[1]
    names = [name for place, name in enumerate(header) if place not in places]
    columns = read_columns(log, names, as_text=0) if names else []
    signals = [name for name, column in zip(names, columns) if _is_signal(column, name)]
    if not signals:
        raise InputError("has no other column of numbers. Name the measured ones as outputs.")
    if left_out := [
        str(name) for name in names if name not in signals and not _COUNTER.fullmatch(str(name))
    ]:
        warn(f"Not watched, as they hold few numbers or none: {', '.join(left_out)}.")
    if isinstance(log, str | Path) and all(isinstance(name, int) for name in header):
        warn("No header was found, so every row is taken as data and the columns by their order.")
    return signals
