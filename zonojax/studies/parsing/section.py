"""A table of a study file, read with care for how people type."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from zonojax.core.systems.arguments import shaped
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.input_sets import Ball, Polytope
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import whole_number

INTERVAL_KEYS = ("center", "radius", "lower", "upper")
SET_KEYS = ("center", "radius", "generators", "lower", "upper")
_REQUIRED = object()


def normal_form(key: str) -> str:
    """A key without its letter case, and with spaces and hyphens as underscores."""
    return re.sub(r"[\s_-]+", "_", key.strip().lower()).replace("centre", "center")


def match_name(kind: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` means, whatever its letter case."""
    choices = list(choices)
    if isinstance(name, str) and name in choices:
        return name
    matches = [c for c in choices if normal_form(c) == normal_form(str(name))]
    if len(matches) != 1:
        raise unknown(kind, name, choices)
    return matches[0]


class Section:
    """Typed access to a table with known keys. `cell` gives the grid's axes their values."""

    def __init__(
        self, table: object, keys: Iterable[str], cell: Mapping[str, float] | None = None
    ) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"must be a table with keys from: {', '.join(keys)}.")
        self.cell, self.values, self.asked = cell or {}, dict[str, Any](), set[str]()
        for key, value in table.items():
            name = match_name("key", key, keys)
            if name in self.values:
                raise InputError(f"{name} is given twice. Remove one.")
            self.values[name] = value

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: object = _REQUIRED) -> Any:
        """The value as it stands."""
        self.asked.add(key)
        if key not in self.values and default is _REQUIRED:
            raise InputError(f"{key} is missing. Add it.")
        return self.values.get(key, default)

    def substituted(self, value: object, key: str) -> object:
        """The value with the names of axes replaced by their numbers."""
        if isinstance(value, list):
            return [self.substituted(entry, key) for entry in value]
        if isinstance(value, str):
            if not self.cell:
                raise InputError(
                    f"{key} has the text {value!r}. Give a number, or add that axis to [grid]."
                )
            with inside(key):
                return self.cell[match_name("grid axis", value, self.cell)]
        if isinstance(value, bool):
            raise InputError(f"{key} has true or false. Give a number.")
        return value

    def array(self, key: str, default: object = _REQUIRED) -> Any:
        """Numbers, in which the name of an axis stands for its value."""
        value = self.get(key, default)
        return as_real(self.substituted(value, key), key) if key in self else value

    def number(
        self, key: str, default: object = _REQUIRED, least: float = 0, below: float = math.inf
    ) -> Any:
        """One number in [least, below)."""
        value = self.array(key, default)
        if key in self and (value.ndim or not least <= value < below):
            limit = f" and below {below:g}" if below < math.inf else ""
            raise InputError(
                f"{key} is {self.values[key]!r}. Give one number of at least {least:g}{limit}."
            )
        return float(value) if key in self else value

    def whole(self, key: str, default: object = _REQUIRED, least: int = 1) -> Any:
        """One whole number, for which the name of an axis may stand."""
        value = self.get(key, default)
        if isinstance(value, str) and self.cell:
            value = self.substituted(value, key)
        return whole_number(value, key, least) if key in self else value

    def flag(self, key: str, default: bool | None) -> Any:
        """True or false."""
        value = self.get(key, default)
        if key in self and not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}. Give true or false.")
        return value

    def choice(self, key: str, choices: Iterable[str], default: object = _REQUIRED) -> Any:
        """One of some names."""
        value = self.get(key, default)
        return match_name(key, value, choices) if key in self else value

    def names(self, key: str, default: object = _REQUIRED) -> Any:
        """A list of names. One name stands for the list of it."""
        value = self.get(key, default)
        value = [value] if isinstance(value, str) else value
        listed = value if isinstance(value, list) else []
        if key in self and not (listed and all(isinstance(v, str) and v.strip() for v in listed)):
            raise InputError(f'{key} must be a list of names, such as ["a", "b"].')
        return value

    def section(self, key: str, keys: Iterable[str]) -> "Section":
        """A table within this one."""
        table = self.get(key)
        with inside(key):
            return Section(table, keys, self.cell)

    @contextmanager
    def within(self, key: str, keys: Iterable[str]) -> Iterator["Section"]:
        """The same for a block, whose errors then name the table."""
        table = self.section(key, keys)
        with inside(key):
            yield table

    def _middle_and_radius(self) -> tuple:
        if "lower" not in self and "upper" not in self:
            return self.array("center", None), self.array("radius", None)
        lower, upper = self.array("lower"), self.array("upper")
        mismatched = lower.ndim and upper.ndim and lower.shape != upper.shape
        if "center" in self or "radius" in self or mismatched or (lower > upper).any():
            raise InputError("give lower <= upper, of one size, and neither center nor radius.")
        return (lower + upper) / 2, (upper - lower) / 2

    def interval(self, key: str, default: object = _REQUIRED) -> Any:
        """Numbers, or a table with a center and a radius, or with lower and upper."""
        if not isinstance(self.values.get(key), Mapping):
            return self.array(key, default)
        with self.within(key, INTERVAL_KEYS) as table:
            return table.as_interval()

    def as_interval(self) -> Interval:
        """This table as an interval: a center with a radius, or lower and upper."""
        center, radius = self._middle_and_radius()
        return Interval(self.array("center") if center is None else center, radius)

    def as_zonotope(self, size: int | None = None) -> Zonotope:
        """This table as a set: a center with a radius or generators, or lower and upper.

        One number serves all entries: as many as a list beside it has, or else `size`.
        """
        center, radius = self._middle_and_radius()
        if radius is not None:
            lists = [part.size for part in (center, radius) if np.ndim(part)]
            center, radius = (
                part if part is None or part.ndim else np.full((*lists, size or 1)[0], part)
                for part in (center, radius)
            )
        center = None if center is None else shaped(center, "center", None)
        if radius is not None and "generators" in self:
            raise InputError("give a radius or generators, not both.")
        if radius is not None:
            radius = shaped(radius, "radius", None)
            if center is not None and len(center) != len(radius):
                raise InputError(
                    f"center has {len(center)} entries and radius has {len(radius)}. Give as many."
                )
            return Zonotope.box(radius, center)
        if center is None and "generators" not in self:
            raise InputError("give a radius, as in { radius = [0.1, 0.1] }, or generators.")
        generators = self.array("generators", [])
        if center is None or len(generators):
            rows = None if center is None else len(center)
            generators = (
                generators if generators.ndim == 2 else shaped(generators, "generators", rows, None)
            )
        return Zonotope(0 * generators.sum(axis=1) if center is None else center, generators)

    def zonotope(self, key: str, default: object = _REQUIRED, size: int | None = None) -> Any:
        """A set."""
        if key not in self:
            return self.get(key, default)
        with self.within(key, SET_KEYS) as table:
            return table.as_zonotope(size)

    def input_set(self, key: str, size: int) -> Zonotope | Polytope | Ball | None:
        """A zonotope, a polytope by vertices or by half-spaces, or a ball; None if left out."""
        if key not in self:
            return None
        with self.within(key, (*SET_KEYS, "vertices", "normals", "offsets", "ball")) as table:
            inputs: Zonotope | Polytope | Ball
            if "vertices" in table:
                inputs = Polytope(shaped(table.array("vertices"), "vertices", None, None))
            elif "normals" in table or "offsets" in table:
                inputs = Polytope.from_halfspaces(table.array("normals"), table.array("offsets"))
            elif "ball" in table:
                inputs = Ball(shaped(table.array("center"), "center", None), table.number("ball"))
            else:
                inputs = table.as_zonotope(size)
            table.refuse_unread("this kind of set")
            return inputs

    def refuse_unread(self, reader: str) -> None:
        """Refuse keys that nothing has asked for, rather than ignore them."""
        for key in self.values.keys() - self.asked:
            raise InputError(f"{key} does not apply to {reader}. Remove it.")
