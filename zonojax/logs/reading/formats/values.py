"""What exports put in a cell besides a plain number: units, on and off, and rounding."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from zonojax.logs.reading.formats.headers import Remark
from zonojax.studies.parsing.cells import GROUP_MARKS
from zonojax.studies.parsing.lazy_pandas import Column

Values = Float[np.ndarray, " rows"]
MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>", "-", "--", "—", "–"}
SWITCHES = {
    word: digit
    for digit, words in (("1", "true on yes open running"), ("0", "false off no closed stopped"))
    for word in words.split()
}
_WITH_UNIT = (
    rf"^([-+−]?[\d.,{GROUP_MARKS}]*\d(?:[eE][-+]?\d+)?)\s*(?![eE][-+−]?\d)([^\d\s.,:+\-−].*)$"
)
_PLAIN_FORMS = str.maketrans("０１２３４５６７８９．，＋－–‐‑", "0123456789.,+----")
_ODD_FORM = re.compile(r"[０-９]|[–‐‑][.,]?\d")
_UNSIGNED = rf"[\d.,{GROUP_MARKS}]*\d"
_LEDGER_NEGATIVE = rf"^(?:\(({_UNSIGNED})\)|({_UNSIGNED})[-−])$"
_MOST_PLACES = 6
_TURNS = (360.0, 2 * np.pi)
_SAMPLE_ROWS = 50
_SPREAD_ROWS = 2000


def is_text(column: Column) -> bool:
    """Whether the column's cells are text, rather than numbers already."""
    return bool(column.dtype == object)


def _with_plain_signs(column: Column, name: str, remark: Remark) -> Column:
    """The column with plain digits, and with -2 for a ledger's (2) or 2-."""
    # One search through all cells clears most columns, far faster than one for each.
    whole = "\n".join(column) + "\n"
    if not whole.isascii() and _ODD_FORM.search(whole):
        column = column.str.translate(_PLAIN_FORMS).astype(object)
    if not any(end in whole for end in (")\n", "-\n", "−\n")):
        return column
    signed = column.str.replace(_LEDGER_NEGATIVE, r"-\1\2", regex=True).astype(object)
    changed = column[signed != column]
    # Beside numbers with a minus in front, brackets must mean something else.
    if changed.empty or column.str.match(r"[-−][.,]?\d").any():
        return column
    remark(f"In {name}, numbers such as {changed.iloc[0]} are read as negative.")
    return signed


def plain_cells(column: Column, name: str, remark: Remark) -> tuple[Column, str]:
    """The column with on and off as 1 and 0 and without its cells' common unit, and that unit."""
    if not is_text(column):
        return column, ""
    column = _with_plain_signs(column, name, remark)
    head = column[column != ""].iloc[:_SAMPLE_ROWS]
    if head.str.lower().isin(SWITCHES).any():
        remark(f"In {name}, words such as on and off are read as 1 and 0.")
        digits = column.str.lower().map(SWITCHES).astype(object)
        return digits.where(digits.notna(), column), ""
    if not head.str.match(_WITH_UNIT).any():
        return column, ""
    parts = column.str.extract(_WITH_UNIT).astype(object)
    units = parts[1][column.str.match(r"[-+−]?[.,]?\d").astype(bool)]
    # Cells in different units, or a stray word, must not pass for numbers.
    if len(units) < 2 or units.isna().any() or units.nunique() > 1:
        return column, ""
    remark(f"In {name}, the unit {units.iloc[0]!r} is passed over.")
    return parts[0].where(parts[0].notna(), column), units.iloc[0]


def remarks_on_points(column: Column, name: str) -> list[str]:
    """What writes 2.3 as 2.300 would not write 700 so, unless its point marks thousands."""
    if not is_text(column):
        return []
    cells = column.iloc[:: 1 + len(column) // _SPREAD_ROWS]
    with_points = cells[cells.str.contains(".", regex=False)]
    could_be_groups = with_points.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}").all()
    padded = with_points[with_points.str.endswith("0")]
    if padded.empty or not could_be_groups or not cells.str.fullmatch(r"-?\d{2,3}").any():
        return []
    return [
        f"In {name}, the point in {padded.iloc[0]} is read as a decimal point. If it marks "
        'thousands, set decimal = "," in the study\'s [log] table.'
    ]


def as_written(values: Values, stored: Any) -> tuple[Values, float]:
    """In float64, the decimals that were `stored` as short floats, such as 350.1 for 350.100006.

    Also the type's own step, if it is too coarse to tell them and shows in the signal; else 0.
    """
    values = values.astype(float, copy=False)
    if stored not in (np.float16, np.float32) or np.isnan(values).all():
        return values, 0
    step = float(np.spacing(np.nanmax(np.abs(values)).astype(stored)))
    for places in range(_MOST_PLACES + 1):
        decimals = np.round(values, places)
        if step < 10.0**-places and np.array_equal(decimals.astype(stored), values, equal_nan=True):
            return decimals, 0
    return values, step if step > 1e-3 * np.nanstd(values) > 0 else 0


def turn_of(values: Real[np.ndarray, " rows"]) -> float:
    """A full turn, if these are the values of an angle that wraps; else 0."""
    known = values[~np.isnan(values)]
    steps = np.abs(np.diff(known))
    for turn in _TURNS:
        fills_a_turn = len(steps) and 0.9 * turn < np.ptp(known) <= 1.001 * turn
        if not fills_a_turn or min(abs(known.min()), abs(known.min() + turn / 2)) > turn / 10:
            continue
        only_wraps = ((steps < turn / 8) | (steps > 7 * turn / 8)).all()
        if only_wraps and (steps > turn / 2).any() and len(np.unique(known)) > 20:
            return turn
    return 0.0


def mean_direction(values: Values, turn: float) -> float:
    """The mean of an angle, on its circle."""
    return float(
        np.angle(np.nanmean(np.exp(2j * np.pi * values / turn))) * turn / (2 * np.pi) % turn
    )


def unwrapped(values: Values, turn: float, near: float) -> Values:
    """The angle without its jumps of a full turn, starting within half a turn of `near`."""
    known, found = ~np.isnan(values), values.copy()
    found[known] = np.unwrap(np.r_[near, values[known]], period=turn)[1:]
    return found


def last_digits(table: Float[np.ndarray, "rows signals"]) -> Float[np.ndarray, " signals"]:
    """The value of each column's last decimal place, or 0 if it has over six."""
    found, telling = np.zeros(table.shape[1]), np.zeros(table.shape[1], bool)
    for index, column in enumerate(table[:: max(1, len(table) // _SPREAD_ROWS)].T):
        values = np.unique(column[~np.isnan(column)])
        scaled = values[:, None] * 10.0 ** np.arange(_MOST_PLACES + 1)
        is_whole = (np.abs(scaled - np.round(scaled)) < 1e-5).all(axis=0)
        found[index] = 10.0 ** -np.argmax(is_whole) if is_whole.any() else 0
        telling[index] = len(values) > 2 or found[index] < 1
    # A column of one or two whole numbers is a switch, or has stood still.
    decimals = found[telling & (found < 1)]
    return np.where(telling, found, np.median(decimals) if len(decimals) else 0)
