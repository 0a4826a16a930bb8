"""The rows of a table that are no samples: units below the names, repeated headers and totals."""

import re
from collections.abc import Sequence

from zonojax.logs.reading.formats.headers import Name, Remark, bracket
from zonojax.logs.reading.formats.values import MISSING, SWITCHES, is_text
from zonojax.studies.parsing.lazy_pandas import Column

NEW_HEADER_MEND = "If it is a header with other columns or units, split the log there."
_MOST_ROWS_BELOW_NAMES = 20
# A unit such as 1/min is no number, and a spreadsheet's error code stands for one.
_VALUE = re.compile(r"(?!1/[^\W\d]+$)[-+−–－]?[.,]?\d|\(\d*[.,]\d+\)|#.")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|average|mean|median|min(imum)?|max(imum)?):?")
_PADDING = "\ufeff \t,;|"


def holds_a_value(cells: Sequence[str]) -> bool:
    """Whether any of the cells is a number, a time or a switch's state."""
    return any(_VALUE.match(cell) or cell.lower() in SWITCHES for cell in cells)


def _holds_a_word(cells: Sequence[str]) -> bool:
    return any(cell.lower() not in MISSING for cell in cells)


def _leading_rows(columns: list[Column], timed: bool) -> list[tuple[str, ...]]:
    """The rows above the first sample."""
    rows = []
    for row in zip(*(column.iloc[:_MOST_ROWS_BELOW_NAMES] for column in columns)):
        if holds_a_value(row):
            break
        rows.append(row)
    if timed:
        return rows
    # With no time to go by, repeated words are a logger's for a bad value, and blanks are missing.
    if len(set(rows)) < len(rows) or any("nan" in map(str.lower, row) for row in rows[:1]):
        rows = rows[:1]
    while rows and not _holds_a_word(rows[-1]):
        rows.pop()
    return rows


def below_header(
    columns: list[Column], names: list[Name], timed: bool, remark: Remark
) -> list[Column]:
    """The columns without their first rows, if those give units or other words."""
    if not all(map(is_text, columns)):
        return columns
    rows = _leading_rows(columns, timed)
    for name, cells in zip(names, zip(*rows)):
        words = [cell for cell in cells if cell.lower() not in MISSING]
        units = [bracket(word) or bracket(f"[{word}]") for word in words]
        if words and bracket(name) not in ("", *units):
            remark(f"The column {name!r} has the unit {words[0]!r} below its name.")
    if not timed and len(rows) == 1:
        remark(f"The first row, {', '.join(rows[0])}, is taken to give units.")
    elif not timed and rows:
        remark(f"The first {len(rows)} rows hold no numbers, and are taken as part of the header.")
    return [column.iloc[len(rows) :] for column in columns]


def count_totals(labels: Column, remark: Remark) -> int:
    """How many rows at the end have a label such as Total, which no row above them has."""
    count = 0
    for label in labels.iloc[:0:-1]:
        if not _TOTAL.fullmatch(str(label).strip()) or labels.isin([label]).sum() > 1:
            break
        remark(f"The row {label!r} at the end is passed over.")
        count += 1
    return count


def _without_digits(row: str) -> str:
    return re.sub(r"\d+", "", row)


class _Header:
    """A file's first header, by which its repeats are known."""

    def __init__(self, rows: Sequence[str], start: int, separator: str) -> None:
        self.rows = rows
        self.separator = separator
        self.titles = [row for row in rows[: max(0, start - 1)] if re.search(r"[^\W\d]", row)]
        self.below = []
        for row in rows[start : start + _MOST_ROWS_BELOW_NAMES]:
            if self._is_sample(row):
                break
            self.below.append(row)

    def _cells(self, row: str) -> list[str]:
        return [cell.strip('" ') for cell in row.split(self.separator)]

    def _is_sample(self, row: str) -> bool:
        return holds_a_value(self._cells(row))

    def _is_title(self, row: str) -> bool:
        """A title may come again with another date or number."""
        is_words = _holds_a_word(self._cells(row)) and not self._is_sample(row)
        return not row or is_words or _without_digits(row) in map(_without_digits, self.titles)

    def around(self, names: int) -> range:
        """The rows of the repeat that has its names in this row."""
        first = names
        titles_left = len(self.titles)
        while titles_left and first and self._is_title(self.rows[first - 1]):
            first -= 1
            titles_left -= bool(self.rows[first])
        stop = names + 1
        rest = self.rows[stop : stop + _MOST_ROWS_BELOW_NAMES]
        if len(rest) < _MOST_ROWS_BELOW_NAMES and not any(map(self._is_sample, rest)):
            return range(first, len(self.rows))
        # Other words, such as other units, stay, and so the log is refused.
        for row, original in zip(rest, self.below):
            if row != original:
                break
            stop += 1
        return range(first, stop)


def repeated_headers(rows: Sequence[str], start: int, separator: str, remark: Remark) -> set[int]:
    """The rows that repeat the header, whose names are in the row before `start`."""
    names = rows[start - 1].strip(_PADDING) if start else ""
    found = [index for index in range(start, len(rows)) if names and names in rows[index]]
    found = [index for index in found if rows[index].strip(_PADDING) == names]
    if not found:
        return set()
    header = _Header([row.strip(_PADDING) for row in rows], start, separator)
    repeats = [header.around(index) for index in found]
    if restarts := [repeat for repeat in repeats if repeat.stop < len(rows)]:
        remark(
            f"The header comes again on line {restarts[0].start + 1}, as after a restart. "
            "Only a time column can show how long the pause was."
        )
    return set().union(*repeats)
