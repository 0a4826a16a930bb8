"""The cells of a data frame, whatever its index and its columns' types."""

import io
from collections.abc import Sequence

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.reading.formats.header_rows import repeated_headers
from zonojax.logs.reading.formats.headers import (
    Name,
    Remark,
    has_all,
    places_in,
    places_without_header,
)
from zonojax.studies.parsing.lazy_pandas import Column, Frame, pandas


def as_frame(log: object) -> Frame:
    """The log as a data frame. An index with one name is its first column too."""
    try:
        frame = pandas.DataFrame(np.asarray(log) if hasattr(log, "devices") else log)
    except (TypeError, ValueError):
        raise InputError(
            "the log must be a path or a data frame. Pass arrays as inputs= and outputs=."
        ) from None
    if frame.index.name is None or frame.index.name in frame:
        return frame
    return frame.reset_index().set_axis(frame.index)


def parquet_frame(data: bytes) -> Frame:
    """The data frame in a Parquet file."""
    try:
        return as_frame(pandas.read_parquet(io.BytesIO(data)))
    except ImportError:
        raise InputError('is a Parquet file. To read it: pip install ".[parquet]"') from None
    except Exception as error:  # The reader has many errors for a damaged file.
        raise InputError(f"cannot be read as Parquet ({error}). Save it again.") from None


def _has_header(frame: Frame) -> bool:
    return type(frame.columns).__name__ != "RangeIndex"


def _levels(index: "pandas.Index") -> list["pandas.Index"]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _holds_times(level: "pandas.Index") -> bool:
    return level.dtype.kind in "mM" or type(level).__name__ == "PeriodIndex"


def _labels(frame: Frame, known: Sequence[Name]) -> list[Name]:
    """The columns' names. If they have several levels, those of one that has the `known` names."""
    if not _has_header(frame):
        return list(range(1, frame.shape[1] + 1))
    whole = list(map(str, frame.columns))
    if frame.columns.nlevels == 1:
        return list(whole)
    in_rows = [name for name in known if name not in frame.index.names]
    choices = [whole, *(list(map(str, level)) for level in _levels(frame.columns))]
    return list(next((labels for labels in choices if has_all(labels, in_rows)), whole))


def _index_columns(
    frame: Frame, labels: list[Name], time: Name | None
) -> dict[Name, "pandas.Index"]:
    """The index's levels that are no columns yet. Times with no name take that of the `time`."""
    levels = _levels(frame.index)
    found = {str(level.name): level for level in levels if level.name is not None}
    named: dict[Name, pandas.Index] = {
        name: level for name, level in found.items() if name not in labels
    }
    unnamed = [level for level in levels if level.name is None and _holds_times(level)]
    if isinstance(time, str) and len(unnamed) == 1 and not has_all([*labels, *named], [time]):
        named[time] = unnamed[0]
    return named


def frame_header(frame: Frame, known: Sequence[Name]) -> list[Name]:
    """The columns' names or numbers, and then those of the `known` that mean the index."""
    labels = _labels(frame, known)
    lacking = [name for name in known if not has_all(labels, [name])]
    in_index = _index_columns(frame, labels, next(iter(known), None))
    return [*labels, *(level for level in in_index if any(has_all([level], [n]) for n in lacking))]


def _remark_on_unused_times(frame: Frame, remark: Remark) -> None:
    for level in filter(_holds_times, _levels(frame.index)):
        times = level.to_timestamp() if hasattr(level, "to_timestamp") else level
        steps = times[1:] - times[:-1]
        if len(steps) and not steps.max() <= 1.5 * steps.min():
            remark(
                "The times in the index have gaps or uneven steps, but the rows are taken as "
                f'evenly spaced. To use them, give time = "{level.name or "time"}".'
            )


def _without_repeated_headers(frame: Frame, labels: list[Name], remark: Remark) -> Frame:
    """pandas reads a file's repeated header as a row, and so all its columns as text."""
    if frame.empty or any(dtype.kind not in "OU" for dtype in frame.dtypes):
        return frame
    if not frame.iloc[:, 0].isin(labels[:1]).any():
        return frame
    rows = [labels, *frame.to_numpy(object, na_value="")]
    repeats = repeated_headers(["\t".join(map(str, row)) for row in rows], 1, "\t", remark)
    return frame.iloc[[row for row in range(len(frame)) if row + 1 not in repeats]]


def frame_table(
    frame: Frame, names: Sequence[Name], remark: Remark, _: bool, as_text: int
) -> tuple[Frame, list[int]]:
    """The frame with its index as further columns, and the names' places in it.

    If any columns are wanted `as_text`, the first name is that of the time.
    """
    timed = as_text > 0
    if not timed:
        _remark_on_unused_times(frame, remark)
    labels = _labels(frame, names)
    frame = _without_repeated_headers(frame, labels, remark)
    in_index = _index_columns(frame, labels, names[0] if timed else None)
    time_in_index = timed and has_all(list(in_index), names[:1]) and not has_all(labels, names[:1])
    if time_in_index and not has_all(frame.index.names, names[:1]):
        remark(f"The times in the index are read as {names[0]!r}.")
    header = [*labels, *in_index]
    if _has_header(frame):
        searched = labels if has_all(labels, names) else header
        places = places_in(searched, names, remark)
    elif time_in_index:
        places = places_in(header, names[:1], remark)
        places += places_without_header(len(labels), names[1:], remark)
    else:
        places = places_without_header(len(labels), names, remark)
    table = frame.reset_index(drop=True).set_axis(labels, axis=1)
    if in_index:
        table = pandas.concat([table, pandas.DataFrame(in_index)], axis=1)
    return table.set_axis([0] * len(table)), places


def _as_floats(column: Column) -> np.ndarray | None:
    """The values, if the column's type is one of real numbers. A short float stays short."""
    dtype = column.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        dtype = dtype.categories.dtype
    dtype = getattr(
        dtype, "subtype" if isinstance(dtype, pandas.SparseDtype) else "numpy_dtype", dtype
    )
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fiub":
        return None
    wanted = dtype if dtype.kind == "f" and dtype.itemsize < 8 else np.dtype(float)
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(wanted)
    return np.array(column.astype(object).where(column.notna(), np.nan), wanted)


def cells_of(column: Column, as_text: bool) -> Column:
    """A table's column as floats, or else as text with "" for a missing value."""
    floats = _as_floats(column)
    if floats is not None and not as_text:
        return pandas.Series(floats, column.index, name=column.name, copy=False)
    cells = column.astype(object)
    if floats is not None and floats.dtype != float:
        # A short float stands for the decimal number that it prints as.
        cells = pandas.Series(floats.astype(str), column.index, object, column.name)
    return cells.where(column.notna(), "").astype(str).str.strip().astype(object)
