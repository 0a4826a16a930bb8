"""Fitting a study to healthy logs."""

import dataclasses
import functools
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.command.files.fitted_study import fitted_study
from zonojax.command.files.study_file import study_from_tables
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, TooLargeError, inside
from zonojax.logs.fitting.fit import Fitted, fit_plant
from zonojax.logs.fitting.fit_relations import fit_relations
from zonojax.logs.fitting.fit_report import Fit
from zonojax.logs.fitting.margins import valid_margin
from zonojax.logs.monitoring.model_monitor import watched_problem
from zonojax.logs.reading.choosing import by_name_or_number, other_signals
from zonojax.logs.reading.formats.values import mean_direction, turn_of
from zonojax.logs.reading.layout import LogLayout, step_taken_remark
from zonojax.logs.reading.log import Log, named_logs
from zonojax.size_limits import check_limit, whole_number
from zonojax.studies.parsing.writing import refuse_to_overwrite, replacing

# Past these, a bank of observers with two modes a signal is too slow to be the default.
_MOST_OUTPUTS, _MOST_SIGNALS = 6, 12


def _columns(names: Sequence[str | int] | str | int | None) -> list[str | int]:
    return [names] if isinstance(names, str | int) else list(names or ())


def _naming(name: str, source: object) -> AbstractContextManager:
    return inside(name) if isinstance(source, str | Path) else nullcontext()


def _choose_columns(source: object, table: dict[str, Any], warnings: list[str]) -> None:
    """Settle the table's columns on the first log."""
    for key in "inputs", "outputs":
        table[key] = by_name_or_number(source, table[key])
    time = by_name_or_number(source, _columns(table["time"]))
    table["time"] = next(iter(time), None) if len(time) < 2 else time
    if not table["outputs"]:
        table["outputs"] = other_signals(source, time + table["inputs"], warnings.append)
    check_limit("signals in a fit", len(table["inputs"] + table["outputs"]))


def _read(logs: Mapping[str, object], table: dict[str, Any], for_model: bool) -> dict[str, Log]:
    """The logs, all on the grid of the first one's step. What they show is added to the table."""
    found, sizes = {}, (len(table["inputs"]), len(table["outputs"]))
    for name, source in logs.items():
        layout = LogLayout.of_sizes({k: v for k, v in table.items() if v is not None}, *sizes)
        layout = dataclasses.replace(layout, needs_inputs=for_model, healthy=True)
        with _naming(name, source):
            log = layout.read(source, False)
        if log.grid is not None and table["sample_time"] is None:
            table["sample_time"] = float(f"{log.grid.period:.3g}")
            if table["sample_time"] != log.grid.period:
                return _read(logs, table, for_model)
            # The study is about to get this step, so there is nothing to remark on.
            taken = step_taken_remark(log.grid.period)
            log = log._replace(remarks=tuple(remark for remark in log.remarks if remark != taken))
        if any(log.units):
            table.setdefault("units", list(log.units))
        found[name] = log
    turns = np.max([list(map(turn_of, log.outputs.T)) for log in found.values()], axis=0)
    if table["turns"] is None and turns.any():
        columns = list(np.vstack([log.outputs for log in found.values()]).T)
        table["turns"] = turns.tolist()
        table["directions"] = [
            mean_direction(columns[index], turn) if turn else 0 for index, turn in enumerate(turns)
        ]
        return _read(logs, table, for_model)
    return found


def _model(logs: dict[str, Log], order: int | None, margin: float, outliers: int) -> Fitted:
    first = next(iter(logs.values()))
    B, C = np.ones((1, len(first.input_names))), np.ones((len(first.output_names), 1))
    shape = Plant(0, B if B.size else None, C, disturbance=1, noise=1, initial_set=1)  # type: ignore[arg-type]
    samples = [log.samples(shape) for log in logs.values()]
    return fit_plant(samples, (first.input_names, first.output_names), order, margin, outliers)


