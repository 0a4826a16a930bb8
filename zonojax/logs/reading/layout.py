"""Logs from a plant, as arrays of inputs and outputs."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.logs.reading.formats.codes import without_codes
from zonojax.logs.reading.formats.columns import read_columns
from zonojax.logs.reading.formats.header_rows import NEW_HEADER_MEND, below_header, holds_a_value
from zonojax.logs.reading.formats.headers import Name, Remark
from zonojax.logs.reading.formats.times import is_clock_or_date, read_times, with_dates
from zonojax.logs.reading.formats.values import (
    MISSING,
    as_written,
    is_text,
    last_digits,
    plain_cells,
    remarks_on_points,
    unwrapped,
)
from zonojax.logs.reading.log import Log, as_samples
from zonojax.logs.reading.machines import advice_on_disorder, remarks_on_machines
from zonojax.logs.reading.time_grid import Grid, fits, place_on_grid
from zonojax.studies.parsing.cells import detect_decimal, parse_numbers
from zonojax.studies.parsing.lazy_pandas import Column
from zonojax.studies.parsing.section import Section, normal_form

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


def _numbers(
    columns: list[Column], index: int, name: str, decimal: str, where: Callable[[int], str]
) -> np.ndarray:
    """One column's values, with NaN for the missing ones."""
    column = columns[index]
    values = parse_numbers(column, decimal) if is_text(column) else column.to_numpy()
    unread = np.flatnonzero(~np.isfinite(values))
    cells = column.iloc[unread].map(str).astype(object)
    for row in unread[[cell.lower() not in MISSING for cell in cells]][:1]:
        mend = "Give a number, or leave the cell empty."
        if not holds_a_value([str(other.iloc[row]) for other in columns]):
            mend += f" The row has no number at all. {NEW_HEADER_MEND}"
        raise InputError(f"{where(row)}: {name} is {str(column.iloc[row])!r}. {mend}")
    return values


def _times(
    time: Column,
    others: list[Column],
    decimal: str,
    step: float | None,
    where: Callable[[int], str],
    remark: Remark,
) -> np.ndarray:
    """The times as numbers. Clock times alone would hide a gap of whole days."""
    if (dated := with_dates(time, others)) is not None:
        # Minutes and seconds are no time of day, and a shift's date need not change at midnight.
        with contextlib.suppress(InputError):
            if (np.diff(read_times(dated, decimal, step, where)) > 0).all():
                time = dated
    return read_times(time, decimal, step, where, remark)


def _restore_decimals(table: np.ndarray, given: Any) -> np.ndarray:
    """Undo the rounding of the columns that were `given` as short floats. Return what is left."""
    types = given.dtypes if hasattr(given, "columns") else [getattr(given, "dtype", None)]
    steps = np.zeros(table.shape[1])
    for index, dtype in zip(range(table.shape[1]), itertools.cycle(types)):
        stored = getattr(dtype, "numpy_dtype", dtype)
        table[:, index], steps[index] = as_written(table[:, index], stored)
    return steps


