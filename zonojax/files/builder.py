"""What the parts of a method are built from: a problem and a [method.*] table's settings."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from zonojax.diagnosis.problem import Problem
from zonojax.errors import InfeasibleError, inside
from zonojax.files.section import Section
from zonojax.observers.safeguard import corners
from zonojax.observers.steady import Nominal
from zonojax.systems.model import Model

SETTINGS = (
    *("base", "observer", "gain", "input", "test", "reduction"),
    *("fault_box", "weight", "length", "matrix"),
    *("bound", "stable", "stability_margin", "widening", "sweeps", "open_loop_set", "rate"),
    *("state_faults", "output_faults", "safeguard", "unknown_inputs", "H0", "M", "K1", "tight"),
    *("horizon", "order", "solver", "margin", "first_output", "starts", "time_limit"),
)


def least_norm(A: np.ndarray, C: np.ndarray, order: Any) -> float:
    """The least norm of A - LC that any gain can give."""
    return float(np.linalg.norm(A - A @ np.linalg.pinv(C) @ C, order))


class Builder:
    """Builds the parts of one method for one problem. `designs` is shared by a grid's cells."""

    def __init__(self, problem: Problem, settings: Section, designs: dict) -> None:
        self.problem, self.settings, self._designs = problem, settings, designs
        self.states, _, self.outputs = problem.models.sizes

    @functools.cached_property
    def models(self) -> list[Model]:
        """Each mode's model."""
        return [self.problem.model(mode) for mode in range(len(self.problem.names))]

    def part(self, kind: str, builders: dict[str, Callable], default: str) -> Any:
        """The part that the settings name under this key."""
        return builders[self.settings.choice(kind, builders, default)](self)

    def each_mode(self, design: Callable[[Nominal], Any], reads_B: bool = False) -> np.ndarray:
        """A design for each mode. Few depend on B, so most modes and cells share one."""
        results = []
        for name, model in zip(self.problem.names, self.models):
            plant = Nominal.of(model)
            # A design that is not keyed on B is not shown it, so that it cannot depend on it.
            plant = plant if reads_B else plant._replace(B=0 * plant.B + 0)
            key = (design.__code__, self.problem.max_generators, *(m.tobytes() for m in plant))
            if key not in self._designs:
                with inside(f"mode {name!r}"):
                    self._designs[key] = design(plant)
            results.append(self._designs[key])
        return np.array(results)

    def least_norms(self, order: Any) -> list[float]:
        """For each mode, `least_norm` at its worst corner."""
        return [
            max(least_norm(A, C, order) for A, _, C, _, _ in corners(model))
            for model in self.models
        ]

    def stability_margin(self, instead: str) -> float | None:
        """The margin in |A - LC|²_F <= 1 - margin, or None if that is off or empty."""
        stable = self.settings.flag("stable", None)
        if stable is False:
            return None
        margin = self.settings.number("stability_margin", 1e-3, below=1)
        least = np.square(self.least_norms("fro"))
        if least.max() <= 1 - margin:
            return margin
        empty = (
            "the stability constraint is empty: "
            f"no gain brings |A - LC|²_F below {least.max():.3g} in "
            f"mode {self.problem.names[least.argmax()]!r}, and the limit is {1 - margin:g}."
        )
        if stable:
            raise InfeasibleError(f"{empty} Remove stable = true, and then {instead}.")
        warnings.warn(f"{empty} Instead, {instead}.", stacklevel=2)
        return None
