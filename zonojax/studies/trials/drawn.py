"""The values that each trial drew for the tolerances.

They follow from a trial's key, so they are drawn again beside the run, which they do not slow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zonojax.core.systems.mode import Mode, with_feedthrough_for
from zonojax.core.systems.parameters import tolerances_of
from zonojax.core.truth.departures import Simulation, true_modes
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.runtime import compiler
from zonojax.studies.trials.axes import value_at
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.schedules import Batch
from zonojax.studies.trials.study import Study
from zonojax.studies.trials.trial import trial_key

# Draws in one call of the compiled code.
_BLOCK = 4096


class Drawn(NamedTuple):
    """The tolerances of some draws. Each is its centre + its radius × the coefficient at its place.

    All methods and injected modes share a draw's coefficients. A centre is NaN where a cell's
    injected mode has no such unknown. The cells are counted from that of the first draw.
    """

    coefficients: Float[np.ndarray, "draws p"]
    places: Int[np.ndarray, "cells injected names"]
    centers: Float[np.ndarray, "cells injected names"]
    radii: Float[np.ndarray, "cells injected names"]

    def values(self, cells: Int[np.ndarray, " draws"]) -> Float[np.ndarray, "draws injected names"]:
        """The values in physical units, given each draw's cell."""
        rows = cells - cells[0]
        coefficients = np.take_along_axis(self.coefficients[:, None], self.places[rows], axis=2)
        return self.centers[rows] + self.radii[rows] * coefficients


# By name, the place of a tolerance's coefficient, its centre and its radius.
Unknowns = dict[str, tuple[int, float, float]]


def unknowns_at(study: Study, cell: int) -> list[Unknowns]:
    """For each injected mode, the tolerances that act on its trials in this cell."""
    truth = study.scenarios[cell].truth
    if truth.models.tolerances is None:
        return [{} for _ in study.injected]
    by_name = {mode.name: mode for mode in study.modes_at(cell)}
    modes = [by_name[name] for name in (next(iter(by_name)), *study.injected)]
    plant = with_feedthrough_for(study.plant_at(cell), modes)
    simulation = Simulation.of(value_at(study.simulation, "simulation", study.cells[cell]))

    def acting(mode: Mode) -> Unknowns:
        found = tolerances_of(plant, simulation.applied_to(plant, mode))
        return {
            own.name: (place, float(own.center), float(own.radius))
            for place, own in enumerate(found)
            if own.effects
        }

    first, *injected = map(acting, true_modes(plant, modes)[0])
    # The first mode acts before a late onset, and between the spells of a profile.
    return [
        first | own if truth.onset[1] > 0 or mode.profile else own
        for mode, own in zip(modes[1:], injected)
    ]


@compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)
def _coefficients(
    batch: Batch, cells: Int[Array, " draws"], indices: Int[Array, " draws"]
) -> Float[Array, "draws p"]:
    def of_draw(cell: Int[Array, ""], index: Int[Array, ""]) -> Float[Array, " p"]:
        key = trial_key(batch.seed, cell, index)
        return batch.trial(cell, jnp.int32(0), key).simulator.tolerances()

    return jax.vmap(of_draw)(cells, indices)


class StudyTolerances:
    """A study's tolerances. `groups` are those of any of its methods."""

    def __init__(self, study: Study, groups: Groups) -> None:
        self._trials, self._groups = study.trials, groups
        has_any = any(scenario.truth.models.tolerances for scenario in study.scenarios)
        by_cell = [unknowns_at(study, cell) for cell in range(len(study.cells)) if has_any]
        names = list(dict.fromkeys(name for modes in by_cell for own in modes for name in own))
        table = [
            [[own.get(name, (0, np.nan, 0)) for name in names] for own in modes]
            for modes in by_cell
        ]
        shape = len(by_cell), len(study.injected), len(names), 3
        places, self._centers, self._radii = np.moveaxis(np.reshape(table, shape), 3, 0)
        self._places = places.astype(np.int32)
        lower, upper = self._centers - self._radii, self._centers + self._radii
        # By name, the least and the greatest value in any cell.
        self.ranges: dict[str, Sequence[float]] = {
            name: [float(np.nanmin(lower[..., index])), float(np.nanmax(upper[..., index]))]
            for index, name in enumerate(names)
        }

    def drawn(self, span: range) -> Drawn | None:
        """What the trials of these draw numbers drew, or None if the study has no tolerances."""
        if not self.ranges:
            return None
        cells, indices = np.divmod(np.arange(span.start, span.stop), self._trials)
        coefficients = np.zeros((len(span), self._places.max() + 1), np.float32)
        groups = self._groups.group_of[cells]
        for group in np.unique(groups):
            batch, rows = self._groups.batches[group], np.flatnonzero(groups == group)
            for first in range(0, len(rows), _BLOCK):
                block = np.resize(rows[first : first + _BLOCK], _BLOCK)
                with float64_enabled(batch.precision == "float64"):
                    found = _coefficients(
                        batch, *np.array([cells[block], indices[block]], np.int32)
                    )
                found = np.asarray(found)[:, : coefficients.shape[1]]
                coefficients[block, : found.shape[1]] = found
        own = slice(cells[0], cells[-1] + 1)
        return Drawn(coefficients, self._places[own], self._centers[own], self._radii[own])
