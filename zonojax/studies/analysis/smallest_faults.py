"""The smallest faults of a plant, as a table and as plain data."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.errors import InfeasibleError
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.studies.analysis.sensitivity import Faults, Sensitivity, series_length
from zonojax.wording import format_table

_COLUMNS = {
    "guaranteed": "guaranteed",
    "one_step": "in one step",
    "isolable": "isolable",
    "without_reduction": "without reduction",
    "dc_estimate": "DC estimate",
}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Analysis:
    """The smallest detectable and isolable faults under one constant gain. Print it for the table.

    They hold for an observer with any of the `counts` of generators.

    Attributes:
        names: the faults' names.
        gain, thresholds: the gain, and the steady threshold on each output.
        noise: the largest residual that noise can cause. Order reduction adds to it.
        sizes: for each figure of the table, its value for each fault; `inf` if no size suffices.
        isolable, isolable_in_one_step: the least size of the row's fault against the column's.
    """

    def __init__(
        self, plant: Nominal, gain: Matrix, faults: Faults, names: list[str], counts: Sequence[int]
    ) -> None:
        if spectral_radius(plant.A - gain @ plant.C) >= 1:
            raise InfeasibleError("the gain does not make A - LC stable. Give another.")
        terms = series_length(plant, gain)

        def figures(plant: Nominal, gain: Array, faults: Faults) -> tuple:
            each = [Sensitivity.of(plant, gain, faults, terms, count) for count in set(counts)]
            real = each[0]._replace(
                threshold=jnp.stack([own.threshold for own in each]).max(axis=0)
            )
            sizes = (
                real.detectable(),
                real.detectable_in_one_step(),
                real.isolable().max(axis=1),
                real._replace(threshold=real.noise).detectable(),
                real.dc_estimate(),
            )
            return real.noise, real.threshold, sizes, real.isolable(), real.isolable(one_step=True)

        self.names, self.gain, self.max_generators = names, gain, counts[0]
        found = call_in_own_precision(jax.jit(figures), plant, gain, faults)
        self.noise, self.thresholds, sizes, self.isolable, self.isolable_in_one_step = found
        self.sizes = dict(zip(_COLUMNS, sizes))
        # With no rival, to detect a fault is to isolate it.
        self.sizes["isolable"] = np.maximum(self.sizes["isolable"], self.sizes["guaranteed"])
        self.sizes["guaranteed_with_reduction"] = self.sizes["guaranteed"]

    def to_dict(self) -> dict[str, Any]:
        """The figures as data that JSON can hold. None means that no size suffices."""

        def against(matrix: np.ndarray, row: int) -> dict[str, float | None]:
            return {
                rival: _finite(size)
                for column, (rival, size) in enumerate(zip(self.names, matrix[row]))
                if column != row
            }

        def fault(row: int) -> dict[str, object]:
            return {
                "name": self.names[row],
                **{figure: _finite(values[row]) for figure, values in self.sizes.items()},
                "isolable_from": against(self.isolable, row),
                "isolable_in_one_step_from": against(self.isolable_in_one_step, row),
            }

        faults = [fault(row) for row in range(len(self.names))]
        return {
            "gain": self.gain.tolist(),
            "thresholds": list(map(_finite, self.thresholds)),
            "noise": list(map(_finite, self.noise)),
            "max_generators": self.max_generators,
            "faults": faults,
        }

    def __repr__(self) -> str:
        def shown(value: float) -> str:
            return f"{value:.6g}".replace("inf", "never")

        def cell(figure: str, row: int) -> str:
            return shown(self.sizes[figure][row])

        rows = [
            {"fault": name, **{title: cell(figure, row) for figure, title in _COLUMNS.items()}}
            for row, name in enumerate(self.names)
        ]
        thresholds = ", ".join(map(shown, self.thresholds))
        notes = [
            f"The residuals' thresholds, once settled: {thresholds}",
            "guaranteed: any larger constant fault raises an alarm once its effect has settled.",
            "in one step: any larger fault raises an alarm at the first sample that it affects.",
            "isolable: any larger fault cannot be taken for another one of size up to 1.",
            f"These three hold for this gain's observer, with {self.max_generators} generators.",
            "without reduction: what guaranteed would tend to with ever more generators.",
            "DC estimate: a rough figure from steady-state gains. It guarantees nothing.",
        ]
        return "\n".join([format_table(rows, text_columns=1), "", *notes])
