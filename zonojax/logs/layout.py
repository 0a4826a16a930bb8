"""Logs from a plant, as arrays of inputs and outputs."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from zonojax.errors import InputError
from zonojax.logs.formats.columns import read_columns
from zonojax.logs.formats.headers import Name, Remark, bracket
from zonojax.logs.formats.times import is_clock_or_date, read_times
from zonojax.logs.formats.values import (
    MISSING,
    is_text,
    last_digits,
    plain_cells,
    unwrapped,
    without_codes,
)
from zonojax.logs.log import Log, as_samples
from zonojax.logs.time_grid import Grid, fits, place_on_grid
from zonojax.parsing.cells import detect_decimal, parse_numbers
from zonojax.parsing.section import Section, normal_form
from zonojax.systems.plant import Plant, shaped

_FIRST_ROW = "first-row"
# The log's units of time in one of the plant's.
_TIME_UNITS = (1, 1e3, 1e6, 1e9, 60, 3600, 86_400, 1e-3, 1 / 60, 1 / 3600, 1 / 86_400)


def step_taken_remark(period: float) -> str:
    """What is said of a log that gives its study the sample time."""
    return f"The study has no sample_time, so the log's step, {period:g}, is taken."


def _column_names(section: Section, key: str, default: list[Name]) -> list[Name]:
    """Names, or numbers from 1."""
    value = section.get(key, default)
    value = value if isinstance(value, list | tuple) else [value]
    if not all((type(v) is int and v > 0) or (isinstance(v, str) and v.strip()) for v in value):
        raise InputError(f'{key} must be a list of names or column numbers, such as ["a", 3].')
    return list(value)


def _label(name: Name) -> str:
    return name.strip() if isinstance(name, str) else f"column {name}"


def _below_units(columns: list[Any], names: list[Name], timed: bool, remark: Remark) -> list[Any]:
    """The columns without their first row, if that gives their units."""
    if not all(map(is_text, columns)):
        return columns
    first = [column.iloc[0] for column in columns if len(column)]
    if not first or any(re.search(r"^[-+−]?[.,]?\d|^#", cell) for cell in first):
        return columns
    if not timed and all(cell.lower() in MISSING for cell in first):
        return columns
    for name, cell in zip(names, first):
        unit = bracket(cell) or bracket(f"[{cell}]")
        if cell.lower() not in MISSING and bracket(name) not in ("", unit):
            remark(f"The column {name!r} has the unit {cell!r} below its name.")
    if not timed:
        remark(f"The first row, {', '.join(first)}, is taken to give units.")
    return [column.iloc[1:] for column in columns]


def _numbers(column: Any, name: str, decimal: str, where: Callable[[int], str]) -> np.ndarray:
    """A column's values, with NaN for the missing ones."""
    values = parse_numbers(column, decimal) if is_text(column) else column.to_numpy()
    unread = np.flatnonzero(~np.isfinite(values))
    cells = column.iloc[unread].map(str).astype(object)
    for row in unread[[cell.lower() not in MISSING for cell in cells]][:1]:
        raise InputError(
            f"{where(row)}: {name} is {str(column.iloc[row])!r}. "
            "Give a number, or leave the cell empty."
        )
    return values


