"""The [plant], [[modes]] and [inputs] tables of a study file, for one cell of its grid."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from zonojax.command.files.descriptor import descriptor_inverse, solved_system
from zonojax.command.files.equation_tables import named_numbers, read_equations
from zonojax.command.files.sequence_tables import read_waveform
from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.continuous import discretise
from zonojax.core.systems.mode import READINGS, Mode, Profile
from zonojax.core.systems.nonlinear import nonlinear_plant
from zonojax.core.systems.plant import Means, Parameter, Plant, Scheduling, Signal
from zonojax.core.systems.signals import CHANNEL_KEYS, SIGNAL_KEYS
from zonojax.errors import InputError, inside
from zonojax.maths.sets.interval import Interval
from zonojax.studies.parsing.section import INTERVAL_KEYS, SET_KEYS, Section

_PLANT_ARRAYS = (
    "E",
    "F",
    "initial_state",
    "operating_input",
    "operating_output",
    "operating_state",
)
_PLANT_SETS = ("initial_set", "disturbance", "noise")
PLANT_KEYS = (
    *"ABCD",
    *_PLANT_ARRAYS,
    *_PLANT_SETS,
    "inputs",
    "shared_noise",
    "scheduling",
    "means",
    "steady",
    "parameters",
    "equations",
    "domain",
    "descriptor",
    "continuous",
    "sample_time",
    *SIGNAL_KEYS,
)
_MODE_INTERVALS = ("actuator_gain", "sensor_gain", *"ABCD")
_FAULTS = (*_MODE_INTERVALS, "fault")
_MODE_KEYS = (
    "name",
    *_FAULTS,
    "actual",
    "watched",
    "steady",
    "parameters",
    "profile",
    "combines",
    "E",
    "disturbance",
    "acts_on",
)
_SCHEDULING_KEYS = ("lower", "upper", "error", *"ABCD", "values")


def _columns(matrix: Interval | np.ndarray | None, name: str, rows: int) -> int:
    """How many entries a matrix of so many rows takes; the identity stands for a missing one."""
    center = getattr(matrix, "center", matrix)
    return rows if center is None else shaped(center, name, rows, None).shape[1]


def _signal(parent: Section, key: str, states: int, outputs: int) -> Signal | None:
    if key not in parent:
        return None
    with parent.within(key, (*SET_KEYS, "E", "F")) as table:
        E, F = table.array("E", None), table.array("F", None)
        size = _columns(F, "F", outputs) if E is None else _columns(E, "E", states)
        return Signal(table.as_zonotope(size), E, F)


def _means(parent: Section) -> Means | None:
    if "means" not in parent:
        return None
    keys = ("lengths", "radius", "gain")
    with parent.within("means", keys) as table:
        return Means(*map(table.array, keys))


def _parameters(parent: Section) -> dict[str, Parameter]:
    tables = parent.get("parameters", {})
    if not isinstance(tables, Mapping):
        raise InputError("parameters must have a table for each name, as [plant.parameters.mass].")
    found = {}
    for name in tables:
        with inside(f"parameters.{name}"):
            table = Section(tables[name], (*INTERVAL_KEYS, *"ABCD"), parent.cell)
            slopes = {key: table.array(key, None) for key in "ABCD"}
            found[name] = Parameter(table.as_interval(), **slopes)
    return found


def _signals(table: Section, inputs: int) -> dict[str, Any]:
    found = {key: table.array(key, None) for key in CHANNEL_KEYS}
    if isinstance(table.get("earlier_inputs", None), Mapping):
        return found | {"earlier_inputs": table.zonotope("earlier_inputs", size=inputs)}
    return found | {"earlier_inputs": table.number("earlier_inputs", None)}


def _nonlinear(table: Section, sample_time: float | None) -> Plant:
    """With a `sample_time`, the equations are rates."""
    arguments, (n, inputs, outputs) = read_equations(table, sample_time is not None)
    arrays = {key: table.array(key, None) for key in ("E", "F", "initial_state")}
    sizes = n, _columns(arrays["E"], "E", n), _columns(arrays["F"], "F", outputs)
    arguments |= {key: table.zonotope(key, size=size) for key, size in zip(_PLANT_SETS, sizes)}
    if (given := len(arguments["initial_set"].center)) != n:
        raise InputError(f"initial_set has {given} entries. Give {n}, one for each state.")
    admissible = table.input_set("inputs", inputs)
    # Without an input set, only this says how many inputs there are.
    at_rest = None if admissible and len(admissible.center) == inputs else np.zeros(inputs)
    if "operating_input" in table:
        at_rest = shaped(table.array("operating_input"), "operating_input", inputs)
    if "domain" in table:
        with table.within("domain", ("lower", "upper")) as ends:
            arguments["domain"] = ends.array("lower"), ends.array("upper")
    if "shared_noise" in table:
        arguments["shared_noise"] = _signal(table, "shared_noise", n, outputs)
    arguments["steady"] = table.flag("steady", False)
    arguments |= _signals(table, inputs)
    table.refuse_unread("a plant with equations")
    arguments |= {"inputs": admissible, "operating_input": at_rest, "sample_time": sample_time}
    return nonlinear_plant(**arguments, **arrays)


def _plant(table: Section) -> Plant:
    if "domain" in table:
        raise InputError("domain applies only to a plant with equations. Remove it.")
    scheduling = None
    if "scheduling" in table:
        with table.within("scheduling", _SCHEDULING_KEYS) as terms:
            optional = {key: terms.array(key, None) for key in _SCHEDULING_KEYS[2:]}
            scheduling = Scheduling(terms.array("lower"), terms.array("upper"), **optional)
    A = table.interval("A")
    B = table.interval("B", None)
    C = table.interval("C")
    D = table.interval("D", None)
    if B is None and ("inputs" in table or D is not None):
        raise InputError("B is missing. Add it, or for a plant with no input remove inputs and D.")
    arrays = {key: table.array(key, None) for key in _PLANT_ARRAYS}
    n = len(shaped(getattr(A, "center", A), "A", None, None))
    shaped(getattr(A, "center", A), "A", n, n)
    outputs = len(shaped(getattr(C, "center", C), "C", None, n))
    sizes = n, _columns(arrays["E"], "E", n), _columns(arrays["F"], "F", outputs)
    # Tools export a D of zeros, which should not cost the step's delay that feedthrough does.
    if isinstance(D, np.ndarray) and not np.any(table.values["D"] != np.zeros(D.shape, object)):
        D = None
    return Plant(
        A,
        B,
        C,
        D,
        **arrays,
        **{key: table.zonotope(key, size=size) for key, size in zip(_PLANT_SETS, sizes)},
        inputs=table.input_set("inputs", _columns(B, "B", n)),
        shared_noise=_signal(table, "shared_noise", n, outputs),
        scheduling=scheduling,
        means=_means(table),
        steady=table.flag("steady", False),
        parameters=_parameters(table),
        **_signals(table, 0 if B is None else _columns(B, "B", n)),
    )


def _actual(mode: Section, plant: Plant, fault: Signal | None, steps: int) -> dict[str, object]:
    if "actual" not in mode:
        return {}
    widths = {"actuator_gain": plant.sizes[1], "sensor_gain": plant.sizes[2]}
    widths["fault"] = 1 if fault is None else len(fault.bounds.center)
    actual: dict[str, object] = {}
    with mode.within("actual", (*_FAULTS, "parameters")) as table:
        for key in table.values:
            if key == "parameters":
                actual[key] = named_numbers(table, intervals=False)
            elif key in widths:
                actual[key] = read_waveform(table, key, widths[key], steps)
            else:
                actual[key] = table.array(key)
    return actual


def _mode(entry: object, number: int, cell: Mapping[str, float], plant: Plant, steps: int) -> Mode:
    with inside(f"modes, entry {number}"):
        table = Section(entry, _MODE_KEYS, cell)
        name = table.get("name")
        if not isinstance(name, str) or not name.strip():
            raise InputError('name must be text, such as "healthy".')
    with inside(f"mode {name!r}"):
        fault = _signal(table, "fault", plant.sizes[0], plant.sizes[2])
        E = table.array("E", None)
        entries = _columns(plant.E if E is None else E, "E", plant.sizes[0])
        given: dict[str, Any] = {key: table.interval(key, None) for key in _MODE_INTERVALS}
        given |= {
            "fault": fault,
            "E": E,
            "disturbance": table.zonotope("disturbance", None, entries),
            "acts_on": table.choice("acts_on", READINGS) if "acts_on" in table else None,
            "actual": _actual(table, plant, fault, steps),
            "parameters": named_numbers(table, intervals=True),
            "watched": table.flag("watched", True),
            "steady": table.flag("steady", False),
            "combines": table.names("combines", ()),
        }
        if "profile" in table:
            with table.within("profile", ("ramp", "lasts", "every")) as counts:
                given["profile"] = Profile(**{key: counts.number(key) for key in counts.values})
    return Mode(name, **given)


def read_system(document: Section, steps: int) -> tuple[Plant, list[Mode]]:
    """The plant and its modes, in discrete time. A fault that is a sine has so many `steps`."""
    with document.within("plant", PLANT_KEYS) as table:
        continuous = table.flag("continuous", False)
        timed = continuous or "sample_time" in table
        sample_time = table.number("sample_time", least=1e-300) if timed else None
        if "equations" in table:
            plant, continuous = _nonlinear(table, sample_time if continuous else None), False
        else:
            plant = _plant(table)
        inverse = descriptor_inverse(table, plant.sizes[0])
    entries = document.get("modes", [{"name": "healthy"}])
    if not isinstance(entries, list):
        raise InputError("modes must be a list. Start each mode with [[modes]].")
    modes = [
        _mode(entry, number, document.cell, plant, steps)
        for number, entry in enumerate(entries, start=1)
    ]
    if inverse is not None:
        plant, modes = solved_system(inverse, plant, modes)
    if continuous:
        return discretise(plant, modes, sample_time)  # type: ignore[arg-type]
    return dataclasses.replace(plant, sample_time=sample_time) if timed else plant, modes
