"""Fitting a study to healthy logs."""

import tomllib
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.errors import InputError, inside
from zonojax.files.fitted_study import fitted_study
from zonojax.files.study_file import study_from_tables
from zonojax.files.writing import refuse_to_overwrite, replacing
from zonojax.fitting.fit import fit_plant
from zonojax.fitting.fit_report import Fit
from zonojax.fitting.margins import checked_margin
from zonojax.limits import whole_number
from zonojax.logs.layout import LogLayout
from zonojax.logs.log import Log, named_logs
from zonojax.systems.plant import Plant


def _columns(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | int) else list(names or ())


def _read(logs: dict[str, Any], table: dict[str, Any], shape: Plant) -> dict[str, Log]:
    """The logs, all on the grid of the first one's step."""
    found = {}
    for name, source in logs.items():
        layout = LogLayout.of({key: v for key, v in table.items() if v is not None}, shape)
        with inside(name) if isinstance(source, str | Path) else nullcontext():
            log = layout.read(source, False)
        if log.grid is not None and table["sample_time"] is None:
            table["sample_time"] = float(f"{log.grid.period:.3g}")
            return _read(logs, table, shape)
        found[name] = log
    return found


def fit(
    logs: Any,
    *,
    outputs: Sequence[str] | str,
    inputs: Sequence[str] | str = (),
    time: str | None = None,
    order: int | None = None,
    out: str | Path | None = None,
    margin: float = 0.25,
    outliers: int = 0,
    decimal: str | None = None,
) -> Fit:
    """A study from healthy logs alone: a model, its bounds and default fault modes.

    The bounds are estimates, and every guarantee rests on them.

    Args:
        logs: a text, .xlsx or .mat file, a data frame, or a list of them.
        outputs, inputs, time: the columns' names.
        order: the number of past values in each output's equation; by default the logs decide.
        out: a new file for the study.
        margin: widens the bounds. By default they are 1.3 to 3 times the largest error.
        outliers: the number of rows that may be set aside.
        decimal: "." or ",", for logs in which that cannot be told.
    """
    if out is not None:
        refuse_to_overwrite(Path(out))
    table: dict[str, Any] = {"time": time, "inputs": _columns(inputs), "outputs": _columns(outputs)}
    table |= {"sample_time": None, "decimal": decimal}
    if not table["outputs"]:
        raise InputError("outputs is empty. Name the measured columns.")
    order = None if order is None else whole_number(order, "order", 1)
    settings = order, checked_margin(margin), whole_number(outliers, "outliers", 0)
    B, C = np.ones((1, len(table["inputs"]))), np.ones((len(table["outputs"]), 1))
    shape = Plant(0, B if B.size else None, C, disturbance=1, noise=1, initial_set=1)  # type: ignore[arg-type]
    found = _read(named_logs(logs), table, shape)
    first = next(iter(found.values()))
    samples = [log.samples(shape) for log in found.values()]
    result = Fit(fit_plant(samples, (first.input_names, first.output_names), *settings), found)
    result.text = fitted_study(result.plant, table, result.lines())
    source = "the fitted study" if out is None else str(out)
    result.study = study_from_tables(tomllib.loads(result.text), source, Path())
    if out is not None:
        with replacing(Path(out)) as file:
            file.write(result.text)
    return result
