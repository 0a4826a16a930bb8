"""Finds the wanted columns in a log, however it was saved, and gives their cells."""

import gzip
import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.formats.delimited import text_header, text_table
from zonojax.logs.formats.headers import Name, NoHeader, Remark, find_header, places_without_header
from zonojax.logs.formats.tags import by_tag, long_columns
from zonojax.logs.formats.xlsx import workbook_header, workbook_table
from zonojax.parsing.encodings import decode, read_bytes
from zonojax.parsing.matlab import is_matlab, numeric_arrays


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
    return pandas.DataFrame(np.transpose(chosen), [0] * len(chosen[0])), list(range(len(names)))


def _as_frame(log: Any) -> Any:
    import pandas

    try:
        frame = pandas.DataFrame(np.asarray(log) if hasattr(log, "devices") else log)
    except (TypeError, ValueError):
        raise InputError(
            "the log must be a path or a data frame. Pass arrays as inputs= and outputs=."
        ) from None
    if frame.index.name is None or frame.index.name in frame:
        return frame.set_axis([0] * len(frame))
    return frame.reset_index().set_axis([0] * len(frame))


def _has_header(frame: Any) -> bool:
    return type(frame.columns).__name__ != "RangeIndex"


def _parquet_frame(data: bytes) -> Any:
    import pandas

    try:
        return _as_frame(pandas.read_parquet(io.BytesIO(data)))
    except ImportError:
        raise InputError('is a Parquet file. To read it: pip install ".[parquet]"') from None
    except Exception as error:  # The reader has many errors for a damaged file.
        raise InputError(f"cannot be read as Parquet ({error}). Save it again.") from None


def _opened(log: Any) -> tuple[str, Any]:
    """The log's kind, and its content: a data frame, text or bytes."""
    if not isinstance(log, str | Path):
        return "frame", _as_frame(log)
    data = read_bytes(Path(log), limited=False)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot be unpacked ({error}). Copy it again.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PAR1\x15"):
        return "frame", _parquet_frame(data)
    if data.startswith(b"PK\x03\x04"):
        return "workbook", data
    if is_matlab(data) or Path(log).suffix.lower() == ".mat":
        return "matlab", data
    return "text", decode(data)


def _header(kind: str, content: Any) -> list[Name]:
    if kind == "text":
        return text_header(content)
    if kind == "workbook":
        return workbook_header(content)
    if kind == "matlab":
        return [
            name if table.shape[1] == 1 else f"{name}{index + 1}"
            for name, table in _matlab_tables(content).items()
            for index in range(table.shape[1])
        ]
    if _has_header(content):
        return list(map(str, content.columns))
    return list(range(1, content.shape[1] + 1))


def _table(
    kind: str, content: Any, names: Sequence[Name], remark: Remark, blank: bool, as_text: int
) -> tuple[Any, list[int]]:
    if kind == "text":
        return text_table(content, names, remark, blank, as_text)
    if kind == "workbook":
        return workbook_table(content, names, remark, blank)
    if kind == "matlab":
        return _matlab_table(content, names, remark)
    if _has_header(content):
        return content, find_header([(None, list(content.columns))], names, remark)[1]
    return content, places_without_header(content.shape[1], names, remark)


def _cells(frame: Any, places: list[int], names: Sequence[Name], as_text: int) -> list[Any]:
    columns = []
    for index, (name, place) in enumerate(zip(names, places)):
        column = frame.iloc[:, place].rename(name)
        if index >= as_text and isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            columns.append(column.astype(float))
        else:
            text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
            columns.append(text.astype(object))
    return columns


def _long_form(kind: str, content: Any) -> list[Any]:
    """The columns of times, tags and values, if the log has one row for each tag; else none."""
    try:
        names = long_columns(_header(kind, content))
    except InputError:
        return []
    if not names:
        return []
    return _cells(*_table(kind, content, names, lambda _: None, False, 3), names, 3)


def column_names(log: Any) -> list[Name]:
    """The names of all a log's columns or tags, or their numbers if it has no header."""
    kind, content = _opened(log)
    if long := _long_form(kind, content):
        return [long[0].name, *long[1].unique()]
    return _header(kind, content)


def read_columns(
    log: Any,
    names: Sequence[Name],
    remark: Remark = lambda _: None,
    blank_is_missing: bool = False,
    as_text: int | None = None,
) -> list[Any]:
    """The named columns of a file or a data frame, as pandas series indexed by line.

    The first `as_text` of them, by default all, hold text; the others may hold floats. `remark` is
    told of whatever had to be assumed. A blank row is passed over, unless it stands for missing
    values.
    """
    (kind, content), as_text = _opened(log), len(names) if as_text is None else as_text
    try:
        table = _table(kind, content, names, remark, blank_is_missing, as_text)
    except NoHeader:
        if not (long := _long_form(kind, content)):
            raise
        table = by_tag(long[0], long[1], long[2], names, remark)
    return _cells(*table, names, as_text)
