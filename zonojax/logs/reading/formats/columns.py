"""Finds the wanted columns in a log, however it was saved, and gives their cells."""

import gzip
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats import frames
from zonojax.logs.reading.formats.delimited import text_header, text_table
from zonojax.logs.reading.formats.header_rows import count_totals
from zonojax.logs.reading.formats.headers import (
    Name,
    NoHeader,
    Remark,
    places_in,
    places_without_header,
)
from zonojax.logs.reading.formats.tags import by_tag, long_columns
from zonojax.logs.reading.formats.xlsx import workbook_header, workbook_table
from zonojax.studies.parsing.encodings import decode, read_bytes
from zonojax.studies.parsing.lazy_pandas import Column, Frame, pandas
from zonojax.studies.parsing.matlab import is_matlab, numeric_arrays


class Columns(NamedTuple):
    """A log's columns, as pandas series indexed by line."""

    wanted: list[Column]
    # As the file has them.
    others: list[Column]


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


def _matlab_table(
    data: bytes, names: Sequence[Name], remark: Remark, *_: int
) -> tuple[Frame, list[int]]:
    """A vector is a column of its name. A matrix y has the columns y1, y2 and so on."""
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
        places = places_in([name for name, _ in columns], names, remark)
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


def _matlab_header(data: bytes, _: Sequence[Name]) -> list[Name]:
    return [
        name if table.shape[1] == 1 else f"{name}{index + 1}"
        for name, table in _matlab_tables(data).items()
        for index in range(table.shape[1])
    ]


class _Opened(NamedTuple):
    """A log's content, which is a data frame, text or bytes, and the two readers of its format."""

    content: object
    # From the content and the known names.
    header: Callable[..., list[Name]]
    # From the content, the wanted names, and the further arguments of `text_table`.
    table: Callable[..., tuple[Frame, list[int]]]


def _opened(log: object) -> _Opened:
    if not isinstance(log, str | Path):
        return _Opened(frames.as_frame(log), frames.frame_header, frames.frame_table)
    data = read_bytes(Path(log), limited=False)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot be unpacked ({error}). Copy it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PAR1\x15"):
        return _Opened(frames.parquet_frame(data), frames.frame_header, frames.frame_table)
    if data.startswith(b"PK\x03\x04"):
        return _Opened(data, workbook_header, workbook_table)
    if is_matlab(data) or Path(log).suffix.lower() == ".mat":
        return _Opened(data, _matlab_header, _matlab_table)
    return _Opened(decode(data), text_header, text_table)


def _cells(table: Frame, places: list[int], as_text: int) -> list[Column]:
    return [frames.cells_of(table.iloc[:, at], index < as_text) for index, at in enumerate(places)]


def _long_form(log: _Opened) -> list[Column]:
    """The columns of times, tags and values, if the log has one row for each tag; else none."""
    try:
        levels = log.content.index.names if isinstance(log.content, pandas.DataFrame) else []
        names = long_columns(log.header(log.content, [name for name in levels if name]))
    except InputError:
        return []
    return _cells(*log.table(log.content, names, lambda _: None, False, 3), 3) if names else []


def column_names(log: object, known: Sequence[Name] = ()) -> list[Name]:
    """The names of all a log's columns or tags, or their numbers if it has no header.

    The `known` names, with the time's first, tell which of several rows has the names.
    """
    opened = _opened(log)
    if long := _long_form(opened):
        return [long[0].name, *long[1].unique()]
    return opened.header(opened.content, known)


def read_columns(
    log: object,
    names: Sequence[Name],
    remark: Remark = lambda _: None,
    blank_is_missing: bool = False,
    timed: bool = False,
) -> Columns:
    """The named columns of a file or a data frame, which hold text or floats.

    If the log is `timed`, the first is its time, and holds text. `remark` is told of whatever had
    to be assumed. A blank row is passed over, unless it stands for missing values.
    """
    opened = _opened(log)
    as_text = int(timed)
    try:
        table, places = opened.table(opened.content, names, remark, blank_is_missing, as_text)
    except NoHeader:
        if not (long := _long_form(opened)):
            raise
        table, places = by_tag(long[0], long[1], long[2], names, remark)
    table = table.iloc[: len(table) - count_totals(table.iloc[:, 0], remark)]
    others = [table.iloc[:, place] for place in range(table.shape[1]) if place not in places]
    return Columns(_cells(table, places, as_text), others)
