"""The cells of a log that was saved as text."""

import contextlib
import csv
import functools
import io
import re
import warnings
from collections.abc import Sequence

from zonojax.errors import InputError
from zonojax.logs.reading.formats.header_rows import NEW_HEADER_MEND, repeated_headers
from zonojax.logs.reading.formats.headers import (
    HEADER_WITHIN_LINES,
    Name,
    Remark,
    Row,
    are_tag_numbers,
    find_table,
    header_among,
)
from zonojax.studies.parsing.cells import guess_separator, is_comment
from zonojax.studies.parsing.lazy_pandas import Frame, pandas

_SEPARATORS = (",", ";", "\t", "|", " ")
_MANY_CELLS = 500_000
_HEAD_CHARACTERS = 2_000_000
_MOST_HEADER_BREAKS = 1000
_LAST_ROWS = 21
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d")
# A word is what only a title or a header has: more than a number, a time or a missing value does.
_WORD = re.compile(r"(?i)(?<![\w.])(?!(nan?|null|none|[ap]m|days?|n/a)\b)(?<!n/)[^\W\d]")


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\x1a')


def _joined_dates(line: str) -> str:
    """A date and a clock time are one cell, though a space parts them."""
    return re.sub(r'(?<!")(\d+[-/.]\d+[-/.]\d+) (\d+:\d)', r"\1T\2", line) if ":" in line else line


def _as_sample(index: int, line: str, wanted: int) -> Row:
    """The line as the first of a table that has no header."""
    separator = guess_separator(_joined_dates(line))
    cells = _split(_joined_dates(line) if separator == " " else line, separator)
    width = max(place + 1 for place, cell in enumerate(cells) if cell.strip() or place < wanted)
    return (index, separator if width > 1 else ","), ["?"] * width


def _find_table(lines: list[str], names: Sequence[Name], remark: Remark) -> tuple[Row, list[int]]:
    """The first sample's line and the separator, the header's cells, and the names' places."""
    head = [entry for entry in enumerate(lines[:HEADER_WITHIN_LINES]) if not _is_blank(entry[1])]
    # A header may be written as a comment, but a true header wins over such a comment.
    head.sort(key=lambda entry: is_comment(entry[1]))
    headers = [
        ((index + 1, mark), _split(line.lstrip("#%/ "), mark))
        for index, line in head
        if re.search(r"[^\W\d]", line)
        for mark in _SEPARATORS
    ]
    for mark in _SEPARATORS if len(head) > 1 else ():
        if are_tag_numbers(cells := _split(head[0][1], mark), _split(head[-1][1], mark)):
            headers.append(((head[0][0] + 1, mark), cells))
    titled = not head or bool(_WORD.search(head[0][1])) or is_comment(head[0][1])
    rows = [row for row in head if _NUMBER.match(row[1].lstrip('"')) and not is_comment(row[1])]
    if not rows and all(isinstance(name, int) for name in names):
        raise InputError("has no row that starts with a number. Name its columns in [log].")
    sample = _as_sample(*(rows if titled else head)[0], len(names)) if rows else None
    return find_table(headers, sample, titled, names, remark)


def _is_row(line: str, separator: str, width: int) -> bool:
    """Whether the line is a sample. One that starts like a comment is, if it has a row's form."""
    if not is_comment(line):
        return not _is_blank(line)
    cells = _split(line, separator)
    if width == 1:
        return bool(re.fullmatch(r"\s*##+\s*", line))
    marked = separator == " " and cells[:1] in (["#"], ["%"], ["//"])
    return len(cells) == width and not marked and any(map(_NUMBER.match, cells[1:]))


def _lines(text: str) -> list[str]:
    """The lines, with each header cell that has line breaks joined onto one."""
    lines = text.split("\n")
    for index, line in enumerate(lines[:HEADER_WITHIN_LINES]):
        if _NUMBER.match(line.lstrip('"')):
            break
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line):
            for end in range(index + 2, min(len(lines), index + _MOST_HEADER_BREAKS)):
                if (joined := " ".join(lines[index:end])).count('"') % 2 == 0:
                    lines[index:end] = [*[""] * (end - index - 1), joined]
                    return lines
    return lines


