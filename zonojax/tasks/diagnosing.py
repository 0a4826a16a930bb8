"""Diagnosing a log, and calibrating bounds on a healthy one."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from zonojax.design.calibration import Calibration, calibrate_bounds
from zonojax.diagnosis.monitor import Monitor
from zonojax.diagnosis.report import Diagnosis, Log
from zonojax.errors import InputError, inside
from zonojax.files.logs import LogLayout
from zonojax.files.methods import named_method
from zonojax.files.plant_tables import PLANT_KEYS
from zonojax.files.section import Section
from zonojax.files.study_file import load_study
from zonojax.plot.figures import import_in_background
from zonojax.study.study import Study


def _load(study: Study | str | Path, log: Any, arrays: tuple) -> tuple[Study, Log]:
    study = load_study(study)
    with study.naming_errors():
        if len(study.cells) > 1:
            raise InputError(
                "a log needs one plant and one list of modes. "
                "Remove [grid], or give each axis one value."
            )
        plant = study.plant_at(0)
        with inside("log"):
            layout = LogLayout.of(study.log, plant)
    if (log is None) == (arrays[1] is None):
        raise InputError("give either a log, or inputs and outputs.")
    with inside(log) if isinstance(log, str | Path) else nullcontext():
        if log is None:
            return study, layout.from_arrays(*arrays)
        return study, layout.read(log, plant.D is not None)


def diagnose(
    study: Study | str | Path,
    log: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    parameters: Any = None,
    method: Any = "two-speed",
) -> Diagnosis:
    """Did something break, when, and what? The fault may start at any row.

    Args:
        study: a bundled name, a TOML file or a `Study`, whose first mode is the healthy one.
        log: a CSV, text or .xlsx file, or a data frame, with the columns of the study's [log].
        inputs, outputs, parameters: arrays with one sample a row, in place of a log. A NaN output
            is a missing measurement.
        method: a name or a `Method`. Its input rule is not used.
    """
    return _watch(*_monitor_and_log(study, log, (inputs, outputs, parameters), method))


def diagnose_for_figure(study: str | Path, log: Path, method: str) -> Diagnosis:
    """`diagnose`, which meanwhile gets ready to draw."""
    monitor, samples = _monitor_and_log(study, log, (None, None, None), method)
    import_in_background()
    return _watch(monitor, samples)


def _monitor_and_log(study: Any, log: Any, arrays: tuple, method: Any) -> tuple[Monitor, Log]:
    study, samples = _load(study, log, arrays)
    with study.naming_errors():
        method = named_method(method, study.settings) if isinstance(method, str) else method
        return Monitor(study.plant_at(0), study.modes_at(0), method, study.max_generators), samples


def _watch(monitor: Monitor, samples: Log) -> Diagnosis:
    band = monitor.run(samples.outputs, samples.inputs, samples.parameters)
    return Diagnosis(monitor.verdict, monitor.names[0], samples, band)


def calibrate(
    study: Study | str | Path,
    log: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    margin: float = 0.25,
) -> Calibration:
    """The smallest disturbance and noise bounds with which the first mode explains a healthy log.

    They are an estimate, and every guarantee rests on them.

    Args:
        study, log, inputs, outputs: as for `diagnose`.
        margin: the fraction by which the bounds are widened.
    """
    study, samples = _load(study, log, (inputs, outputs, None))
    with study.naming_errors():
        # Sampling a continuous plant adds entries to its disturbance, which the file does not have.
        entries = None
        if study.document is not None:
            table = Section(study.document["plant"], PLANT_KEYS, study.cells[0])
            entries = len(table.zonotope("disturbance").center)
        return calibrate_bounds(
            study.plant_at(0),
            study.modes_at(0)[0],
            samples.inputs,
            samples.outputs,
            margin,
            entries,
        )