def _written(
    model: Callable[[], Fitted],
    alone: bool,
    logs: dict[str, Log],
    table: dict[str, Any],
    margin: float,
    notes: list[str],
    source: str,
) -> Fit:
    """The fit with its file's text, and the study as that text gives it."""
    first, tables = next(iter(logs.values())), [log.signals() for log in logs.values()]
    for log, row in [] if alone else model().outliers:
        tables[log][row, : len(first.output_names)] = np.nan
    digits = np.max([log.last_digits for log in logs.values()], axis=0)
    found = fit_relations(tables, first.signal_names, len(first.input_names), digits, margin, alone)
    result = Fit(model, *found, logs, notes)
    result.text = fitted_study(None if alone else result.plant, found[0], table, result.lines())
    result.study = study_from_tables(tomllib.loads(result.text), source, Path())
    if alone:
        result.study = dataclasses.replace(result.study, plant=lambda _: result.plant)
    else:
        watched_problem(result.study.plant_at(0), result.study.modes_at(0))
    return result


def fit(
    logs: object,
    *,
    outputs: Sequence[str] | str | None = None,
    inputs: Sequence[str] | str = (),
    time: str | None = None,
    order: int | None = None,
    out: str | Path | None = None,
    margin: float = 0.25,
    outliers: int = 0,
    decimal: str | None = None,
) -> Fit:
    """A study from healthy logs alone, for `diagnose`. Print the result for a report.

    The study predicts each signal from its past and from the others, and bounds the errors. A small
    plant gets a linear model and default fault modes too. The bounds are estimates, and every
    guarantee rests on them.

    Args:
        logs: a text, .xlsx or .mat file, a data frame, or a list of them.
        outputs, inputs, time: the columns' names or numbers. By default the outputs are all other
            columns of numbers.
        order: the number of past values in each output's equation; by default the logs decide.
            With it, a large plant gets a model too.
        out: a new file for the study.
        margin: widens the bounds. By default they are 1.3 to 3 times the largest error.
        outliers: the number of rows that may be set aside.
        decimal: "." or ",", for logs in which that cannot be told.

    Examples:
        >>> import pandas
        >>> u, noise = np.random.default_rng(0).uniform(-1, 1, (2, 500))
        >>> log = pandas.DataFrame({"u": u, "y": np.roll(u, 1) + 0.05 * noise})
        >>> fitted = zj.fit(log, inputs="u", outputs="y")
        >>> [mode.name for mode in fitted.study.modes_at(0)]
        ['healthy', 'u-weak', 'y-reads-low', 'y-reads-high']
    """
    if out is not None:
        refuse_to_overwrite(Path(out))
    table: dict[str, Any] = {"time": time, "inputs": _columns(inputs), "outputs": _columns(outputs)}
    table |= {"sample_time": None, "decimal": decimal, "turns": None}
    if outputs is not None and not table["outputs"]:
        raise InputError("outputs is empty. Name the measured columns.")
    order = None if order is None else whole_number(order, "order", 1)
    settings = order, valid_margin(margin), whole_number(outliers, "outliers", 0)
    logs, notes, warnings = named_logs(logs), list[str](), list[str]()
    with _naming(*next(iter(logs.items()))):
        _choose_columns(next(iter(logs.values())), table, warnings)
    outputs_count, count = len(table["outputs"]), len(table["outputs"] + table["inputs"])
    has_model = order is not None or (outputs_count <= _MOST_OUTPUTS and count <= _MOST_SIGNALS)
    found = _read(logs, table, has_model)
    for name, turn in zip(table["outputs"], table["turns"] or ()):
        notes += [f"{name} wraps at {turn:.4g}, and is unwrapped."] if turn else []
    if has_model and outputs is None:
        signals = np.concatenate([log.outputs for log in found.values()])
        # A model has no error to bound for a constant, which the user has not asked for by name.
        has_model = bool((np.nanmin(signals, axis=0) < np.nanmax(signals, axis=0)).all())
    model = functools.cache(lambda: _model(found, *settings))
    rest = found, table, settings[1], notes, "the fitted study" if out is None else str(out)
    try:
        result = _written(model, not has_model, *rest)
    except TooLargeError as error:
        if not has_model:
            raise
        notes.append(f"A model would have {str(error).partition('. ')[0]}.")
        result = _written(model, True, *rest)
    result.warnings += warnings
    if outliers and not result.has_model:
        result.warnings.append(
            "Outliers are set aside only for a model. Blank their cells instead."
        )
    if out is not None:
        with replacing(Path(out)) as file:
            file.write(result.text)
    return result
