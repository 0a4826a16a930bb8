"""Diagnosing a log, and calibrating bounds on a healthy one."""

import dataclasses
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from zonojax.command.files.methods import named_method
from zonojax.command.files.study_file import load_study
from zonojax.command.plot.figures import import_in_background
from zonojax.command.tasks.progress import bar
from zonojax.core.systems.dynamics import remarks_on_time_bases
from zonojax.errors import InputError, inside
from zonojax.logs.fitting.calibrate import Calibration, calibrate_bounds
from zonojax.logs.fitting.margins import checked_margin
from zonojax.logs.monitoring.by_relations import by_relations_alone, with_relations, with_signals
from zonojax.logs.monitoring.diagnosis_report import Diagnosis
from zonojax.logs.monitoring.monitor import Monitor
from zonojax.logs.monitoring.rounding import allowing_for
from zonojax.logs.monitoring.timing import coverable_unevenness, timing_remarks
from zonojax.logs.monitoring.unwatched import mend_for
from zonojax.logs.reading.layout import LogLayout
from zonojax.logs.reading.log import Log, named_logs
from zonojax.maths.relations.relations import Relations
from zonojax.size_limits import whole_number
from zonojax.studies.trials.study import Study

_LONG_LOG = 20_000


def _relations_alone(study: Study) -> Relations | None:
    return study.relations if study.relations is not None and study.relations.alone else None


def _load(
    study: Study | str | Path, log: Any, arrays: tuple, healthy: bool = False
) -> tuple[Study, Log]:
    study = load_study(study)
    with study.naming_errors():
        if len(study.cells) > 1:
            raise InputError(
                "a log needs one plant and one list of modes. "
                "Remove [grid], or give each axis one value."
            )
        if (relations := _relations_alone(study)) is not None:
            has_feedthrough = False
            sizes = relations.inputs, relations.count - relations.inputs
            with inside("log"):
                layout = LogLayout.of_sizes(study.log, *sizes)
        else:
            plant = study.plant_at(0)
            has_feedthrough = plant.D is not None
            with inside("log"):
                layout = LogLayout.of(study.log, plant)
    if (log is None) == (arrays[1] is None):
        raise InputError("give either a log, or inputs and outputs.")
    with inside(log) if isinstance(log, str | Path) else nullcontext():
        if log is None:
            return study, layout.from_arrays(*arrays)
        return study, dataclasses.replace(layout, healthy=healthy).read(log, has_feedthrough)


def diagnose(
    study: Study | str | Path,
    log: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    parameters: Any = None,
    method: Any = "two-speed",
) -> Diagnosis:
    """Check a log against a study: did something break, when, and what?

    The fault may start at any row. Print the result for the verdict in words.

    Args:
        study: a bundled name, a TOML file or a `Study`, whose first mode is the healthy one.
        log: a text, .xlsx or .mat file, or a data frame, with the columns of the study's [log].
        inputs, outputs, parameters: arrays with one sample a row, in place of a log. A NaN output
            is a missing measurement.
        method: a name or a `Method`. Its input rule is not used.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> study = zj.Study(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])])
        >>> diagnosis = zj.diagnose(study, inputs=[1, 1, 1, 1], outputs=[0, 1, 1, 1])
        >>> diagnosis.alarm_row, diagnosis.consistent
        (2, ['weak'])
    """
    return _watch(*_load(study, log, (inputs, outputs, parameters)), method)


def diagnose_for_figure(study: str | Path, log: Path, method: str) -> Diagnosis:
    """`diagnose`, which gets ready to draw while the monitor runs."""
    return _watch(*_load(study, log, (None, None, None)), method, import_in_background)


def _watch(
    study: Study, log: Log, method: Any, meanwhile: Callable[[], object] = lambda: None
) -> Diagnosis:
    if (relations := _relations_alone(study)) is not None:
        if method != "two-speed":
            raise InputError("this study has relations and no model. Leave the method out.")
        meanwhile()
        return by_relations_alone(relations, log)
    with study.naming_errors():
        plant, modes = study.plant_at(0), study.modes_at(0)
        if study.relations is not None:
            plant = allowing_for(plant, study.relations.rounding(log.last_digits))
        method = named_method(method, study.settings) if isinstance(method, str) else method
        unevenness = coverable_unevenness(log.grid.unevenness if log.grid else 0, plant, modes)
        monitor = Monitor(plant, modes, method, study.max_generators, unevenness=unevenness)
    meanwhile()
    samples = log.samples(plant)
    with bar(len(samples.outputs), "rows", len(samples.outputs) > _LONG_LOG) as meter:
        band, verdict = monitor.run(*samples, report=meter.update), monitor.verdict
    remarks = timing_remarks(log, plant, unevenness > 0, verdict.alarm_row is not None)
    remarks = [*remarks, *remarks_on_time_bases(plant, modes)]
    verdict, extras = with_signals(verdict, band, samples.outputs, log), None
    if study.relations is not None:
        verdict, extras = with_relations(verdict, monitor.names, study.relations, log)
    return Diagnosis(verdict, monitor.names[0], log, band, remarks, mend_for(plant), extras)


def calibrate(
    study: Study | str | Path,
    log: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    margin: float = 0.25,
    outliers: int = 0,
    means: bool = False,
) -> Calibration:
    """The smallest disturbance and noise bounds with which the first mode explains healthy logs.

    They are an estimate, and every guarantee rests on them.

    Args:
        study, log, inputs, outputs: as for `diagnose`; `log` may be a list of logs.
        margin: the fraction by which the bounds are widened.
        outliers: the number of rows that may be set aside.
        means: also bound the error's `Means`, as is done anyway for a plant that has them.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> readings = np.random.default_rng(0).uniform(-0.5, 0.5, 200)
        >>> bounds = zj.calibrate(zj.Study(plant), inputs=np.zeros(200), outputs=readings)
        >>> round(float(bounds.noise.radius[0]), 1)
        0.6
    """
    study, settings = (
        load_study(study),
        (checked_margin(margin), whole_number(outliers, "outliers", 0)),
    )
    logs = {
        name: _load(study, one, (inputs, outputs, None), healthy=True)[1]
        for name, one in named_logs(log).items()
    }
    with study.naming_errors():
        plant = study.plant_at(0)
        for found in logs.values():
            for remark in (*found.remarks, *timing_remarks(found, plant, False, False)):
                warnings.warn(remark, stacklevel=2)
        return calibrate_bounds(plant, study.modes_at(0)[0], logs, *settings, means)
