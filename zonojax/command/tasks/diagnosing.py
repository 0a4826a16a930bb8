"""Diagnosing a log, and calibrating bounds on a healthy one."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from numpy.typing import ArrayLike

from zonojax.command.files.study_file import load_study
from zonojax.command.plot.figures import import_in_background
from zonojax.command.tasks.progress import bar
from zonojax.core.diagnosis.blindness import mend_for
from zonojax.core.diagnosis.method import Method
from zonojax.core.systems.dynamics import remarks_on_time_bases
from zonojax.core.systems.mode import with_feedthrough_for
from zonojax.errors import InputError, inside
from zonojax.logs.fitting.calibrate import Calibration, calibrate_bounds
from zonojax.logs.fitting.margins import valid_margin
from zonojax.logs.monitoring.bank_runner import Band
from zonojax.logs.monitoring.breaches import HEALTHY, RelationMonitor
from zonojax.logs.monitoring.diagnosis_report import Diagnosis, Survey
from zonojax.logs.monitoring.event_wording import with_signals
from zonojax.logs.monitoring.model_monitor import ModelMonitor, default_method
from zonojax.logs.monitoring.rounding import allowing_for
from zonojax.logs.monitoring.timing import coverable_unevenness, timing_remarks
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.logs.reading.layout import LogLayout
from zonojax.logs.reading.log import Log, named_logs
from zonojax.maths.relations.checking import Checker
from zonojax.maths.relations.relations import Relations
from zonojax.size_limits import whole_number
from zonojax.studies.methods.catalogue import named_method
from zonojax.studies.trials.axes import Cell, takes_cell
from zonojax.studies.trials.study import MethodLike, Study

_LONG_LOG = 20_000


def _relations_alone(study: Study) -> Relations | None:
    return study.relations if study.relations is not None and study.relations.alone else None


def _load(
    study: Study | str | Path, log: object, arrays: tuple, healthy: bool = False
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
            has_feedthrough = with_feedthrough_for(plant, study.modes_at(0)).D is not None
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
    log: object = None,
    *,
    inputs: ArrayLike | None = None,
    outputs: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    method: str | MethodLike | None = None,
) -> Diagnosis:
    """Check a log against a study: did something break, when, and what?

    The fault may start at any row. Print the result for the verdict in words.

    Args:
        study: a bundled name, a TOML file or a `Study`, whose first mode is the healthy one.
        log: a text, .xlsx or .mat file, or a data frame, with the columns of the study's [log].
        inputs, outputs, parameters: arrays with one sample a row, in place of a log. A NaN output
            is a missing measurement.
        method: a name or a `Method`. Its input rule is not used. By default it is "two-speed", or
            for a plant with tolerances "window", which uses that they are constant.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> study = zj.Study(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])])
        >>> diagnosis = zj.diagnose(study, inputs=[1, 1, 1, 1], outputs=[0, 1, 1, 1])
        >>> diagnosis.alarm_row, diagnosis.consistent
        (2, ['weak'])
    """
    return _watch(*_load(study, log, (inputs, outputs, parameters)), method)


def diagnose_for_figure(study: str | Path, log: Path, method: str | None) -> Diagnosis:
    """`diagnose`, which gets ready to draw while the monitor runs."""
    return _watch(*_load(study, log, (None, None, None)), method, import_in_background)


def _in_cell(design: Callable[..., Method], cell: Cell) -> MethodLike:
    return lambda problem: design(problem, cell)


def _watch(
    study: Study,
    log: Log,
    method: str | MethodLike | None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Diagnosis:
    if _relations_alone(study) is not None:
        if method not in (None, "two-speed"):
            raise InputError("this study has relations and no model. Leave the method out.")
        meanwhile()
        verdict, survey, band = _by_relations(study, log)
        return Diagnosis(verdict, HEALTHY, log, band, survey=survey)
    with study.naming_errors():
        plant = study.plant_at(0)
        modes = study.modes_at(0)
        if study.relations is not None:
            plant = allowing_for(plant, study.relations.rounding(log.last_digits))
        method = default_method(plant) if method is None else method
        name = method if isinstance(method, str) else None
        method = named_method(method, study.settings) if isinstance(method, str) else method
        if not isinstance(method, Method) and takes_cell(method):
            method = _in_cell(method, study.cells[0])
        unevenness = coverable_unevenness(log.grid.unevenness if log.grid else 0, plant, modes)
        monitor = ModelMonitor(plant, modes, method, study.max_generators_at(0), unevenness)
    meanwhile()
    samples = log.samples(plant)
    with bar(len(samples.outputs), "rows", len(samples.outputs) > _LONG_LOG) as meter:
        band = monitor.run(samples, meter.update)
    verdict = monitor.verdict(samples)
    verdict.events = tuple(with_signals(e, band, samples.outputs, log) for e in verdict.events)
    remarks = timing_remarks(log, plant, unevenness > 0, verdict.alarm_row is not None)
    remarks += remarks_on_time_bases(plant, modes)
    found = None
    if study.relations is not None:
        verdict, found, _ = _by_relations(study, log, verdict, monitor.names)
    told = monitor.names[0], log, band, remarks, mend_for(plant), found
    return Diagnosis(verdict, *told, method=name, narrower=monitor.setup.narrower)


def _by_relations(
    study: Study, log: Log, models: Verdict | None = None, modes: Sequence[str] = ()
) -> tuple[Verdict, Survey, Band]:
    assert study.relations is not None
    monitor = RelationMonitor(Checker(study.relations, log.last_digits), log.signal_names)
    checked = monitor.take_in(log.signals())
    verdict = monitor.verdict(models, modes)
    survey = Survey.of(monitor.checker, checked, verdict, log)
    return verdict, survey, Band.of_margins(checked.margins.max(axis=1), len(log.output_names))


def calibrate(
    study: Study | str | Path,
    log: object = None,
    *,
    inputs: ArrayLike | None = None,
    outputs: ArrayLike | None = None,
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
    study = load_study(study)
    settings = valid_margin(margin), whole_number(outliers, "outliers", 0)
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
