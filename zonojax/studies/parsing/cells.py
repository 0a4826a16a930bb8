"""Numbers as spreadsheets write them: with decimal commas, digit groups and odd minus signs."""

import re

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.studies.parsing.lazy_pandas import Column, pandas

# A spreadsheet's error code, in any language, or its mark for a cell that is too narrow.
_ERROR_CODE = r"#(N/[AD]\b|NV\b|[^\sa-z,;]+[!?]|#+\s*[,;|\t]|#+ +[-+.\d])"
_COMMENT = re.compile(rf"\s*(%|//|```|(?!{_ERROR_CODE})#)")
# What sets off thousands besides a point or a comma: spaces of any width, and apostrophes.
GROUP_MARKS = " \u00a0\u2000-\u200a\u202f\u205f\u3000'‘’ʼ′´`"
# A number that reads either way, such as 1,234.
_GROUPED = r"[-+−]?[1-9]\d{{0,2}}{mark}\d{{3}}"
_DECIMAL = r"[-+−]?(?:\d*|\d{{1,3}}(?:[{others}]\d{{3}})+){mark}\d*(?:[eE][-+]?\d+)?"


def guess_separator(rows: str) -> str:
    """What parts the numbers of these rows. A space stands for any run of spaces."""
    for mark in ";\t|":
        if mark in rows:
            return mark
    return "," if "," in rows and not re.search(r"\d +[-+.\d]", rows) else " "


def is_comment(line: str) -> bool:
    """Whether the line is a comment. One that starts with a spreadsheet's error code is data."""
    return bool(_COMMENT.match(line))


def detect_decimal(columns: list[Column], mend: str) -> str:
    """The decimal mark of these columns of text, or the error that says why it cannot be told."""
    with_comma = [column[column.str.contains(",", regex=False)] for column in columns]
    if not any(map(len, with_comma)):
        return "."

    def example(mark: str, other: str) -> str | None:
        """A cell in which `mark` can only be the decimal mark."""
        mark, other = (character.replace(".", r"\.") for character in (mark, other))
        for column in columns:
            cells = column.drop_duplicates()
            as_decimal = cells.str.fullmatch(_DECIMAL.format(mark=mark, others=GROUP_MARKS + other))
            cells = cells[as_decimal & ~cells.str.fullmatch(_GROUPED.format(mark=mark))]
            if len(cells):
                return cells.iloc[0]
        return None

    comma, point = example(",", "."), example(".", ",")
    if comma and point:
        raise InputError(f"mixes decimal marks, as in {comma!r} and {point!r}. Use one of them.")
    if not comma and not point:
        first = next(cells.iloc[0] for cells in with_comma if len(cells))
        raise InputError(f"the comma in {first!r} may mark decimals or thousands. {mend}")
    return "," if comma else "."


def parse_numbers(column: Column, decimal: str) -> Float[np.ndarray, " rows"]:
    """A column of text as numbers, with NaN for each cell that is not one."""
    if decimal == ".":
        try:
            return np.array(column.to_numpy(object), float)
        except ValueError:
            pass
    group, mark = (r"\.", ",") if decimal == "," else (",", r"\.")
    text = column.reset_index(drop=True).str.replace("−", "-", regex=False)
    grouped = text.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(?:[{GROUP_MARKS}{group}]\d{{3}})+(?:{mark}\d*)?"
    )
    text = text.mask(grouped, text[grouped].str.replace(f"[{GROUP_MARKS}{group}]", "", regex=True))
    if decimal == ",":
        text = text.mask(text.str.contains(".", regex=False), "?").str.replace(
            ",", ".", regex=False
        )
    # pandas finds the numbers, and Python converts them, which it does to the last digit.
    valid = pandas.to_numeric(text, errors="coerce").notna()
    return np.array(text.where(valid, "nan").to_numpy(object), float)
