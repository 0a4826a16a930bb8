"""Values as a study file writes them."""

import json
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from zonojax.maths.sets.zonotope import Zonotope

Value = ArrayLike | Zonotope | Mapping[str, ArrayLike]


def toml_value(value: Value, form: str = ".12g", in_table: bool = False) -> str:
    """Numbers in this `form`, text, lists of them, a table, or a zonotope as the box around it.

    A wide matrix gets a line for each row, unless it stands in a table.
    """
    if isinstance(value, Zonotope):
        center = {"center": value.center} if value.center.any() else {}
        value = {**center, "radius": value.radius}
    if isinstance(value, Mapping):
        pairs = (f"{key} = {toml_value(own, form, True)}" for key, own in value.items())
        return f"{{ {', '.join(pairs)} }}"
    plain = np.asarray(value, object).tolist()
    if isinstance(plain, str | bool):
        return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
    if not isinstance(plain, list):
        return format(plain, form)
    entries = [toml_value(entry, form) for entry in plain]
    if np.ndim(plain) == 2 and len(plain[0]) > 2 and not in_table:
        return "[\n" + "".join(f"    {row},\n" for row in entries) + "]"
    return f"[{', '.join(entries)}]"


def toml_lines(form: str = ".12g", /, **values: Value) -> list[str]:
    """A line for each key."""
    return [f"{key} = {toml_value(value, form)}" for key, value in values.items()]
