"""How a source declares its methods, and what their parts are built from."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from zonojax.core.diagnosis.inputs import AbstractInputRule, StudyInput
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.gains.base import FixedGain
from zonojax.core.gains.safeguard import corners
from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Nominal
from zonojax.errors import inside
from zonojax.maths.sets.reduction import AbstractReduction
from zonojax.studies.parsing.section import Section
from zonojax.studies.verification.checks import Check
from zonojax.studies.verification.moments import Moment

Norm = Literal[2, "fro"]


def least_norm(A: np.ndarray, C: np.ndarray, order: Norm) -> float:
    """The least norm of A - LC that any gain can give."""
    return float(np.linalg.norm(A - A @ np.linalg.pinv(C) @ C, order))


class Builder:
    """Builds the parts of one method for one problem.

    A grid's cells share the `designs`, and the `remarks` on what could not be built as asked.
    """

    def __init__(
        self, problem: Problem, settings: Section, parts: "Source", designs: dict, remarks: dict
    ) -> None:
        self._remarks = remarks
        self._parts = parts
        self.problem, self.settings, self._designs = problem, settings, designs
        self.states, _, self.outputs = problem.models.sizes

    @functools.cached_property
    def models(self) -> list[Model]:
        """Each mode's model."""
        return [self.problem.model(mode) for mode in range(len(self.problem.names))]

    def remark(self, text: str, topic: str | None = None) -> None:
        """Warn of a fallback or a lost promise, and keep it for the report, once for a topic."""
        if (topic or text) not in self._remarks:
            self._remarks[topic or text] = text
            warnings.warn(text, stacklevel=2)

    def choice(self, key: str, default: str, among: Iterable[str] | None = None) -> str:
        """The name of the observer, gain, input, test or reduction that the settings ask for."""
        return self.settings.choice(key, among or self._parts.table(key), default)

    def part(self, key: str, default: str) -> Any:
        """That part, built."""
        name = self.choice(key, default)
        if name in self._parts.linear_only:
            self.problem.models.require_linear(f"the {key} {name!r}")
        return self._parts.table(key)[name](self)

    def constant_gain(self, default: str) -> FixedGain:
        """The gain, which must be a constant one."""
        gains = self._parts.constant_gains
        return gains[self.choice("gain", default, gains)](self)

    def reduction(self) -> AbstractReduction:
        """The order reduction."""
        return self.part("reduction", "combastel")

    def each_mode(
        self,
        design: Callable[[Nominal], ArrayLike],
        reads_B: bool = False,
        models: list[Model] | None = None,
    ) -> np.ndarray:
        """A design for each mode. Few depend on B, so most modes and cells share one."""
        results = []
        for name, model in zip(self.problem.names, models or self.models):
            plant = Nominal.of(model)
            # A design that is not keyed on B is not shown it, so that it cannot depend on it.
            plant = plant if reads_B else plant._replace(B=0 * plant.B + 0)
            key = (design.__code__, self.problem.max_generators, *(m.tobytes() for m in plant))
            if key not in self._designs:
                with inside(f"mode {name!r}"):
                    self._designs[key] = design(plant)
            results.append(self._designs[key])
        return np.array(results)

    def least_norms(self, order: Norm) -> list[float]:
        """For each mode, `least_norm` at its worst corner."""
        return [
            max(least_norm(A, C, order) for A, _, C, _, _ in corners(model))
            for model in self.models
        ]


Parts = Mapping[str, Callable[[Builder], Any]]
# From the steps of some traced trials and a relative tolerance to the findings on them.
Comparison = Callable[[list[Moment], float], list[Check]]


@dataclass(frozen=True)
class Source:
    """What one file adds to the catalogue.

    Attributes:
        methods: for each name, the settings that make it, as in a [method.NAME] table.
        settings: the further keys that its parts read from `Builder.settings`.
        linear_only: the names of its parts that cannot take a nonlinear plant.
        observers, gains, constant_gains, inputs, tests, reductions: its parts, by name.
        twins: for a method, another whose table of settings it takes if it has none.
        checks: the exact comparisons that `verify` runs for a method; none for another source's.
    """

    methods: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    settings: tuple[str, ...] = ()
    linear_only: tuple[str, ...] = ()
    observers: Parts = field(default_factory=dict)
    gains: Parts = field(default_factory=dict)
    constant_gains: Parts = field(default_factory=dict)
    inputs: Parts = field(default_factory=dict)
    tests: Parts = field(default_factory=dict)
    reductions: Parts = field(default_factory=dict)
    twins: Mapping[str, str] = field(default_factory=dict)
    checks: Callable[[Method], list[Comparison]] = lambda _: []

    def table(self, key: str) -> Parts:
        """The parts that this key of the settings chooses among."""
        return {**self.gains, **self.constant_gains} if key == "gain" else getattr(self, f"{key}s")


def unless_passive(
    rule: Callable[[Builder], AbstractInputRule],
) -> Callable[[Builder], AbstractInputRule]:
    """A study with given inputs and no input set leaves a rule nothing to choose."""

    def checked(build: Builder) -> AbstractInputRule:
        if build.problem.input_set is not None or build.problem.given_inputs is None:
            return rule(build)
        build.remark(
            "the plant has no input set, so methods that would choose inputs use the given ones."
        )
        build.settings.asked.update(build.settings.values)
        return StudyInput()

    return checked
