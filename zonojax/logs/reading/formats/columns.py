"""Finds the wanted columns in a log, however it was saved, and gives their cells."""

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats.delimited import text_header, text_table
from zonojax.logs.reading.formats.frames import (
    as_frame,
    cells_of,
    frame_header,
    frame_table,
    parquet_frame,
)
from zonojax.logs.reading.formats.header_rows import count_totals
from zonojax.logs.reading.formats.headers import (
    Name,
    NoHeader,
    Remark,
    find_header,
    places_without_header,
)
from zonojax.logs.reading.formats.tags import by_tag, long_columns
from zonojax.logs.reading.formats.xlsx import workbook_header, workbook_table
from zonojax.studies.parsing.encodings import decode, read_bytes
from zonojax.studies.parsing.matlab import is_matlab, numeric_arrays


class Columns(NamedTuple):
    """A log's columns, as pandas series indexed by line."""

    wanted: list[Any]
    # As the file has them.
    others: list[Any]


def _matlab_tables(data: bytes) -> dict[str, np.ndarray]:
    """The file's vectors and matrices, each with one sample a row."""
    try:
        arrays = numeric_arrays(data)
    except InputError:
        raise
    except Exception as error:  # The reader has many errors for a damaged file.
        raise InputError(f"cannot be read as a MATLAB file ({error}). Save it again.") from None
    return {
        name: array.T if array.shape[0] < array.shape[1] else array
        for name, array in arrays.items()
        if array.ndim == 2 and array.size > 1
    }


def _matlab_table(data: bytes, names: Sequence[Name], remark: Remark) -> tuple[Any, list[int]]:
    """A vector is a column of its name. A matrix y has the columns y1, y2 and so on."""
    import pandas

    tables = _matlab_tables(data)
    columns: list[tuple[str, np.ndarray]] = []
    for path, table in tables.items():
        for name in dict.fromkeys([path, path.rpartition(".")[2]]):
            if table.shape[1] == 1:
                columns.append((name, table[:, 0]))
            columns += [(f"{name}{index}", column) for index, column in enumerate(table.T, start=1)]
    try:
        if any(isinstance(name, int) for name in names):
            raise NoHeader("has several variables. Name them in the study's [log] table.")
        _, places = find_header([(None, [name for name, _ in columns])], names, remark)
        chosen = [columns[place][1] for place in places]
    except NoHeader:
        if len(tables) != 1:
            raise
        (table,) = tables.values()
        chosen = list(table.T[places_without_header(table.shape[1], names, remark)])
    if len({len(column) for column in chosen}) > 1:
        lengths = ", ".join(f"{name} {len(column):,}" for name, column in zip(names, chosen))
        raise InputError(f"has variables of different lengths: {lengths}. Give each as many.")
    return pandas.DataFrame(dict(enumerate(chosen)), [0] * len(chosen[0])), list(range(len(names)))


def _opened(log: Any) -> tuple[str, Any]:
    """The log's kind, and its content: a data frame, text or bytes."""
    if not isinstance(log, str | Path):
        return "frame", as_frame(log)
    data = read_bytes(Path(log), limited=False)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot be unpacked ({error}). Copy it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PAR1\x15"):
        return "frame", parquet_frame(data)
    if data.startswith(b"PK\x03\x04"):
        return "workbook", data
    if is_matlab(data) or Path(log).suffix.lower() == ".mat":
        return "matlab", data
    return "text", decode(data)


def _header(kind: str, content: Any, known: Sequence[Name]) -> list[Name]:
    if kind == "text":
        return text_header(content, known)
    if kind == "workbook":
        return workbook_header(content, known)
    if kind == "matlab":
        return [
            name if table.shape[1] == 1 else f"{name}{index + 1}"
            for name, table in _matlab_tables(content).items()
            for index in range(table.shape[1])
        ]
    return frame_header(content, known)


def _table(
    kind: str, content: Any, names: Sequence[Name], remark: Remark, blank: bool, as_text: int
) -> tuple[Any, list[int]]:
    if kind == "text":
        return text_table(content, names, remark, blank, as_text)
    if kind == "workbook":
        return workbook_table(content, names, remark, blank)
    if kind == "matlab":
        return _matlab_table(content, names, remark)
    return frame_table(content, names, remark, as_text > 0)


def _cells(table: Any, places: list[int], as_text: int) -> list[Any]:
    return [cells_of(table.iloc[:, place], index < as_text) for index, place in enumerate(places)]


def _long_form(kind: str, content: Any) -> list[Any]:
    """The columns of times, tags and values, if the log has one row for each tag; else none."""
    try:
        levels = content.index.names if kind == "frame" else []
        names = long_columns(_header(kind, content, [name for name in levels if name]))
    except InputError:
        return []
    if not names:
        return []
    return _cells(*_table(kind, content, names, lambda _: None, False, 3), 3)


def column_names(log: Any, known: Sequence[Name] = ()) -> list[Name]:
    """The names of all a log's columns or tags, or their numbers if it has no header.

    The `known` names, with the time's first, tell which of several rows has the names.
    """
    kind, content = _opened(log)
    if long := _long_form(kind, content):
        return [long[0].name, *long[1].unique()]
    return _header(kind, content, known)


def read_columns(
    log: Any,
    names: Sequence[Name],
    remark: Remark = lambda _: None,
    blank_is_missing: bool = False,
    timed: bool = False,
) -> Columns:
    """The named columns of a file or a data frame, which hold text or floats.

    If the log is `timed`, the first is its time, and holds text. `remark` is told of whatever had
    to be assumed. A blank row is passed over, unless it stands for missing values.
    """
    kind, content = _opened(log)
    as_text = int(timed)
    try:
        table, places = _table(kind, content, names, remark, blank_is_missing, as_text)
    except NoHeader:
        if not (long := _long_form(kind, content)):
            raise
        table, places = by_tag(long[0], long[1], long[2], names, remark)
    table = table.iloc[: len(table) - count_totals(table.iloc[:, 0], remark)]
    others = [table.iloc[:, place] for place in range(table.shape[1]) if place not in places]
    return Columns(_cells(table, places, as_text), others)