@dataclass(frozen=True)
class LogLayout:
    """Which columns of a log are what: a study file's [log] table."""

    time: Name | None
    inputs: list[Name]
    outputs: list[Name]
    parameters: list[Name]
    origins: dict[str, Any]
    sample_time: float | None
    decimal: str | None
    # That of a sampled plant, whose unit of time need not be the log's.
    plant_sample_time: float | None = None
    # For each output a full turn, if it is an angle that wraps, and else 0.
    turns: Any = None
    directions: Any = None
    # The unit that the cells of a column had when the study was fitted.
    units: Any = None
    # Only relations can do without an input's value.
    needs_inputs: bool = True

    KEYS: ClassVar = (
        "time",
        "inputs",
        "outputs",
        "parameters",
        "input_origin",
        "output_origin",
        "sample_time",
        "decimal",
        "turns",
        "directions",
        "units",
    )

    @classmethod
    def of(cls, table: Mapping[str, Any], plant: Plant) -> "LogLayout":
        """The layout in a [log] table. By default the columns are u1, u2, ..., y1, y2, ..."""
        parameters = len(plant.scheduling.lower) if plant.scheduling else 0
        layout = cls.of_sizes(table, plant.sizes[1], plant.sizes[2], parameters)
        own_step = getattr(plant.sampling or plant.equations, "sample_time", None)
        return dataclasses.replace(layout, plant_sample_time=own_step, needs_inputs=True)

    @classmethod
    def of_sizes(
        cls, table: Mapping[str, Any], inputs: int, outputs: int, parameters: int = 0
    ) -> "LogLayout":
        """The same for so many signals and no model, in which an input may be missing."""
        section = Section(table, cls.KEYS)
        counts = {"inputs": inputs, "outputs": outputs, "parameters": parameters}
        columns: dict[str, Any] = {}
        for (key, count), letter in zip(counts.items(), "uyp"):
            columns[key] = _column_names(
                section, key, [f"{letter}{index + 1}" for index in range(count)]
            )
            if len(columns[key]) != count:
                raise InputError(
                    f"{key} names {len(columns[key])} columns, and the plant has {count}. "
                    "Name as many."
                )
        origins = {}
        for key, count in (("input_origin", inputs), ("output_origin", outputs)):
            value = section.get(key, np.zeros(count))
            if isinstance(value, str) and normal_form(value) != normal_form(_FIRST_ROW):
                raise InputError(f'{key} is {value!r}. Give numbers, or "{_FIRST_ROW}".')
            origins[key] = None if isinstance(value, str) else shaped(value, key, count)
        time = _column_names(section, "time", [])
        if len(time) > 1:
            raise InputError("time names several columns. Name one.")
        sample_time = section.number("sample_time", None, least=1e-300)
        decimal = section.choice("decimal", ".,", None)
        named = [*time, *(name for names in columns.values() for name in names)]
        for name in named:
            if named.count(name) > 1:
                raise InputError(f"the column {name!r} is named twice. Give each its own.")
        turns = np.abs(shaped(section.get("turns", np.zeros(outputs)), "turns", outputs))
        directions = shaped(section.get("directions", np.zeros(outputs)), "directions", outputs)
        units = section.get("units", [""] * (outputs + inputs))
        if not isinstance(units, list) or len(units) != outputs + inputs:
            raise InputError('units needs a text for each output and then each input, or "".')
        rest = {
            "directions": directions,
            "units": units,
            "origins": origins,
            "sample_time": sample_time,
            "decimal": decimal,
        }
        return cls(next(iter(time), None), **columns, **rest, turns=turns, needs_inputs=False)

    def from_arrays(
        self,
        inputs: Any,
        outputs: Any,
        parameters: Any = None,
    ) -> Log:
        """The log of these arrays, with one sample a row."""
        outputs = as_samples(outputs, "outputs", len(self.outputs), None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", len(self.inputs), len(outputs), not self.needs_inputs)
        digits = last_digits(
            np.c_[outputs[:: 1 + len(outputs) // 2000], inputs[:: 1 + len(outputs) // 2000]]
        )
        for index in np.flatnonzero(self.turns):
            outputs[:, index] = unwrapped(
                outputs[:, index], self.turns[index], self.directions[index]
            )
        if self.parameters:
            parameters = as_samples(parameters, "parameters", len(self.parameters), len(outputs))
        origins = []
        for key, values in (("input_origin", inputs), ("output_origin", outputs)):
            origins.append(values[0] if self.origins[key] is None else self.origins[key])
            if np.isnan(origins[-1]).any():
                raise InputError(
                    f"row 0 lacks a measurement, and {key} is taken from it. "
                    f"Remove the row, or give {key} as numbers."
                )
        names = list(map(_label, self.outputs))
        return Log(
            inputs - origins[0],
            outputs - origins[1],
            parameters,
            origins[1],
            names,
            None,
            None,
            None,
            input_names=tuple(map(_label, self.inputs)),
            last_digits=digits,
        )

    def _grid(self, times: Any, where: Callable[[int], str], remark: Remark) -> Grid:
        period, own = self.sample_time, self.plant_sample_time
        if period is None and own is not None:
            period = next((own * unit for unit in _TIME_UNITS if fits(times, own * unit)), own)
            if period != own:
                remark(f"A time step of {period:g} in the log is taken as the plant's, {own:g}.")
        grid = place_on_grid(times, period, where)
        if period is None and len(times) > 1:
            remark(step_taken_remark(grid.period))
        return grid

    def _checked_units(self, units: dict[str, str]) -> tuple[str, ...]:
        """Those of the outputs and then the inputs, which must not differ from the study's."""
        names = [_label(name) for name in (*self.outputs, *self.inputs)]
        for name, expected in zip(names, self.units):
            if expected and units[name] not in ("", expected):
                raise InputError(
                    f"{name} is in {units[name]}, and the study's log.units has {expected}. "
                    "Convert the column."
                )
        return tuple(units[name] for name in names)

    def read(self, log: Any, last_input_matters: bool) -> Log:
        """The log in a file or a data frame."""
        timed, remarks = self.time is not None, list[str]()
        wanted = [*self.inputs, *self.parameters, *self.outputs]
        names, only_outputs = list(map(_label, wanted)), not timed and wanted == self.outputs
        wanted = wanted if self.time is None else [self.time, *wanted]
        columns = read_columns(log, wanted, remarks.append, only_outputs, as_text=int(timed))
        units = {}
        for index, name in enumerate(names, start=timed):
            columns[index], units[name] = plain_cells(columns[index], name, remarks.append)
        found_units = self._checked_units(units)
        columns = _below_units(columns, wanted, timed, remarks.append)
        if len(columns[0]) == 0:
            raise InputError("has no rows below its header.")
        lines = columns[0].index

        def where(row: int) -> str:
            return f"row {row}" + (f" (line {lines[row]})" if lines[row] else "")

        breaks = np.flatnonzero(np.diff(lines) > 1)
        if not timed and 0 < len(breaks) < len(lines) - 1:
            remarks.append(
                f"Blank lines or comments, the first on line {lines[breaks[0]] + 1}, are passed "
                "over. They do not count as samples."
            )
        time = columns.pop(0) if timed else None
        numeric = list(filter(is_text, columns)) + (
            [] if time is None or is_clock_or_date(time) else [time]
        )
        mend = 'Set decimal = "," or "." in the study\'s [log] table.'
        decimal = self.decimal or detect_decimal(numeric, mend)
        values = np.empty((len(lines), len(columns)))
        for index, (name, column) in enumerate(zip(names, columns)):
            numbers = _numbers(column, name, decimal, where)
            values[:, index] = without_codes(numbers, name, remarks.append)
        known = len(names) - len(self.outputs)
        if self.needs_inputs and not last_input_matters:
            last = values[-2:, : len(self.inputs)]
            last[-1] = np.where(np.isnan(last[-1]), np.nan_to_num(last[0]), last[-1])
        for row, index in np.argwhere(np.isnan(values[:, :known]) & self.needs_inputs)[:1]:
            raise InputError(
                f"{where(row)}: {names[index]} is missing. "
                "Fill in the value that was applied, or split the log there."
            )
        for name, column in zip(names[known:], values[:, known:].T):
            if np.isnan(column).all():
                raise InputError(f"{name} has no measurement at all. Check the column.")
        inputs, parameters, outputs = np.split(values, [len(self.inputs), known], axis=1)
        found = self.from_arrays(inputs, outputs, parameters if self.parameters else None)
        if time is not None and self.time is not None:
            step = self.sample_time or self.plant_sample_time
            times = read_times(time, decimal, step, where, remarks.append)
            found = found._replace(
                time_name=_label(self.time),
                times=times,
                time_labels=time.to_numpy(object) if is_clock_or_date(time) else None,
                grid=self._grid(times, where, remarks.append),
            )
        return found._replace(remarks=tuple(remarks), units=found_units)