def text_header(text: str, known: Sequence[Name]) -> list[Name]:
    """The names of all columns, or their numbers if there is no header."""
    lines = _lines(text[:_HEAD_CHARACTERS])[:HEADER_WITHIN_LINES]
    lines = [line for line in lines[: max(2, len(lines) - 1)] if not _is_blank(line)]
    rows = [line for line in lines if not is_comment(line) and re.search(r"\d", line)]
    if not rows:
        raise InputError("has no row with a number. Give a header and one sample a row.")
    # The very last lines may be the header again.
    last = sorted(rows[-_LAST_ROWS:], key=lambda line: len(re.findall(r"\b\d+", line)))
    typical = last[len(last) // 2]
    for mark in ";\t|, ":
        sample = _split(_joined_dates(typical) if mark == " " else typical, mark)
        width = len(sample)
        if width > 1 or mark == " ":
            splits = [
                _split(line.lstrip("#%/ "), mark if width > 1 else ",")
                for line in sorted(lines, key=is_comment)
            ]
            if header := header_among(splits, sample, known):
                return header
    return list(range(1, len(_as_sample(0, typical, 1)[1]) + 1))


def _read_cells(body: list[str], separator: str, width: int, numeric: Sequence[int]) -> Frame:
    """The cells as text. In a large file the `numeric` columns become numbers, if all are plain."""
    full = separator != " " and body[0].count(separator) >= width - 1
    read = functools.partial(
        pandas.read_csv,
        sep=r"\s+" if separator == " " else separator,
        header=None,
        names=range(width),
        usecols=range(width) if full else None,
        index_col=False,
        skipinitialspace=True,
    )
    data = "\n".join(body).encode()
    if len(body) * len(numeric) > _MANY_CELLS:
        types = dict.fromkeys(range(width), object) | dict.fromkeys(numeric, float)
        # The newest pandas is exact without being asked, and warns of the request.
        with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            blanks = {
                "keep_default_na": False,
                "na_values": {p: ["", "nan", "NaN"] for p in numeric},
            }
            return read(io.BytesIO(data), dtype=types, float_precision="round_trip", **blanks)
    return read(io.BytesIO(data), dtype=object, na_filter=False)


def _repeats(
    lines: list[str], start: int, separator: str, header: Sequence[str], remark: Remark
) -> set[int]:
    """The lines that repeat the header. Columns that are taken by number may have one too."""
    if set(header) == {"?"}:
        above = (n + 1 for n in range(start) if not _is_blank(lines[n]))
        start = max((n for n in above if _WORD.search(lines[n - 1])), default=0)
    return repeated_headers(lines, start, separator, remark)


def _ends_short(body: list[str], separator: str) -> bool:
    """Whether the very last cell has fewer characters than each of those above it."""
    *above, last = (len(line.rpartition(separator)[2].strip()) for line in body[-_LAST_ROWS:])
    return len(body) >= _LAST_ROWS and 0 < last < min(above)


def text_table(
    text: str, names: Sequence[Name], remark: Remark, blank_is_missing: bool, as_text: int
) -> tuple[Frame, list[int]]:
    """A data frame of all cells, indexed by line, and the names' places in it.

    The first `as_text` of the named columns stay text, even in a large file.
    """
    if not text.strip():
        raise InputError("is empty. Give a header and one sample a row.")
    lines = _lines(text)
    ((start, separator), header), places = _find_table(lines, names, remark)
    width = len(header)
    numbers = [n for n in range(start, len(lines)) if _is_row(lines[n], separator, width)]
    if repeats := _repeats(lines, start, separator, header, remark):
        numbers = [n for n in numbers if n not in repeats]
    if not numbers:
        raise InputError("has no rows below its header.")
    body = [_joined_dates(lines[n]) if separator == " " else lines[n] for n in numbers]
    if numbers[-1] == len(lines) - 1 and max(places) == width - 1 and _ends_short(body, separator):
        remark(f"The last line, {len(lines):,}, has no end and a short number. It may be cut off.")
    short = _check_widths(body, numbers, separator, header, max(places) + 1)
    try:
        frame = _read_cells(body, separator, width, places[as_text:])
    except (pandas.errors.ParserError, ValueError) as error:
        raise InputError(
            f"cannot be read as a table ({str(error).strip()}). Check its quotes."
        ) from None
    # A row may leave out notes at its end. If numbers belong there, any cell may be the lost one.
    left_out = frame.columns[short[1] :] if short else []
    if short and any(frame[name].fillna("").str.match(_NUMBER).any() for name in left_out):
        raise _wrong_width(*short, width, separator)
    # A quoted cell that spans lines makes later line numbers a little low.
    frame = frame.set_axis([n + 1 for n in numbers[: len(frame)]])
    if blank_is_missing:
        blank = [n + 1 for n in range(numbers[0], numbers[-1]) if _is_blank(lines[n])]
        frame = with_blank_rows(frame, [line for line in blank if line - 1 not in repeats])
    return frame.set_axis([cell.strip() for cell in header], axis=1), places


def with_blank_rows(frame: Frame, blank: Sequence[int]) -> Frame:
    """The table with these lines as empty rows, unless it is just double-spaced."""
    every_other = (frame.index[1:] - frame.index[:-1] == 2).all()
    spaced = len(frame) > 2 and len(blank) == len(frame) - 1 and every_other
    return frame if spaced else frame.reindex(sorted([*frame.index, *blank]))


def _wrong_width(number: int, count: int, width: int, separator: str) -> InputError:
    mend = "Mend the line."
    if separator == " ":
        mend = "Write NaN for an empty cell."
    elif count < width:
        mend = "Keep the separators around an empty cell."
    elif separator == ",":
        mend = "If it has decimal commas, save it with semicolons."
    return InputError(f"line {number + 1} has {count} cells, and the table has {width}. {mend}")


def _check_widths(
    body: list[str], numbers: list[int], separator: str, header: Sequence[str], needed: int
) -> tuple[int, int] | None:
    """Refuse rows whose cells do not match the header's. Return the shortest that still may."""
    width, inside_quotes, shortest = len(header), False, None
    named = max(index + 1 for index, cell in enumerate(header) if cell.strip())
    for number, line in zip(numbers, body):
        continued, inside_quotes = inside_quotes, inside_quotes ^ (line.count('"') % 2 == 1)
        count = len(line.split()) if separator == " " else line.count(separator) + 1
        if continued or inside_quotes or (count == width and '"' not in line):
            continue
        cells = _split(line, separator)
        least = width if separator == " " else needed
        if len(cells) < least or any(cell.strip() for cell in cells[width:]):
            if len(cells) > 1 and all(_WORD.match(cell.strip()) for cell in cells if cell.strip()):
                raise InputError(f"line {number + 1} has words and no numbers. {NEW_HEADER_MEND}")
            raise _wrong_width(number, len(cells), width, separator)
        if len(cells) < (shortest[1] if shortest else named):
            shortest = (number, len(cells))
    return shortest
