"""Study files: TOML in, a `Study` out."""

import functools
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zonojax.command.files.bundled import find_study
from zonojax.command.files.control_tables import read_controller, read_limits
from zonojax.command.files.descriptor import descriptor_inverse, solved
from zonojax.command.files.equation_tables import named_numbers
from zonojax.command.files.matrix_files import with_files_read
from zonojax.command.files.plant_tables import PLANT_KEYS, read_system
from zonojax.command.files.relation_tables import read_relations
from zonojax.command.files.sequence_tables import Length, read_sequence
from zonojax.core.systems.plant import Plant
from zonojax.core.truth.departures import DEVIATIONS, Simulation
from zonojax.errors import InputError, inside
from zonojax.logs.reading.layout import LogLayout
from zonojax.maths.relations.relations import Relations
from zonojax.size_limits import check_limit
from zonojax.studies.methods.catalogue import named_method
from zonojax.studies.parsing.encodings import decode, read_bytes
from zonojax.studies.parsing.formats import check_format
from zonojax.studies.parsing.section import Section, match_name, normal_form
from zonojax.studies.trials.axes import Cell, steps_in
from zonojax.studies.trials.study import ForSteps, Study

STUDY_FORMAT = 1
ANALYSIS_KEYS = ("gain", "actuator_faults", "input_sensor_faults", "output_sensor_faults")
_NUMBERS = ("steps", "trials", "seed", "max_generators")
_WORDS = ("sampling", "precision", "stop")
_KEYS = (
    "format",
    *_NUMBERS,
    *_WORDS,
    "methods",
    "inject",
    "onset",
    "plant",
    "modes",
    "inputs",
    "controller",
    "limits",
    "simulation",
    "grid",
    "method",
    "log",
    "analysis",
    "relations",
)


def load_study(study: Study | str | Path) -> Study:
    """The study with this bundled name or in this TOML file. A `Study` is returned as it is.

    Examples:
        >>> zj.load_study("four-tank").injected
        ['pump-1', 'pump-2']
    """
    if isinstance(study, Study):
        return study
    path = find_study(study)
    with inside(study):
        try:
            # Lines pasted from a web page bring no-break spaces, which TOML refuses unseen.
            tables = tomllib.loads(decode(read_bytes(path)).replace("\u00a0", " "))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"is not valid TOML: {error}. Mend that line; "
                "decimals take a point, and text straight quotes."
            ) from None
    return study_from_tables(tables, str(study), path.parent)


def _grid(document: Section) -> dict[str, list[float]]:
    tables = document.get("grid", {})
    if not isinstance(tables, Mapping):
        raise InputError("grid must be a table, with a list of values for each axis.")
    grid = {}
    for axis, values in tables.items():
        with inside("grid"):
            table = Section({axis: values}, [axis])
            if isinstance(values, Mapping):
                with table.within(axis, ("start", "stop", "count")) as span:
                    check_limit("grid cells", span.whole("count"))
                    ends = span.number("start", least=-np.inf), span.number("stop", least=-np.inf)
                    grid[axis] = [
                        float(f"{value:.12g}") for value in np.linspace(*ends, span.whole("count"))
                    ]
            else:
                grid[axis] = np.atleast_1d(table.array(axis)).tolist()
    return grid


def _number_or_axis(value: object, grid: Mapping[str, object]) -> object:
    """The value, with an axis's name spelled as in the grid. The study checks it."""
    if not isinstance(value, str) or value in grid:
        return value
    return next((axis for axis in grid if normal_form(axis) == normal_form(value)), value)


def _simulation(document: Section, states: int) -> Simulation | None:
    if "simulation" not in document:
        return None
    keys = ("noise_scale", "disturbance_scale", *DEVIATIONS, *"ABC", "parameters", "onset_lead")
    with document.within("simulation", keys) as table:
        matrices = {name: table.array(name, None) for name in "ABC"}
        inverse = descriptor_inverse(document.section("plant", PLANT_KEYS), states)
        matrices |= {name: solved(inverse, matrices[name], name) for name in "AB"}
        parameters = named_numbers(table, intervals=False)
        return Simulation(
            noise_scale=table.number("noise_scale", 1.0),
            disturbance_scale=table.number("disturbance_scale", None),
            **{key: table.array(key, None) for key in DEVIATIONS},
            parameters=parameters,
            onset_lead=table.array("onset_lead", None),
            **matrices,
        )


