"""A plant's log, and its samples with those that it skips filled in."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from zonojax.core.systems.dynamics import continuous_sample_time
from zonojax.core.systems.instant import StepUncertainty
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError
from zonojax.logs.reading.slow_sensors import fresh_readings
from zonojax.logs.reading.time_grid import Grid
from zonojax.studies.parsing.lazy_pandas import pandas
from zonojax.wording import plural


class Samples(NamedTuple):
    """One entry for every sample. A NaN output was not measured."""

    outputs: Float[np.ndarray, "samples outputs"]
    inputs: Float[np.ndarray, "samples inputs"]
    parameters: Float[np.ndarray, "samples p"] | None = None
    doubts: StepUncertainty | None = None

    def without(self, rows: Iterable[int]) -> "Samples":
        """The samples with no measurement in these rows, as far as they have them."""
        if not (inside := [row for row in rows if 0 <= row < len(self.outputs)]):
            return self
        outputs = self.outputs.copy()
        outputs[inside] = np.nan
        return self._replace(outputs=outputs)

    @property
    def input_radius(self) -> Float[np.ndarray, "samples inputs"]:
        """How far each input may be from the given one."""
        return 0 * self.inputs if self.doubts is None else np.asarray(self.doubts.input_radius)


class Log(NamedTuple):
    """A plant's samples, one a row, less their origins. A NaN output was not measured."""

    inputs: Float[np.ndarray, "rows inputs"]
    outputs: Float[np.ndarray, "rows outputs"]
    parameters: Float[np.ndarray, "rows p"] | None
    output_origin: Float[np.ndarray, " outputs"]
    output_names: list[str]
    time_name: str | None = None
    times: Float[np.ndarray, " rows"] | None = None
    # Dates and clock times as the log wrote them; `times` then counts seconds from the first row.
    time_labels: Shaped[np.ndarray, " rows"] | None = None
    grid: Grid | None = None
    # What was assumed in reading the file.
    remarks: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    # For each output and then each input, the value of its last decimal place.
    last_digits: Any = 0.0
    # In the same order, the unit that its cells had, or "".
    units: tuple[str, ...] = ()

    @property
    def signal_names(self) -> list[str]:
        """The outputs' names and then the inputs'."""
        return [*self.output_names, *self.input_names]

    def signals(self) -> Float[np.ndarray, "samples signals"]:
        """The outputs and then the inputs at every sample, with NaN in those that are skipped."""
        table = np.full((self.row_samples[-1] + 1, len(self.signal_names)), np.nan)
        table[self.row_samples, : len(self.output_names)] = self.outputs
        table[self.row_samples, len(self.output_names) :] = self.inputs
        return table

    @property
    def row_samples(self) -> np.ndarray:
        """The sample of each row."""
        return np.arange(len(self.outputs)) if self.grid is None else self.grid.samples

    def row_of(self, sample: int) -> int:
        """The row of a sample, or the next one if it was skipped."""
        return int(np.searchsorted(self.row_samples, sample))

    def time_of(self, row: int) -> float | str | None:
        """A row's entry in the time column, or None."""
        if self.times is None:
            return None
        return float(self.times[row]) if self.time_labels is None else self.time_labels[row]

    def samples(self, plant: Plant) -> Samples:
        """Every sample. In a skipped one the input lies between those of the rows around it."""
        grid, sample_time = self.grid, continuous_sample_time(plant)
        if grid is None or not (grid.skipped or (grid.unevenness and sample_time)):
            outputs = fresh_readings(self.outputs, plant.read_every)
            return Samples(outputs, self.inputs, self.parameters)
        every = np.arange(grid.samples[-1] + 1)
        before = np.searchsorted(grid.samples, every, side="right") - 1
        skipped = grid.samples[before] < every
        ends = self.inputs[before], self.inputs[before + skipped]
        parameters = None
        if plant.scheduling is not None and self.parameters is not None:
            middle = (plant.scheduling.lower + plant.scheduling.upper) / 2
            parameters = np.where(skipped[:, None], middle, self.parameters[before])
        delays = grid.delay_ranges()[:, before] * sample_time
        spread = np.abs(ends[1] - ends[0]) / 2
        doubts = StepUncertainty(spread, *delays, skipped.astype(float))  # type: ignore
        outputs = np.where(skipped[:, None], np.nan, self.outputs[before])
        outputs = fresh_readings(outputs, plant.read_every)
        return Samples(outputs, (ends[0] + ends[1]) / 2, parameters, doubts)


def _with_nan(values: object) -> np.ndarray:
    try:
        return np.array(values, float)
    except TypeError:
        # NumPy does not know pandas.NA.
        cells = np.array(values, object)
        return np.where(pandas.isna(cells), np.nan, cells).astype(float)


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A copy in float64, with NaN for None, for pandas.NA and for a masked entry."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.array(np.ma.filled(values.astype(float), np.nan))
        if not np.iscomplexobj(values):
            return _with_nan(values)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be numbers, one sample a row.")


def as_samples(
    values: Any, name: str, columns: int, rows: int | None, missing_allowed: bool = False
) -> np.ndarray:
    """Samples as an array with one a row."""
    if columns == 0 and (values is None or np.size(values) == 0):
        return np.zeros((rows or 0, 0))
    table = as_numbers([] if values is None else values, name)
    table = table.reshape(-1, 1) if table.ndim == 1 and columns == 1 else table
    has_rows = table.ndim == 2 and len(table) > 0 and rows in (None, len(table))
    if not has_rows or table.shape[1] != columns:
        wanted = f"{columns} columns" + ("" if rows is None else f" and {rows} rows")
        raise InputError(f"{name} has shape {table.shape}. Give {wanted}, one sample a row.")
    bad = np.isinf(table) if missing_allowed else ~np.isfinite(table)
    if bad.any():
        where = f"row {bad.any(axis=1).argmax()}" if len(table) > 1 else "this sample"
        what = "infinite" if missing_allowed else "missing or not finite"
        raise InputError(f"{name}: {where} is {what}. Give a number.")
    return table


def named_logs(logs: object) -> dict[str, object]:
    """One log or a list of them, by the names that reports give them."""
    if not isinstance(logs, list | tuple) or any(np.ndim(log) == 1 for log in logs):
        logs = [logs]
    names = [
        str(log) if isinstance(log, str | Path) else f"log {number}"
        for number, log in enumerate(logs, start=1)
    ]
    if not names or len(set(names)) < len(names):
        raise InputError("give at least one log, and each only once.")
    short = [Path(name).name for name in names]
    return dict(zip(short if len(set(short)) == len(short) else names, logs))


def rows_in_words(logs: dict[str, Log], places: Iterable[tuple[int, int]]) -> str:
    """The rows at these numbers of a log and of a sample."""
    parts, places = [], sorted(set(places))
    for number, (name, log) in enumerate(logs.items()):
        rows = [str(log.row_of(sample)) for own, sample in places if own == number]
        if rows:
            of = f" of {name}" if len(logs) > 1 else ""
            parts.append(f"{plural(len(rows), 'row')} {', '.join(rows)}{of}")
    return "; ".join(parts)
