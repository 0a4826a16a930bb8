"""The [controller] and [limits] tables of a study file, for one cell of its grid."""

from collections.abc import Mapping

import numpy as np

from zonojax.command.files.sequence_tables import Length, read_sequence
from zonojax.core.control.controller import Controller
from zonojax.core.control.limits import Limits
from zonojax.core.systems.arguments import shaped
from zonojax.errors import InputError
from zonojax.studies.parsing.section import Section

_MATRICES = (*"ABCD", "B_applied", "kp", "ki", "kd")
CONTROLLER_KEYS = (
    *_MATRICES,
    "kd_filter",
    "reference",
    "feedforward",
    "continuous",
    "bilinear",
    "sample_time",
)


def _rows(table: Section, key: str, width: int, length: Length) -> np.ndarray | None:
    """One row, a row for each step, or a table like [inputs]."""
    if key not in table or isinstance(table.values[key], Mapping):
        return read_sequence(table, key, width, length)
    return shaped(table.array(key), key, None, width)


def read_controller(
    document: Section, inputs: int, outputs: int, length: Length
) -> Controller | None:
    """The controller, if the study has one."""
    if "controller" not in document:
        return None
    with document.within("controller", CONTROLLER_KEYS) as table:
        if not table.values.keys() & {*_MATRICES, "feedforward"}:
            raise InputError("give gains such as kp and ki, or A, B and C.")
        return Controller(
            **{key: table.array(key, None) for key in _MATRICES},
            kd_filter=table.number("kd_filter", None),
            reference=_rows(table, "reference", outputs, length),
            feedforward=_rows(table, "feedforward", inputs, length),
            continuous=table.flag("continuous", False),
            bilinear=table.flag("bilinear", None),
            sample_time=table.number("sample_time", None),
        )


def read_limits(document: Section) -> Limits | None:
    """The limits, if the study has any."""
    if "limits" not in document:
        return None
    found: dict = {}
    with document.within("limits", ("outputs", "states")) as table:
        for key in table.values:
            with table.within(key, ("lower", "upper")) as ends:
                found[key] = {side: ends.substituted(ends.get(side), side) for side in ends.values}
    return Limits(**found)
