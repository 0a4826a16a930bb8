"""All methods by name. Each is a choice of parts, which a [method.NAME] table can change."""

import dataclasses
import importlib
import pkgutil
import re
from collections.abc import Mapping
from pathlib import Path

import jax
from jaxtyping import Array

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import as_bytes
from zonojax.studies.methods.builder import Builder, Source
from zonojax.studies.methods.design_files import load_design
from zonojax.studies.parsing.section import Section, match_name, normal_form
from zonojax.studies.trials.axes import Cell, has_functions, settings_at
from zonojax.studies.trials.study import MethodLike
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.comparison import with_solvers
from zonojax.studies.verification.moments import Moment


def _sources() -> list[Source]:
    """The `SOURCE` of every file in this folder that has one."""
    names = [
        f"{__package__}.{found.name}"
        for found in pkgutil.iter_modules([str(Path(__file__).parent)])
    ]
    modules = [importlib.import_module(name) for name in names if name != __name__]
    return [module.SOURCE for module in modules if hasattr(module, "SOURCE")]


def _merged(sources: list[Source]) -> Source:
    tables: dict = {
        field.name: {} for field in dataclasses.fields(Source) if field.default_factory is dict
    }
    for source in sources:
        for kind, table in tables.items():
            if taken := table.keys() & getattr(source, kind).keys():
                raise ValueError(f"two sources declare the {kind} {sorted(taken)}")
            table |= getattr(source, kind)
    settings = ["base", "observer", "gain", "input", "test", "reduction"]
    settings += [key for source in sources for key in source.settings]
    return Source(
        **{kind: dict(sorted(table.items())) for kind, table in tables.items()},
        settings=tuple(dict.fromkeys(settings)),
        linear_only=tuple(name for source in sources for name in source.linear_only),
        checks=lambda method: [check for source in sources for check in source.checks(method)],
    )


_ALL = _merged(_sources())
PRESETS, SETTINGS = _ALL.methods, _ALL.settings


class NamedMethod:
    """Builds a preset with some settings changed, for each problem that it is called with.

    A setting may name an axis of the `cell`, or be a function of the cell.
    """

    takes_cell = True

    def __init__(self, preset: Mapping[str, object], own: Mapping[str, object]) -> None:
        self._preset = preset
        self._own = own
        # Only cells with equal settings may share their designs.
        self._designs: dict[bytes, dict] = {}
        # By topic, what it had to fall back on so far, and which promises it has lost.
        self.remarks: dict[str, str] = {}

    def _designs_for(self, own: Mapping[str, object], cell: Cell) -> dict:
        texts = {normal_form(leaf) for leaf in jax.tree.leaves(own) if isinstance(leaf, str)}
        named = [value for axis, value in cell.items() if normal_form(axis) in texts]
        called = [own[key] for key, value in self._own.items() if has_functions(value)]
        return self._designs.setdefault(as_bytes([named, called]), {})

    def __call__(self, problem: Problem, cell: Cell | None = None) -> Method:
        cell = cell or {}
        own = settings_at(self._own, cell)
        settings = Section({**self._preset, **own}, SETTINGS, cell)
        settings.asked.update(self._preset.keys() - self._own.keys())
        build = Builder(problem, settings, _ALL, self._designs_for(own, cell), self.remarks)
        method = Method(
            build.part("observer", "predictor"),
            build.part("input", "study"),
            build.part("test", "gauge"),
            settings.flag("filter", True),
        )
        settings.refuse_unread("this method's parts")
        return method


def named_method(name: str, settings: Mapping[str, Mapping] | None = None) -> MethodLike:
    """The method of this name: a preset, a [method.NAME] table, or one with an argument."""
    kind, colon, argument = name.strip().partition(":")
    if colon and normal_form(kind) == "tuned":
        return load_design(Path(argument))
    if colon and normal_form(kind) == "window":
        length = int(argument) if argument.isdecimal() else argument
        return named_method("window", {"window": {"length": length}})
    tables = {
        next((p for p in PRESETS if normal_form(p) == normal_form(key)), key): table
        for key, table in (settings or {}).items()
    }
    try:
        has_risk = (
            colon
            and name.strip() not in tables
            and re.fullmatch(r"\d*\.?\d+(e-?\d+)?", argument, re.I)
        )
        name = match_name("method", kind if has_risk else name.strip(), {**PRESETS, **tables})
    except InputError as error:
        raise InputError(f"{error} There are also window:N, bayes:RISK and tuned:FILE.") from None
    with inside(f"method.{name}"):
        table = name if name in tables else _ALL.twins.get(name, name)
        own = Section(tables.get(table, {}), SETTINGS)
        base = own.choice("base", PRESETS, name if name in PRESETS else "kalman")
    changes = {key: value for key, value in own.values.items() if key != "base"}
    if has_risk:
        changes["risk"] = float(argument)
    return NamedMethod(PRESETS[base], changes)


def designed_gain_name(name: str) -> str:
    """The constant gain that `name` means, of those that need no matrix to be given."""
    return match_name("gain", name, [choice for choice in _ALL.constant_gains if choice != "fixed"])


def designed_gain(name: str, problem: Problem) -> Array:
    """That gain, for the problem's first mode."""
    return Builder(problem, Section({}, SETTINGS), _ALL, {}, {}).constant_gain(name).gains[0]


def exact_checks(moments: list[Moment], tolerance: float) -> list[Check]:
    """What the sources' comparisons find on these steps of one method."""
    comparisons = _ALL.checks(moments[0].case.method)
    return [check for compare in comparisons for check in with_solvers(compare, moments, tolerance)]
