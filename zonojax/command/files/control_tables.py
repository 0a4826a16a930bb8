"""The [controller] and [limits] tables of a study file, for one cell of its grid."""

from collections.abc import Mapping

from zonojax.command.files.sequence_tables import Length, read_sequence
from zonojax.core.control.controller import Controller
from zonojax.core.control.limits import Limits
from zonojax.core.systems.arguments import shaped
from zonojax.errors import InputError
from zonojax.studies.parsing.section import Section

_MATRICES = (*"ABCD", "B_applied", "kp", "ki", "kd")
CONTROLLER_KEYS = (*_MATRICES, "kd_filter", "reference", "continuous", "bilinear", "sample_time")


def read_controller(document: Section, outputs: int, length: Length) -> Controller | None:
    """The controller, if the study has one."""
    if "controller" not in document:
        return None
    with document.within("controller", CONTROLLER_KEYS) as table:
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
    found: dict = {}
    with document.within("limits", ("outputs", "states")) as table:
        for key in table.values:
            with table.within(key, ("lower", "upper")) as ends:
                found[key] = {side: ends.substituted(ends.get(side), side) for side in ends.values}
    return Limits(**found)
