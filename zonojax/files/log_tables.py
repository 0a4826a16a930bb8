"""Finds the wanted columns in a log, however it was saved, and gives their cells as text."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zonojax.errors import InputError, unknown
from zonojax.files.cells import is_comment
from zonojax.files.text import decode, read_bytes

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN_LINES = 1000


def _plain(name: Any) -> str:
    return re.sub(r"[\s_\u200b\ufeff-]+", "", str(name)).strip("#%'\"").casefold()


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]$", "", name)


def _places(header: Sequence[Any], name: str) -> list[int]:
    """The columns that `name` may mean: as it is, else in any case, else with a unit after it."""
    for simplify in (
        lambda text: str(text).strip(),
        _plain,
        lambda text: _without_unit(_plain(text)),
    ):
        wanted = simplify(name)
        if places := [index for index, cell in enumerate(header) if simplify(cell) == wanted]:
            return places
    return []


def _find_header(
    candidates: Sequence[tuple[Any, Sequence[Any]]], names: Sequence[str]
) -> tuple[Any, list[int]]:
    """The first candidate row that has all the names, and their places in it."""
    nearest: tuple[tuple[int, int], Sequence[Any]] = ((-1, 0), [])
    for label, header in candidates:
        places = [_places(header, name) for name in names]
        if all(places):
            for name, found in zip(names, places):
                if len(found) > 1:
                    raise InputError(
                        f"has {len(found)} columns that may be {name!r}. Rename all but one."
                    )
            return label, [found[0] for found in places]
        words = sum(bool(re.search(r"^\W*[^\W\d]", str(cell))) for cell in header)
        nearest = max(
            nearest, ((sum(map(bool, places)), words), header), key=lambda entry: entry[0]
        )
    missing = next(name for name in names if not _places(nearest[1], name))
    columns = (
        [str(cell).strip() for cell in nearest[1] if str(cell).strip()] if nearest[0][1] else []
    )
    raise InputError(
        f"{unknown('column', missing, columns[:30])} Name the log's columns in the study's [log] "
        "table."
    )


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader(
                [line.strip() if separator == " " else line],
                delimiter=separator,
                skipinitialspace=True,
            ),
            [],
        )
    except csv.Error:
        return []


def _as_text(frame: Any, places: list[int]) -> list[Any]:
    columns = [frame.iloc[:, place] for place in places]
    return [
        column.astype(object).where(column.notna(), "").astype(str).str.strip()
        for column in columns
    ]


def _from_text(text: str, names: Sequence[str]) -> list[Any]:
    import pandas

    if not text.strip():
        raise InputError("is empty. Give a header and one sample a row.")
    lines = text.split("\n")
    head = list(enumerate(lines[:_HEADER_WITHIN_LINES]))
    # A header may be written as a comment, but a true header wins over such a comment.
    head.sort(key=lambda entry: is_comment(entry[1]))
    candidates = [
        ((index, mark), _split(line.lstrip("#%/ "), mark))
        for index, line in head
        if re.search(r"[^\W\d]", line)
        for mark in _SEPARATORS
    ]
    (start, separator), places = _find_header(candidates, names)
    width = len(_split(lines[start].lstrip("#%/ "), separator))
    numbers = [
        n
        for n in range(start + 1, len(lines))
        if lines[n].strip(' \t,;|"\x1a') and not is_comment(lines[n])
    ]
    if not numbers:
        raise InputError("has no rows below its header.")
    body = [lines[n] for n in numbers]
    if separator == " ":
        # A date and a clock time are one cell, though a space parts them.
        body = [
            re.sub(r'(?<!")(\d+[-/.]\d+[-/.]\d+) (\d+:\d\d)', r"\1T\2", line)
            if ":" in line
            else line
            for line in body
        ]
    _check_widths(body, numbers, separator, width)
    try:
        frame = pandas.read_csv(
            io.StringIO("\n".join(body)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            usecols=range(width)
            if separator != " " and body[0].count(separator) >= width - 1
            else None,
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except (pandas.errors.ParserError, ValueError) as error:
        raise InputError(
            f"cannot be read as a table ({str(error).strip()}). Check its quotes."
        ) from None
    # A quoted cell that spans lines makes later line numbers a little low.
    return _as_text(frame.set_axis([n + 1 for n in numbers[: len(frame)]]), places)


def _check_widths(body: list[str], numbers: list[int], separator: str, width: int) -> None:
    """Refuse rows whose cells cannot be matched with the header's names."""
    inside_quotes = False
    for number, line in zip(numbers, body):
        continued, inside_quotes = inside_quotes, inside_quotes ^ (line.count('"') % 2 == 1)
        if (
            continued
            or inside_quotes
            or (len(line.split()) if separator == " " else line.count(separator) + 1) == width
        ):
            continue
        cells = _split(line, separator)
        if any(cell.strip() for cell in cells[width:]) or (separator == " " and len(cells) < width):
            mend = {
                ",": "If it has decimal commas, save it with semicolons.",
                " ": "Write NaN for an empty cell.",
            }
            raise InputError(
                f"line {number + 1} has {len(cells)} cells, and the header has {width}. "
                f"{mend.get(separator, 'Mend the line.')}"
            )


def _from_workbook(data: bytes, names: Sequence[str]) -> list[Any]:
    import pandas

    try:
        sheets = pandas.read_excel(
            io.BytesIO(data),
            sheet_name=None,
            header=None,
            dtype=object,
            engine="openpyxl",
            keep_default_na=False,
        )
    except Exception as error:  # The reader has many errors for a damaged workbook.
        raise InputError(
            f"cannot be read as an .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    candidates = [
        ((name, row), cells)
        for name, sheet in sheets.items()
        for row, cells in enumerate(sheet.head(_HEADER_WITHIN_LINES).to_numpy(na_value=""))
    ]
    (name, start), places = _find_header(candidates, names)
    rows = sheets[name].iloc[start + 1 :]
    rows = rows[(rows.notna() & (rows != "")).any(axis=1)]
    return _as_text(rows.set_axis(rows.index + 1), places)


def read_columns(log: Any, names: Sequence[str]) -> list[Any]:
    """The named columns of a file or a data frame, as pandas series of text, indexed by line."""
    import pandas

    if isinstance(log, str | Path):
        data = read_bytes(Path(log), limited=False)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("is an old .xls workbook. Save it as .xlsx or CSV.")
        return (
            _from_workbook(data, names)
            if data.startswith(b"PK\x03\x04")
            else _from_text(decode(data), names)
        )
    try:
        frame = pandas.DataFrame(log)
    except (TypeError, ValueError):
        raise InputError(
            "the log must be a path or a data frame. Pass arrays as inputs= and outputs=."
        ) from None
    frame = frame.reset_index(drop=frame.index.name is None or frame.index.name in frame)
    return _as_text(
        frame.set_axis([0] * len(frame)), _find_header([(None, list(frame.columns))], names)[1]
    )
