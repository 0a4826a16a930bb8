"""Finds the wanted columns among a log's names, or by their places if it has none."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from zonojax.errors import InputError, unknown
from zonojax.studies.parsing.cells import GROUP_MARKS

# A column's name, or its number from 1.
Name = str | int
Remark = Callable[[str], None]
# Where in its file a row is, in the format's own terms, and its cells.
Row = tuple[Any, Sequence[Any]]
HEADER_WITHIN_LINES = 1000
_BRACKET = re.compile(r"[(\[].*[)\]]$")
# In a unit such as [mV] or (MW), the letter case is the meaning.
_MEGA = re.compile(r"(?<=[(\[])M(?=[A-Z]\w?[)\]/])")
_VALUE = rf"(?i)[-+−]?[.,]?\d[\d.,:/e+\-T{GROUP_MARKS}]*\W?\w?\w?|nan|true|false|on|off"
# Campbell's loggers begin with a title that may be as wide as the table.
_FORMAT_MARKS = ("TOA5", "TOACI1")


class NoHeader(InputError):
    """No row has all the wanted names."""


def _plain(name: object) -> str:
    text = re.sub(r"[\s_\u200b\ufeff-]+", "", str(name)).strip("#%'\"")
    return _MEGA.sub("mega", text).casefold()


def bracket(name: object) -> str:
    """What a name has in brackets at its end, in a form for comparing."""
    found = _BRACKET.search(_plain(name))
    return found[0][1:-1] if found else ""


def _places(header: Sequence[object], name: Name) -> list[int]:
    """The columns that `name` may mean: as it is, else in any case, else give or take a bracket."""
    if isinstance(name, int):
        return [name - 1] if name <= len(header) else []

    if exact := [index for index, cell in enumerate(header) if str(cell).strip() == name.strip()]:
        return exact

    def but_for_a_bracket(cell: object) -> bool:
        stems = {_BRACKET.sub("", _plain(text)) for text in (cell, name)}
        return len(stems) == 1 and len({bracket(cell), bracket(name)} - {""}) < 2

    for matches in (lambda cell: _plain(cell) == _plain(name), but_for_a_bracket):
        if places := [index for index, cell in enumerate(header) if matches(cell)]:
            return places
    return []


def has_all(header: Sequence[object], names: Sequence[Name]) -> bool:
    """Whether the header has a column for each name."""
    return all(_places(header, name) for name in names)


def _confirmed(header: Sequence[object], names: Sequence[Name], remark: Remark) -> list[int]:
    """Each name's one column, which no other name has."""
    places: list[int] = []
    for name in names:
        place, *others = _places(header, name)
        cell = str(header[place]).strip()
        if others:
            raise InputError(
                f"has {1 + len(others)} columns that may be {name!r}. Rename all but one."
            )
        if place in places:
            raise InputError(
                f"has one column, {cell!r}, for both {names[places.index(place)]!r} and {name!r}. "
                "Give each a column of its own."
            )
        if isinstance(name, str) and bracket(cell) != bracket(name):
            remark(f"The column {cell!r} is read as {name!r}.")
        places.append(place)
    return places


def find_header(
    candidates: Sequence[Row], names: Sequence[Name], remark: Remark
) -> tuple[Row, list[int]]:
    """The first candidate row that has all the names, and their places in it."""
    nearest: tuple[tuple[int, int], Sequence[object]] = ((-1, 0), [])
    for label, header in candidates:
        found = [bool(_places(header, name)) for name in names]
        if all(found):
            return (label, header), _confirmed(header, names, remark)
        words = sum(bool(re.search(r"^\W*[^\W\d]", str(cell))) for cell in header)
        nearest = max(nearest, ((sum(found), words), header), key=lambda entry: entry[0])
    missing = next(name for name in names if not _places(nearest[1], name))
    columns = [str(cell).strip() for cell in nearest[1] if str(cell).strip() and nearest[0][1]]
    raise NoHeader(
        f"{unknown('column', missing, columns[:30])} Name the log's columns in the study's [log] "
        "table."
    )


def places_in(
    header: Sequence[object], names: Sequence[Name], remark: Remark = lambda _: None
) -> list[int]:
    """The names' places in the one row that can be the header."""
    return find_header([(None, header)], names, remark)[1]


def places_without_header(width: int, names: Sequence[Name], remark: Remark) -> list[int]:
    """The columns by their numbers, or else in the order of the names if there are just as many."""
    numbers = [name for name in names if isinstance(name, int)]
    if len(numbers) == len(names) and max(numbers) <= width:
        return [number - 1 for number in numbers]
    if numbers or width != len(names):
        raise InputError(
            f"has {width} columns and no header. Add one, or give the number of each column in "
            "the study's [log] table, as in outputs = [2, 3]."
        )
    remark(f"The log has no header. Its columns are taken to be {', '.join(map(str, names))}.")
    return list(range(width))


def find_table(
    candidates: Sequence[Row],
    sample: Row | None,
    titled: bool,
    names: Sequence[Name],
    remark: Remark,
) -> tuple[Row, list[int]]:
    """The header among a file's first rows, or else its first `sample`; and the names' places.

    A `titled` file begins with words, so its columns are never taken by their order.
    """
    if sample is None:
        return find_header(candidates, names, remark)
    if not all(isinstance(name, int) for name in names):
        try:
            return find_header(candidates, names, remark)
        except NoHeader:
            if titled:
                raise
    return sample, places_without_header(len(sample[1]), names, remark)


def are_tag_numbers(cells: Sequence[str], sample: Sequence[str]) -> bool:
    """Whether a first row of numbers names the columns: different whole ones, above decimals."""
    whole = {cell.strip() for cell in cells if cell.strip().isdecimal()}
    decimals = sum(bool(re.search(r"\d[.,]\d", cell)) for cell in sample)
    return len(whole) == len(cells) == len(sample) > 2 and 2 * decimals > len(sample)


def header_among(
    rows: Sequence[Sequence[str]], sample: Sequence[str], known: Sequence[Name]
) -> list[Name]:
    """The names in a row that is as wide as the `sample` of data and unlike it; or none.

    Of several such rows, it is the first that has the `known` names and no name twice.
    """
    candidates: list[list[Name]] = []
    for index, row in enumerate(rows):
        names = [cell.strip() for cell in row if cell.strip()]
        if len(row) != len(sample) or 2 * len(names) < len(row) or not names:
            continue
        if names[0] in _FORMAT_MARKS:
            continue
        above_values = any(
            cell.strip()
            and not re.fullmatch(_VALUE, cell.strip())
            and re.fullmatch(_VALUE, below.strip())
            for cell, below in zip(row, sample)
        )
        is_words = not any(re.fullmatch(_VALUE, name) for name in names)
        if is_words or (index == 0 and (above_values or are_tag_numbers(row, sample))):
            candidates.append(list(names))
        elif candidates:
            break
    fitting = [names for names in candidates if has_all(names, known)] or candidates
    different = [names for names in fitting if len(set(names)) == len(names)]
    return next(iter(different or fitting), [])
