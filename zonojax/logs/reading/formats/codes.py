"""The numbers that loggers write where they have no value."""

import numpy as np
from jaxtyping import Bool

from zonojax.logs.reading.formats.headers import Remark
from zonojax.logs.reading.formats.values import Values

Rows = Bool[np.ndarray, " rows"]
_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32768, 9999, 99999)
_HUGE_CODE = 1e30
_BYTE_ENDS = (-128, -127, 127, 255)
_WIDE_ENDS = (
    *(-32767, 32767, 65535),
    # A register of 16 bits often counts tenths or hundredths.
    *(end / scale for end in (-32768, -32767, 32767, 65535) for scale in (10, 100)),
    *(
        float(end)
        for half in (2**23, 2**31, 2**63)
        for end in (-half, 1 - half, half - 1, half, 2 * half - 1, 2 * half)
    ),
)
# As many rows as an outlier may have. A sensor that is at its end for longer has a fault.
_BRIEF_ROWS = 4
_FAR = 5


def _is_among(values: Values, codes: tuple[float, ...]) -> Rows:
    """Compared in the values' own type, which may have rounded the codes."""
    with np.errstate(over="ignore"):
        stored = np.array(codes).astype(values.dtype)
    return np.isin(values, stored[np.isfinite(stored)])


def _is_brief(marked: Rows) -> Rows:
    """The marked rows that are in short runs."""
    runs = np.cumsum(~marked)
    return marked & (np.bincount(runs, marked)[runs] <= _BRIEF_ROWS)


def _failed_readings(values: Values, is_code: Rows, healthy: bool, is_input: bool) -> Rows:
    """The rows at an integer type's end that the signal cannot have reached by itself."""
    at_wide_end = _is_among(values, _WIDE_ENDS)
    at_byte_end = _is_among(values, _BYTE_ENDS)
    at_end = at_wide_end | at_byte_end
    if not at_end.any():
        return at_end
    values = values.astype(float)
    others = values[~at_end & ~is_code & ~np.isnan(values)]
    if not others.any():  # A switch between 0 and full scale.
        return np.zeros(len(values), bool)
    beyond = np.maximum(values - others.max(), others.min() - values)
    is_wide = (at_wide_end if healthy else _is_brief(at_wide_end)) & (beyond > np.ptp(others))
    # A byte's end is an everyday number, such as a command of full power.
    is_byte = _is_brief(at_byte_end) & (beyond > _FAR * np.ptp(others))
    return is_wide if is_input else is_wide | is_byte


def without_codes(
    values: Values, name: str, remark: Remark, healthy: bool, is_input: bool
) -> Values:
    """NaN in place of a code such as -9999 or 32767, if it lies far from all other values."""
    wide = values.astype(float, copy=False)
    is_code = _is_among(values, _CODES) | (np.abs(wide) >= _HUGE_CODE)
    has_failed = _failed_readings(values, is_code, healthy, is_input)
    if is_code.any():
        others = wide[~is_code & ~has_failed & ~np.isnan(wide)]
        is_code &= len(others) > 0 and np.abs(wide - np.median(others)) > _FAR * np.ptp(others)
    is_code |= has_failed
    if not is_code.any():
        return values
    codes = ", ".join(f"{float(str(code)):.10g}" for code in np.unique(values[is_code])[:3])
    remark(f"In {name}, {codes} is taken as a code for no value, in {is_code.sum():,} of the rows.")
    return np.where(is_code, np.nan, values)
