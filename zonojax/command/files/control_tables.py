"""The [controller] and [limits] tables of a study file, for one cell of its grid."""

from collections.abc import Mapping
from typing import Any

from zonojax.command.files.sequence_tables import Length, read_sequence
from zonojax.core.control.controller import Controller
from zonojax.core.control.limits import Limits
from zonojax.core.systems.plant import shaped
from zonojax.errors import InputError, inside
from zonojax.studies.parsing.section import Section

_MATRICES = (*"ABCD", "B_applied", "kp", "ki", "kd")
CONTROLLER_KEYS = (*_MATRICES, "kd_filter", "reference", "continuous", "bilinear", "sample_time")


def read_controller(document: Section, outputs: int, length: Length) -> Controller | None:
    """The controller, if the study has one."""
    if "controller" not in document:
        return None
    table = document.section("controller", CONTROLLER_KEYS)
    with inside("controller"):
        if not table.values.keys() & set(_MATRICES):
            raise InputError("give gains such as kp and ki, or A, B and C.")
        reference = None
        if isinstance(table.values.get("reference"), Mapping):
            reference = read_sequence(table, "reference", outputs, length)
        elif "reference" in table:
            reference = shaped(table.array("reference"), "reference", None, outputs)
        return Controller(
            **{key: table.array(key, None) for key in _MATRICES},
            kd_filter=table.number("kd_filter", None),
            reference=reference,
            continuous=table.flag("continuous", False),
            bilinear=table.flag("bilinear", None),
            sample_time=table.number("sample_time", None),
        )


def read_limits(document: Section) -> Limits | None:
    """The limits, if the study has any."""
    if "limits" not in document:
        return None
    table, found = document.section("limits", ("outputs", "states")), dict[str, Any]()
    with inside("limits"):
        for key in table.values:
            ends = table.section(key, ("lower", "upper"))
            with inside(key):
                found[key] = {
                    side: ends.substituted(end, side) for side, end in ends.values.items()
                }
    return Limits(**found)
