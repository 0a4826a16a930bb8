"""Methods by name. Each is a choice of parts, which a [method.NAME] table can change."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zonojax.diagnosis.bank import Method
from zonojax.diagnosis.problem import Problem
from zonojax.errors import InputError, inside
from zonojax.files.builder import SETTINGS, Builder
from zonojax.files.designs import load_design
from zonojax.files.gain_rules import CONSTANT_GAINS
from zonojax.files.parts import INPUTS, OBSERVERS, TESTS
from zonojax.files.section import Section, match_name, normal_form
from zonojax.study.study import MethodLike, Study

# The published methods enclose an uncertain actuator gain in a box, and keep that here.
_PUBLISHED = {"fault_box": True}
PRESETS: dict[str, dict[str, Any]] = {
    "aafd": _PUBLISHED | {"input": "aafd"},
    "exclusion-radius": _PUBLISHED | {"input": "aafd", "gain": "exclusion-radius"},
    "exclusion-norm": _PUBLISHED | {"input": "aafd", "gain": "exclusion-norm"},
    "exclusion-stable": _PUBLISHED | {"input": "aafd", "gain": "exclusion-stable"},
    "degree": _PUBLISHED | {"gain": "degree"},
    "joint": _PUBLISHED | {"input": "joint", "gain": "joint"},
    "joint-input": {"input": "joint"},
    "separating": {"input": "separating", "observer": "separating", "test": "window"},
    "window": {"test": "window"},
    "kalman": {},
    "hull": {"test": "hull"},
    **{
        name: {"gain": name}
        for name in ("detection", "eigenvector", *CONSTANT_GAINS)
        if name not in ("fixed", "interval")
    },
    **{
        name: {"observer": name}
        for name in ("two-speed", "current", "strips", "interval", "trajectory", "unknown-input")
    },
}


def _build(
    preset: Mapping[str, Any], own: Mapping[str, Any], designs: dict, problem: Problem
) -> Method:
    settings = Section({**preset, **own}, SETTINGS)
    settings.asked.update(preset.keys() - own.keys())
    build = Builder(problem, settings, designs)
    method = Method(
        build.part("observer", OBSERVERS, "predictor"),
        build.part("input", INPUTS, "study"),
        build.part("test", TESTS, "gauge"),
    )
    settings.refuse_unread("this method's parts")
    return method


def named_method(name: str, settings: Mapping[str, Mapping[str, Any]] | None = None) -> MethodLike:
    """The method of this name: a preset, a [method.NAME] table, `window:N` or `tuned:FILE`."""
    kind, colon, argument = name.strip().partition(":")
    if colon and normal_form(kind) == "tuned":
        return load_design(Path(argument))
    if colon and normal_form(kind) == "window":
        return named_method(
            "window", {"window": {"length": int(argument) if argument.isdecimal() else argument}}
        )
    tables = {
        next((p for p in PRESETS if normal_form(p) == normal_form(key)), key): table
        for key, table in (settings or {}).items()
    }
    try:
        name = match_name("method", name.strip(), PRESETS | tables)
    except InputError as error:
        raise InputError(f"{error} There are also window:N and tuned:FILE.") from None
    with inside(f"method.{name}"):
        own = Section(tables.get(name, {}), SETTINGS)
        base = own.choice("base", PRESETS, name if name in PRESETS else "kalman")
    return functools.partial(
        _build,
        PRESETS[base],
        {key: value for key, value in own.values.items() if key != "base"},
        {},
    )


def resolve_methods(study: Study) -> dict[str, MethodLike]:
    """The study's methods as objects, by label."""
    methods: Any = [study.methods] if isinstance(study.methods, str) else study.methods
    if not isinstance(methods, Mapping):
        if not all(isinstance(name, str) for name in methods):
            raise InputError('methods must be names, or a dict such as {"mine": Method(...)}.')
        if len(set(methods)) < len(methods):
            raise InputError("methods names one method twice. Remove one.")
        methods = {name: name for name in methods}
    for label, method in methods.items():
        if not isinstance(method, str | Method) and not (
            callable(method) and not hasattr(method, "init")
        ):
            raise InputError(
                f"method {label!r} is not a Method. A gain rule goes inside one: "
                "Method(Predictor(rule))."
            )
    return {
        label: named_method(m, study.settings) if isinstance(m, str) else m
        for label, m in methods.items()
    }
