"""The cells of a log in an .xlsx workbook."""

import datetime
import io
import warnings
from collections.abc import Sequence

from zonojax.errors import InputError
from zonojax.logs.reading.formats.delimited import with_blank_rows
from zonojax.logs.reading.formats.header_rows import repeated_headers
from zonojax.logs.reading.formats.headers import (
    HEADER_WITHIN_LINES,
    Name,
    Remark,
    find_table,
    header_among,
)
from zonojax.studies.parsing.lazy_pandas import Frame, pandas

_EXCEL_EPOCH = datetime.datetime(1899, 12, 31)


def _sheets(data: bytes, formulas: bool) -> dict[str, list[tuple]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state too small a size.
            return {
                sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets
            }
    except Exception as error:  # The reader has many errors for a damaged workbook.
        raise InputError(
            f"cannot be read as an .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None


def _text(cell: object) -> str:
    """A duration is written with its hours past 24."""
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:
        cell -= _EXCEL_EPOCH
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return "" if cell is None else str(cell).strip()


def _find_table(
    sheets: dict[str, list[list[str]]], names: Sequence[Name], remark: Remark
) -> tuple[str, int, list[int]]:
    """The sheet, the row after its header, and the names' places."""
    rows = [
        ((name, index), cells)
        for name, own in sheets.items()
        for index, cells in enumerate(own[:HEADER_WITHIN_LINES])
        if any(cells)
    ]
    numeric = [row for row in rows if next(filter(None, row[1]))[0] in "+-.0123456789"]
    sample = (numeric[0][0], max(sheets[numeric[0][0][0]], key=len)) if numeric else None
    headers = [((name, index + 1), cells) for (name, index), cells in rows]
    ((sheet, start), _), places = find_table(
        headers, sample, numeric[:1] != rows[:1], names, remark
    )
    return sheet, start, places


def workbook_header(data: bytes, known: Sequence[Name]) -> list[Name]:
    """The names of all columns of the longest sheet, or their numbers if it has no header."""
    rows = max(_sheets(data, False).values(), key=len)[:HEADER_WITHIN_LINES]
    width = max(map(len, rows), default=0)
    cells = [[*map(_text, row), *[""] * (width - len(row))] for row in rows]
    return header_among(cells, cells[-1] if cells else [], known) or list(range(1, width + 1))


def workbook_table(
    data: bytes, names: Sequence[Name], remark: Remark, blank_is_missing: bool, _: int
) -> tuple[Frame, list[int]]:
    """A data frame of one sheet's cells as text, indexed by row, and the names' places in it."""
    sheets = {
        name: [list(map(_text, row)) for row in rows] for name, rows in _sheets(data, False).items()
    }
    sheet, start, places = _find_table(sheets, names, remark)
    if sum(len(rows) > 2 for rows in sheets.values()) > 1:
        remark(f"Only the sheet {sheet!r} is read.")
    width = max(map(len, sheets[sheet]))
    cells = [row + [""] * (width - len(row)) for row in sheets[sheet]]
    frame = pandas.DataFrame(cells, range(1, len(cells) + 1), dtype=object).iloc[start:]
    repeats = repeated_headers(["\t".join(row) for row in cells], start, "\t", remark)
    frame = frame.drop([index + 1 for index in repeats])
    if (frame[places] == "").any(axis=None):
        formulas = _sheets(data, True)[sheet]
        for row, place in (frame[places] == "").stack().loc[lambda empty: empty].index:
            formula = "".join(map(_text, formulas[row - 1][place : place + 1]))
            # A formula may give empty text, but then others in its column have values.
            if formula and ('""' not in formula or (frame[place] == "").all()):
                raise InputError(
                    f"row {row} of the sheet has the formula {formula} with no stored value. "
                    "Open the workbook in a spreadsheet, and save it."
                )
    filled = frame[(frame != "").any(axis=1)]
    if blank_is_missing and len(filled):
        inner = frame.loc[filled.index[0] : filled.index[-1]]
        filled = with_blank_rows(filled, inner.index.difference(filled.index))
    return filled.set_axis(cells[start - 1], axis=1) if start else filled, places
