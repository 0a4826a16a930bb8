"""Finds the wanted columns in a log, however it was saved, and gives their cells as text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.formats.delimited import text_table
from zonojax.logs.formats.headers import Name, NoHeader, Remark, find_header, places_without_header
from zonojax.logs.formats.xlsx import workbook_table
from zonojax.parsing.encodings import decode, read_bytes
from zonojax.parsing.matlab import is_matlab, numeric_arrays


def _matlab_table(data: bytes, names: Sequence[Name], remark: Remark) -> tuple[Any, list[int]]:
    """A vector is a column of its name. A matrix y has the columns y1, y2 and so on."""
    import pandas

    try:
        arrays = numeric_arrays(data)
    except InputError:
        raise
    except Exception as error:  # The reader has many errors for a damaged file.
        raise InputError(f"cannot be read as a MATLAB file ({error}). Save it again.") from None
    tables = {
        name: array.T if array.shape[0] < array.shape[1] else array
        for name, array in arrays.items()
        if array.ndim == 2 and array.size > 1
    }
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


def _frame_table(log: Any, names: Sequence[Name], remark: Remark) -> tuple[Any, list[int]]:
    import pandas

    try:
        frame = pandas.DataFrame(np.asarray(log) if hasattr(log, "devices") else log)
    except (TypeError, ValueError):
        raise InputError(
            "the log must be a path or a data frame. Pass arrays as inputs= and outputs=."
        ) from None
    if isinstance(frame.columns, pandas.RangeIndex) and frame.index.name is None:
        places = places_without_header(frame.shape[1], names, remark)
    else:
        frame = frame.reset_index(drop=frame.index.name is None or frame.index.name in frame)
        places = find_header([(None, list(frame.columns))], names, remark)[1]
    return frame.set_axis([0] * len(frame)), places


def read_columns(
    log: Any,
    names: Sequence[Name],
    remark: Remark = lambda _: None,
    blank_is_missing: bool = False,
) -> list[Any]:
    """The named columns of a file or a data frame, as pandas series of text, indexed by line.

    `remark` is told of whatever had to be assumed. A blank row is passed over, unless it stands
    for missing values.
    """
    if not isinstance(log, str | Path):
        frame, places = _frame_table(log, names, remark)
    elif (data := read_bytes(Path(log), limited=False)).startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook. Save it as .xlsx or CSV.")
    elif data.startswith(b"PK\x03\x04"):
        frame, places = workbook_table(data, names, remark, blank_is_missing)
    elif is_matlab(data) or Path(log).suffix.lower() == ".mat":
        frame, places = _matlab_table(data, names, remark)
    else:
        frame, places = text_table(decode(data), names, remark, blank_is_missing)
    columns = [frame.iloc[:, place] for place in places]
    return [
        column.astype(object).where(column.notna(), "").astype(str).str.strip()
        for column in columns
    ]
