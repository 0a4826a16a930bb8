"""Settings that follow the grid: an axis's name, or a function of the cell, in a number's place."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from zonojax.errors import InputError, inside, unknown
from zonojax.size_limits import check_limit, whole_number

Cell = Mapping[str, float]
# A whole number, the name of the axis that gives it, or a function of the cell.
Count = int | str | Callable[[Cell], float]

# Why these two stay the same in all cells, and what to do instead.
NO_AXES = {
    "trials": "Every cell has the same number. Give one, or run a study for each.",
    "seed": "Each cell draws its own noise already. Give one number, and for repeats add an axis "
    "that nothing names.",
}


def follows_grid(setting: object) -> bool:
    """Whether it names an axis, or is a function of the cell."""
    return isinstance(setting, str) or callable(setting)


def value_at(setting: Any, name: str, cell: Cell) -> Any:
    """The value in this cell of the setting with this name."""
    if not isinstance(setting, str):
        return setting(cell) if callable(setting) else setting
    if not cell:
        raise InputError(f"{name} is {setting!r}. Give a whole number, or add that axis to [grid].")
    if setting not in cell:
        with inside(name):
            raise unknown("grid axis", setting, cell)
    return cell[setting]


def steps_in(steps: Count, cell: Cell) -> int:
    """The checked number of steps in this cell."""
    count = whole_number(value_at(steps, "steps", cell), "steps", 1)
    check_limit("steps", count)
    return count


def settings_at(settings: Mapping[str, Any], cell: Cell) -> dict[str, Any]:
    """These tables of settings, with each function of the cell called."""

    def called(value: Any) -> Any:
        if isinstance(value, Mapping):
            return settings_at(value, cell)
        return value(cell) if callable(value) else value

    return {key: called(value) for key, value in settings.items()}


def has_functions(setting: object) -> bool:
    """Whether it is a function of the cell, or a table with one."""
    if isinstance(setting, Mapping):
        return any(map(has_functions, setting.values()))
    return callable(setting)


def takes_cell(design: Callable) -> bool:
    """Whether a function that designs a method wants the cell after the problem."""
    needed = [
        own
        for own in inspect.signature(design).parameters.values()
        if own.default is own.empty and own.kind in (own.POSITIONAL_ONLY, own.POSITIONAL_OR_KEYWORD)
    ]
    return len(needed) == 2 or getattr(design, "takes_cell", False)


def in_words(cell: Cell) -> str:
    """The axes with their values."""
    return ", ".join(f"{axis} = {value:g}" for axis, value in cell.items())
