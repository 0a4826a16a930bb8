"""A matrix that was saved as text, with or without labels for its rows and columns."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.studies.parsing.cells import detect_decimal, guess_separator, is_comment, parse_numbers
from zonojax.studies.parsing.lazy_pandas import Column, pandas

# Whether the study can use a matrix of so many rows and columns.
Fits = Callable[[int, int], bool]
# What stands above the rows' labels.
_CORNER = re.compile(r"(?i)|unnamed.*|index|row")
_WORD = re.compile(r"(?i)(?!(nan|inf|infinity)$)[^\W\d].*")


def _starts_the_numbers(line: str) -> bool:
    """Whether the line is past the titles and column names: it has a cell that is a number."""
    number = r"""["']?\s*[-+−]?([.,]?\d[\d.,eE+-]*|nan|inf)["']?\s*"""
    return bool(re.search(rf"^{number}([,;\s]|$)|[,;\t]{number}([,;\t]|$)", line, re.IGNORECASE))


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line.rstrip(f" {separator}")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _counts_from(first: int, cells: Sequence[str]) -> bool:
    return len(cells) > 0 and all(cell == str(n) for n, cell in enumerate(cells, start=first))


def _corners(header: Sequence[str]) -> int:
    """The number of cells at the header's start that name no column."""
    return next((n for n, cell in enumerate(header) if not _CORNER.fullmatch(cell)), 0)


def _labelled_header(lines: Sequence[str], separator: str) -> list[str]:
    """The first line's cells, if it numbers the columns beside a column of the rows' labels."""
    if len(lines) < 2:
        return []
    header = _split(lines[0], separator)
    labels = [_split(line, separator)[0] for line in lines[1:]]
    if len(header) == len(_split(lines[1], separator)) - 1:
        header = ["", *header]
    corners = _corners(header)
    are_words = all(map(_WORD.fullmatch, labels))
    is_numbered = any(
        _counts_from(first, header[corners:]) and (are_words or _counts_from(first, labels))
        for first in (0, 1)
    )
    return header if corners and is_numbered else []


def _columns(lines: Sequence[str], separator: str) -> list[Column]:
    try:
        table = pandas.read_csv(
            io.StringIO("\n".join(line.strip() for line in lines)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=str,
            keep_default_na=False,
            skipinitialspace=True,
        )
    except pandas.errors.ParserError:
        raise InputError("has rows of different lengths. Give each row as many numbers.") from None
    return [table[name].fillna("").str.strip().astype(object) for name in table]


def _filled(columns: list[Column]) -> list[Column]:
    return [column for column in columns if (column != "").any()]


def _below_names(columns: list[Column], header: Sequence[str]) -> list[Column]:
    """The columns of numbers, without those that the header shows to be the rows' labels."""
    while len(columns) > len(header) and (columns[-1] == "").all():
        columns = columns[:-1]
    if len(header) != len(columns) or len(columns) < 2 or not all(header[1:]):
        return _filled(columns)
    are_words = all(map(_WORD.fullmatch, columns[0]))
    return _filled(columns[max(_corners(header), are_words) :])


def _have_points(column: Column) -> Column:
    return column.str.contains(r"[.,eE]")


def _without_numbered_header(columns: list[Column], fits: Fits, file: str) -> list[Column]:
    """pandas numbers a matrix's columns from 0, which looks like one more row."""
    first = [column.iloc[0] for column in columns]
    below = [column.iloc[1:] for column in columns]
    rows = len(columns[0])
    is_too_long = not fits(rows, len(columns))
    is_numbered = _counts_from(0, first) or (
        is_too_long and len(first) > 1 and _counts_from(1, first)
    )
    if rows < 2 or not is_numbered or not fits(rows - 1, len(columns)):
        return columns
    # What writes the number 1 as 1.0 would not have written the first line's so.
    is_unlike = all(_have_points(column).all() for column in below) and any(
        column.str.fullmatch(r"-?\d+[.,]0+").any() for column in below
    )
    start = f"{file}: its first line, {', '.join(first[:4])}{', …' * (len(first) > 4)},"
    if is_too_long or (is_unlike and len(columns) > 1):
        warnings.warn(
            f"{start} is taken as a header that numbers the columns. If it is a row, write its 0 "
            "as 0.0. If not, save the file with header=False.",
            stacklevel=2,
        )
        return below
    # pandas writes either all of a column's numbers with a point, or none.
    if len(columns) > 1 or _have_points(below[0]).nunique() == 1:
        warnings.warn(
            f"{start} is taken as a row, but may be a header that numbers the columns. If it is "
            "a header, remove it. If not, write its 0 as 0.0.",
            stacklevel=2,
        )
    return columns


def _without_numbered_index(columns: list[Column], fits: Fits, file: str) -> list[Column]:
    """pandas numbers the rows too, which looks like one more column."""
    rows = len(columns[0])
    if (
        len(columns) < 2
        or not _counts_from(0, list(columns[0]))
        or not fits(rows, len(columns) - 1)
    ):
        return columns
    if not fits(rows, len(columns)):
        warnings.warn(
            f"{file}: its first column is taken as an index that numbers the rows. Save the file "
            "with index=False.",
            stacklevel=2,
        )
        return columns[1:]
    if rows > 2 or (rows == 2 and all(_have_points(column).all() for column in columns[1:])):
        warnings.warn(
            f"{file}: its first column is taken as part of the matrix, but may be an index that "
            "numbers the rows. If it is an index, remove it. If not, write its 0 as 0.0.",
            stacklevel=2,
        )
    return columns


def text_matrix(text: str, fits: Fits, file: str) -> Float[np.ndarray, "rows columns"]:
    """The matrix in the text of this `file`. Where labels look like numbers, `fits` may tell."""
    numbered = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip().strip(",; \t") and not is_comment(line)
    ]
    title = ""
    while numbered and not _starts_the_numbers(numbered[0][1].strip()):
        title = numbered.pop(0)[1]
    if not numbered:
        raise InputError("holds no numbers. Give one row of the matrix on each line.")
    lines = [line for _, line in numbered]
    separator = guess_separator("\n".join(line.strip() for line in lines))
    if header := _labelled_header(lines, separator):
        columns = _below_names(_columns(lines[1:], separator), header)
    else:
        columns = _below_names(_columns(lines, separator), _split(title, separator))
        columns = _without_numbered_header(columns, fits, file)
        columns = _without_numbered_index(columns, fits, file)
    decimal = detect_decimal(columns, "Write the numbers with decimal points.")
    matrix = np.column_stack([parse_numbers(column, decimal) for column in columns])
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        line = numbered[row - len(matrix)][0]
        raise InputError(
            f"line {line}, column {column + 1} is {columns[column].iloc[row]!r}. Give a number."
        )
    return matrix