def _without_a_model(document: Section, relations: Relations, source: str) -> Study:
    def plant(_: Cell) -> Plant:
        raise InputError(
            "this study has relations and no model, so only diagnose can use it. For a model, fit "
            "with --order, or with fewer outputs."
        )

    for key in document.values.keys() - {"format", "relations", "log"}:
        raise InputError(f"{key} needs a [plant]. Add one, or remove {key}.")
    log = dict(document.section("log", LogLayout.KEYS).values) if "log" in document else {}
    with inside("log"):
        LogLayout.of_sizes(log, relations.inputs, relations.count - relations.inputs)
    return Study(plant, log=log, relations=relations, source=source)


def study_from_tables(tables: Mapping[str, object], source: str, folder: Path) -> Study:
    """The study in a parsed file. Matrix files and tuned designs are looked for in `folder`."""
    with inside(source):
        version = next(
            (value for key, value in tables.items() if normal_form(key) == "format"), STUDY_FORMAT
        )
        check_format(version, STUDY_FORMAT)
        document = Section(tables, _KEYS)
        relations = read_relations(document)
        if relations is not None and relations.alone:
            return _without_a_model(document, relations, source)
        document.values = with_files_read(document.values, folder)
        grid = _grid(document)
        options: dict[str, Any] = {
            key: _number_or_axis(document.get(key), grid) for key in _NUMBERS if key in document
        }
        options |= {
            key: str(document.get(key)).strip().lower() for key in _WORDS if key in document
        }
        steps = options.get("steps", Study.steps)

        @functools.lru_cache(maxsize=4)
        def at(cell: tuple) -> tuple:
            tables = Section(document.values, _KEYS, dict(cell))
            plant, modes = read_system(tables, steps_in(steps, dict(cell)))
            return plant, modes, read_limits(tables), _simulation(tables, plant.sizes[0])

        @functools.lru_cache(maxsize=4)
        def sequences_at(cell: tuple, wanted: int) -> tuple:
            tables = Section(document.values, _KEYS, dict(cell))
            _, inputs, outputs = at(cell)[0].sizes
            length = Length(steps_in(steps, dict(cell)), wanted)
            return (
                read_sequence(tables, "inputs", inputs, length),
                read_controller(tables, inputs, outputs, length),
            )

        def modes_for(cell: Cell, wanted: int) -> list:
            if wanted <= steps_in(steps, cell):
                return at(tuple(cell.items()))[1]
            return read_system(Section(document.values, _KEYS, cell), wanted)[1]  # A longer sine.

        def onset(cell: Cell) -> np.ndarray:
            return Section(document.values, _KEYS, cell).array("onset", 0)

        def part(index: int) -> Callable:
            return lambda cell: at(tuple(cell.items()))[index]

        def sequence(index: int) -> ForSteps:
            return ForSteps(lambda cell, n: sequences_at(tuple(cell.items()), n)[index], steps)

        if "methods" in document:
            beside = [
                re.sub(r"(?<=^tuned:).+", lambda file: str(folder / file[0]), name)
                for name in document.names("methods")
            ]
            options["methods"] = dict(zip(document.names("methods"), beside))
        settings = document.get("method", {})
        if not isinstance(settings, Mapping):
            raise InputError(
                'method holds tables such as [method.window]. For a list, write methods = ["aafd"].'
            )
        for axis, values in grid.items():
            if not values:
                raise InputError(f"grid.{axis} is empty. Give it values.")
        first = tuple((axis, values[0]) for axis, values in grid.items() if np.ndim(values) == 1)
        plant, modes, *_ = at(first)
        # Its errors should come when the file is read.
        sequences_at(first, steps_in(steps, dict(first)))
        if "inject" in document:
            with inside("inject"):
                options["inject"] = [
                    match_name("mode", name, (m.name for m in modes))
                    for name in document.names("inject")
                ]
        log = dict(document.section("log", LogLayout.KEYS).values) if "log" in document else {}
        sample_time = document.section("plant", PLANT_KEYS).get("sample_time", None)
        if "log" in document and sample_time is not None:
            log.setdefault("sample_time", sample_time)
        if log:
            with inside("log"):
                LogLayout.of(log, plant)
        _, inputs, outputs = plant.sizes
        if relations and (relations.inputs, relations.count) != (inputs, inputs + outputs):
            raise InputError("the relations are for other signals than the plant's. Remove them.")
        analysis = {}
        if "analysis" in document:
            analysis = document.section("analysis", ANALYSIS_KEYS).values
        study = Study(
            part(0),
            ForSteps(modes_for, steps),
            inputs=sequence(0),
            controller=sequence(1) if "controller" in document else None,
            limits=part(2) if "limits" in document else None,
            simulation=part(3) if "simulation" in document else None,
            onset=onset,
            grid=grid,
            settings=settings,
            log=log,
            analysis=analysis,
            relations=relations,
            source=source,
            document=document.values,
            **options,
        )
        for name in settings:
            named_method(name, settings)
        return study
