"""The tables of a study file that give a row for each step: inputs, references and faults."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.arguments import shaped
from zonojax.errors import InputError
from zonojax.studies.parsing.section import Section

_KINDS = ("constant", "sine", "file", "values")


class Length(NamedTuple):
    """The steps that the file states, and those that are run, which a caller may change."""

    stated: int
    wanted: int


def _sine(table: Section, width: int, steps: int) -> Float[np.ndarray, "rows width"]:
    with table.within("sine", ("amplitude", "frequency", "period", "phase", "offset")) as sine:

        def each(key: str, *default: float) -> np.ndarray:
            values = np.asarray(sine.array(key, *default))
            return values if values.ndim == 0 else shaped(values, key, width)

        if ("period" in sine) == ("frequency" in sine) or np.any(each("period", 1) == 0):
            raise InputError(
                "give a frequency in radians a step, or a period in steps that is not 0."
            )
        frequency = each("frequency") if "frequency" in sine else 2 * np.pi / each("period")
        angles = np.arange(steps + 1)[:, None] * frequency + each("phase", 0)
        return each("offset", 0) + each("amplitude") * np.sin(angles) * np.ones(width)


def _rows(table: Section, width: int, steps: int) -> Float[np.ndarray, "rows width"]:
    if len(table.values) != 1:
        raise InputError("give just one of constant, sine, values and file.")
    (kind,) = table.values
    if kind == "constant":
        return shaped(table.array(kind), kind, width)[None]
    if kind == "sine":
        return _sine(table, width, steps)
    return shaped(table.array(kind), kind, None, width)


def read_waveform(parent: Section, key: str, width: int, steps: int) -> np.ndarray:
    """A fault's one value, or its rows. These count from its onset, so they may be few."""
    if not isinstance(parent.values[key], Mapping):
        return parent.array(key)
    with parent.within(key, _KINDS) as table:
        return _rows(table, width, steps)


def read_sequence(
    parent: Section, key: str, width: int, length: Length
) -> Float[np.ndarray, "rows width"] | None:
    """Given inputs, a reference or a feedforward, one row a step."""
    if key not in parent:
        return None
    with parent.within(key, _KINDS) as table:
        rows = _rows(table, width, length.wanted)
        (kind,) = table.values
        if kind in ("constant", "sine"):
            return rows
        if len(rows) < length.stated:
            raise InputError(
                f"{kind} has {len(rows)} rows, and steps is {length.stated}. "
                "Give a row for each step."
            )
        if len(rows) < length.wanted:
            warnings.warn(
                f"{key}: {kind} has {len(rows)} rows for {length.wanted} steps, so its last row "
                "is held.",
                stacklevel=2,
            )
        return rows[: length.wanted + 1]