@dataclass(frozen=True)
class LogLayout:
    """Which columns of a log are what: a study file's [log] table."""

    time: Name | None
    inputs: list[Name]
    outputs: list[Name]
    parameters: list[Name]
    origins: dict[str, np.ndarray | None]
    sample_time: float | None
    decimal: str | None

    # For each output a full turn, if it is an angle that wraps, and else 0.
    turns: np.ndarray
    directions: np.ndarray
    # The unit that the cells of a column had when the study was fitted.
    units: list[str]
    # That of a sampled plant, whose unit of time need not be the log's.
    plant_sample_time: float | None = None
    # Only relations can do without an input's value.
    needs_inputs: bool = False
    # In a log that is known to be healthy, no sensor is stuck at the end of its integer type.
    healthy: bool = False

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
    def of(cls, table: Mapping[str, object], plant: Plant) -> "LogLayout":
        """The layout in a [log] table. By default the columns are u1, u2, ..., y1, y2, ..."""
        parameters = len(plant.scheduling.lower) if plant.scheduling else 0
        layout = cls.of_sizes(table, plant.sizes[1], plant.sizes[2], parameters)
        own_step = getattr(plant.sampling or plant.equations, "sample_time", None)
        return dataclasses.replace(layout, plant_sample_time=own_step, needs_inputs=True)

    @classmethod
    def of_sizes(
        cls, table: Mapping[str, object], inputs: int, outputs: int, parameters: int = 0
    ) -> "LogLayout":
        """The same for so many signals and no model, in which an input may be missing."""
        section = Section(table, cls.KEYS)
        counts = {"inputs": inputs, "outputs": outputs, "parameters": parameters}
        columns: dict = {}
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
        return cls(
            time=next(iter(time), None),
            **columns,
            origins=origins,
            sample_time=sample_time,
            decimal=decimal,
            turns=turns,
            directions=directions,
            units=units,
        )

    def from_arrays(self, inputs: Any, outputs: Any, parameters: Any = None) -> Log:
        """The log of these arrays, with one sample a row."""
        given_inputs = inputs
        given_outputs = outputs
        outputs = as_samples(outputs, "outputs", len(self.outputs), None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", len(self.inputs), len(outputs), not self.needs_inputs)
        float_steps = np.r_[
            _restore_decimals(outputs, given_outputs), _restore_decimals(inputs, given_inputs)
        ]
        stride = 1 + len(outputs) // 2000
        digits = last_digits(np.c_[outputs[::stride], inputs[::stride]])
        for index in np.flatnonzero(self.turns):
            outputs[:, index] = unwrapped(
                outputs[:, index], self.turns[index], self.directions[index]
            )
        if self.parameters:
            parameters = as_samples(parameters, "parameters", len(self.parameters), len(outputs))
        origins = []
        for key, values in (("input_origin", inputs), ("output_origin", outputs)):
            origins.append(values[0] if (own := self.origins[key]) is None else own)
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
            input_names=tuple(map(_label, self.inputs)),
            last_digits=np.maximum(digits, float_steps),
        )

    def _grid(self, times: np.ndarray, where: Callable[[int], str], remark: Remark) -> Grid:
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

    def read(self, log: object, last_input_matters: bool) -> Log:
        """The log in a file or a data frame."""
        timed, remarks = self.time is not None, list[str]()
        wanted = [*self.inputs, *self.parameters, *self.outputs]
        names, only_outputs = list(map(_label, wanted)), not timed and wanted == self.outputs
        wanted = wanted if self.time is None else [self.time, *wanted]
        columns, others = read_columns(log, wanted, remarks.append, only_outputs, timed)
        columns = below_header(columns, wanted, timed, remarks.append)
        units = {}
        for index, name in enumerate(names, start=timed):
            columns[index], units[name] = plain_cells(columns[index], name, remarks.append)
        found_units = self._checked_units(units)
        if len(columns[0]) == 0:
            raise InputError("has no rows below its header.")
        lines = columns[0].index

        def where(row: int) -> str:
            return f"row {row}" + (f" (line {lines[row]})" if lines[row] else "")

        breaks = np.flatnonzero(np.diff(lines) > 1)
        if not timed and 0 < len(breaks) < len(lines) - 1:
            remarks.append(
                f"Blank lines, comments or headers, the first on line {lines[breaks[0]] + 1}, are "
                "passed over. They do not count as samples."
            )
        time = columns.pop(0) if timed else None
        numeric = list(filter(is_text, columns)) + (
            [] if time is None or is_clock_or_date(time) else [time]
        )
        mend = 'Set decimal = "," or "." in the study\'s [log] table.'
        decimal = self.decimal or detect_decimal(numeric, mend)
        known = len(names) - len(self.outputs)
        values = np.empty((len(lines), len(columns)))
        float_steps = np.zeros(len(columns))
        for index, name in enumerate(names):
            numbers = _numbers(columns, index, name, decimal, where)
            if self.decimal is None and decimal == ".":
                remarks += remarks_on_points(columns[index], name)
            numbers = without_codes(numbers, name, remarks.append, self.healthy, index < known)
            values[:, index], float_steps[index] = as_written(numbers, numbers.dtype)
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
        float_steps = np.r_[float_steps[known:], float_steps[: len(self.inputs)]]
        found = found._replace(last_digits=np.maximum(found.last_digits, float_steps))
        of_machines = remarks_on_machines(others)
        if time is not None and self.time is not None:
            step = self.sample_time or self.plant_sample_time
            times = _times(time, others, decimal, step, where, remarks.append)
            for row in 1 + np.flatnonzero(np.diff(times) <= 0)[:1]:
                raise InputError(
                    f"{where(row)}: the time goes from {time.iloc[row - 1]} to {time.iloc[row]}, "
                    f"which is not later. {advice_on_disorder(times, values, [*others, *columns])}"
                )
            try:
                grid = self._grid(times, where, remarks.append)
            except InputError as error:
                raise type(error)(" ".join([str(error), *of_machines])) from None
            found = found._replace(
                time_name=_label(self.time),
                times=times,
                time_labels=time.to_numpy(object) if is_clock_or_date(time) else None,
                grid=grid,
            )
        return found._replace(remarks=(*remarks, *of_machines), units=found_units)
