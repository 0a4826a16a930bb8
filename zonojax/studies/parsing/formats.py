"""The versions of stored formats."""

import json
from pathlib import Path
from typing import Any

from zonojax.errors import InputError
from zonojax.studies.parsing.encodings import decode, read_bytes


def check_format(found: object, version: int) -> None:
    """Refuse a stored format that is not ours. Only a later one calls for an upgrade."""
    text = str(found).strip()
    if text in (str(version), f"{version}.0"):
        return
    later = text.isdecimal() and int(text[:9]) > version
    mend = "Upgrade zonojax." if later else f"Set it to {version}."
    raise InputError(f"format is {found!r}, and this zonojax reads format {version}. {mend}")


def read_versioned_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A JSON file of ours, if it is of this kind and not of a later format."""
    try:
        stored = json.loads(decode(read_bytes(path)))
    except (json.JSONDecodeError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("kind") != kind:
        raise InputError(f"is not a whole {kind} file. Check the path, or make the file again.")
    check_format(stored.get("format"), version)
    return stored
