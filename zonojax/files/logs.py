"""Logs from a plant, as arrays of inputs and outputs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from zonojax.diagnosis.monitor import as_samples
from zonojax.diagnosis.report import Log
from zonojax.errors import InputError
from zonojax.files.cells import detect_decimal, parse_numbers
from zonojax.files.log_tables import read_columns
from zonojax.files.log_times import is_clock_or_date, read_times
from zonojax.files.section import Section, normal_form
from zonojax.systems.plant import Plant, shaped

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>", "-", "--", "—", "–"}
_FIRST_ROW = "first-row"


@dataclass(frozen=True)
class LogLayout:
    """Which columns of a log are what: a study file's [log] table."""

    time: str | None
    inputs: list[str]
    outputs: list[str]
    parameters: list[str]
    origins: dict[str, Any]
    sample_time: float | None
    decimal: str | None

    KEYS: ClassVar = (
        "time",
        "inputs",
        "outputs",
        "parameters",
        "input_origin",
        "output_origin",
        "sample_time",
        "decimal",
    )

    @classmethod
    def of(cls, table: Mapping[str, Any], plant: Plant) -> "LogLayout":
        """The layout in a [log] table. By default the columns are u1, u2, ..., y1, y2, ..."""
        section, (_, inputs, outputs) = Section(table, cls.KEYS), plant.sizes
        counts = {
            "inputs": inputs,
            "outputs": outputs,
            "parameters": len(plant.scheduling.lower) if plant.scheduling else 0,
        }
        columns = {}
        for (key, count), letter in zip(counts.items(), "uyp"):
            columns[key] = section.names(key, [f"{letter}{index + 1}" for index in range(count)])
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
        time = section.names("time", [None])
        if len(time) > 1:
            raise InputError("time names several columns. Name one.")
        sample_time = section.number("sample_time", None, least=1e-300)
        decimal = section.choice("decimal", ".,", None)
        return cls(time[0], **columns, origins=origins, sample_time=sample_time, decimal=decimal)

    def from_arrays(
        self,
        inputs: Any,
        outputs: Any,
        parameters: Any = None,
        times: Any = None,
        labels: Any = None,
    ) -> Log:
        """The log of these arrays, with one sample a row."""
        outputs = as_samples(outputs, "outputs", len(self.outputs), None, missing_allowed=True)
        inputs = as_samples(inputs, "inputs", len(self.inputs), len(outputs))
        origins = []
        for key, values in (("input_origin", inputs), ("output_origin", outputs)):
            origins.append(values[0] if self.origins[key] is None else self.origins[key])
            if np.isnan(origins[-1]).any():
                raise InputError(
                    f"row 0 lacks a measurement, and {key} is taken from it. "
                    f"Remove the row, or give {key} as numbers."
                )
        return Log(
            inputs - origins[0],
            outputs - origins[1],
            parameters,
            origins[1],
            self.outputs,
            self.time,
            times,
            labels,
        )

    def read(self, log: Any, last_input_matters: bool) -> Log:
        """The log in a file or a data frame."""
        names = [*self.inputs, *self.parameters, *self.outputs]
        columns = read_columns(log, names + ([self.time] if self.time else []))
        if len(columns[0]) and not any(
            re.search(r"^[-+−]?[.,]?\d", column.iloc[0]) for column in columns
        ):
            is_units = bool(self.time) or any(
                column.iloc[0].lower() not in _MISSING for column in columns
            )
            columns = [column.iloc[int(is_units) :] for column in columns]
        if len(columns[0]) == 0:
            raise InputError("has no rows below its header.")
        lines = columns[0].index

        def where(row: int) -> str:
            return f"row {row}" + (f" (line {lines[row]})" if lines[row] else "")

        time = columns.pop() if self.time else None
        numeric = columns + ([] if time is None or is_clock_or_date(time) else [time])
        decimal = self.decimal or detect_decimal(
            numeric, 'Set decimal = "," or "." in the study\'s [log] table.'
        )
        values = np.column_stack([parse_numbers(column, decimal) for column in columns])
        known = len(names) - len(self.outputs)
        for index, (name, column) in enumerate(zip(names, columns)):
            for row in np.flatnonzero(~np.isfinite(values[:, index]))[
                ~column[~np.isfinite(values[:, index])].str.lower().isin(_MISSING)
            ][:1]:
                raise InputError(
                    f"{where(row)}: {name} is {column.iloc[row]!r}. "
                    "Give a number, or leave the cell empty."
                )
        if not last_input_matters:
            values[-1, : len(self.inputs)] = np.nan_to_num(values[-1, : len(self.inputs)])
        for row, index in np.argwhere(np.isnan(values[:, :known]))[:1]:
            raise InputError(
                f"{where(row)}: {names[index]} is missing. "
                "Fill in the value that was applied, or split the log there."
            )
        for name, column in zip(self.outputs, values[:, known:].T):
            if np.isnan(column).all():
                raise InputError(f"{name} has no measurement at all. Check the column.")
        times = None if time is None else read_times(time, decimal, self.sample_time, where)
        labels = time.to_numpy(object) if time is not None and is_clock_or_date(time) else None
        inputs, parameters, outputs = np.split(values, [len(self.inputs), known], axis=1)
        return self.from_arrays(
            inputs, outputs, parameters if self.parameters else None, times, labels
        )
