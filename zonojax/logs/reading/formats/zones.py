"""The time zones at the ends of a log's times."""

import re

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.studies.parsing.lazy_pandas import Column

_HOUR = 3600.0
_ZONE = re.compile(
    r"^(?P<local>.*?\d:\d\d?(?::\d\d?)?(?:[.,]\d+)?(?: ?[AaPp]\.?[Mm]\.?)?)\s*"
    r"(?P<name>Z|UTC|[A-Z]{1,3}T|MES?Z|MSK)?\s*"
    r"(?:(?P<sign>[-+−])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"\s*(?P<place>\[.*\]|\(.*\)|(?<=\d )[A-Z]{3,4})?$"
)
_UTC = ("Z", "UTC", "GMT")
# The name of each summer time, and that of the time which it is an hour ahead of.
_WINTER_OF = {
    "BST": "GMT",
    "IST": "GMT",
    "MESZ": "MEZ",
    **{f"{zone}EST": f"{zone}ET" for zone in "WCME"},
    **{f"{zone}DT": f"{zone}ST" for zone in (*"NAECMPH", "AK", "AE", "AC", "NZ")},
}
_IN_A_NAME = re.compile(r"(?i)(?<![a-z])(utc|gmt)|(utc|gmt)(?![a-z])")


def _first_zone(column: Column) -> str:
    """What follows the first time, if that is a zone."""
    found = _ZONE.match(column.iloc[0]) if len(column) else None
    if found is None or not (found["name"] or found["sign"]):
        return ""
    return found[0].removeprefix(found["local"])


def has_zone(column: Column) -> bool:
    """Whether the cells or the column's name give a zone, so that no hour is in doubt."""
    return bool(_first_zone(column) or _IN_A_NAME.search(str(column.name)))


def _named_offsets(names: Column) -> Float[np.ndarray, " rows"]:
    """Only steps matter, so all that a name must tell is whether it is a summer time."""
    different = names.dropna().unique()
    winters = {_WINTER_OF.get(name, "GMT" if name in _UTC else name) for name in different}
    if len(winters) > 1:
        raise InputError(
            f"has times in the zones {', '.join(different)}. Give offsets, such as +01:00."
        )
    return np.where(names.isna(), np.nan, _HOUR * names.isin(_WINTER_OF))


def split_zones(column: Column) -> tuple[Column, Float[np.ndarray, " #rows"]]:
    """The local times, and the seconds by which each is ahead of some fixed zone.

    If the first time has a zone, a later one with none is NaN seconds ahead.
    """
    zone = _first_zone(column)
    if not zone:
        return column, np.zeros(1)
    if column.str.endswith(zone).all():
        return column.str.removesuffix(zone), np.zeros(1)
    parts = column.str.extract(_ZONE)
    local = parts["local"].fillna("").astype(object)
    if parts["sign"].isna().all():
        return local, _named_offsets(parts["name"])
    # The sign is applied here because pandas takes GMT+2, as POSIX does, to be behind GMT.
    signs = np.where(parts["sign"].isin(["+"]), 1, -1)
    hours = parts["hours"].astype(float) + parts["minutes"].astype(float).fillna(0) / 60
    is_utc = parts["sign"].isna() & parts["name"].isin(_UTC)
    return local, np.where(is_utc, 0, _HOUR * signs * hours)
