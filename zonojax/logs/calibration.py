"""The smallest noise and disturbance bounds that explain a healthy log."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.gains.steady import Matrix, Nominal, spectral_radius
from zonojax.logs.explanation import Programme, Track
from zonojax.logs.log import Samples
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.dynamics import disturbance_matrix
from zonojax.systems.model import Model
from zonojax.systems.plant import Mode, Plant

_SEGMENT_ROWS = 2000
_OVERLAP_ROWS = 200
_SOLVER_TOLERANCE = 1e-6
Vector = Float[np.ndarray, " n"]


class Calibration(NamedTuple):
    """Estimated bounds, as boxes with their margin included. Print it for a study file's lines."""

    disturbance: Zonotope
    noise: Zonotope
    margin: float
    rows: int

    def __repr__(self) -> str:
        def line(name: str) -> str:
            bounds = getattr(self, name)
            center = f"center = {bounds.center.tolist()}, " if bounds.center.any() else ""
            return f"{name} = {{ {center}radius = {bounds.radius.tolist()} }}"

        return "\n".join(
            [
                "# An estimate: "
                f"the least bounds that explain {self.rows:,} rows, plus {self.margin:.0%}.",
                "# The guarantee rests on them. "
                "If the plant ever exceeds them, an alarm can be false.",
                line("disturbance"),
                line("noise"),
            ]
        )


def _rounded_up(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """To three significant digits."""
    return np.array([float(f"{value * 1.005:.3g}") for value in values])


def _first_guess(plant: Nominal, sizes: Vector) -> Vector:
    """Radii at which each entry of the disturbance and the noise alone moves an output this far."""
    A, _, C, E, F = plant
    A, sensing, effect = (
        A / max(1, spectral_radius(A)),
        C / sizes[:, None],
        np.abs(F / sizes[:, None]),
    )
    effects = effect.max(axis=0)
    for _ in range(len(A)):
        effects, sensing = np.maximum(effects, np.abs(sensing @ E).max(axis=0)), sensing @ A
    return np.where(effects > 0, 1 / np.where(effects > 0, effects, 1), 0)


def _gain(plant: Nominal, radii: Vector) -> Matrix:
    return plant._replace(E=plant.E * radii, F=plant.F * radii).kalman_gain()


def _costs(plant: Nominal, radii: Vector) -> Vector:
    """How much a unit of each radius raises the Kalman filter's thresholds, relatively."""
    gain = _gain(plant, radii)
    driven, effect = plant.E - gain @ plant.F, np.abs(plant.F)
    for _ in range(2000):
        effect = effect + np.abs(plant.C @ driven)
        driven = (plant.A - gain @ plant.C) @ driven
    return (effect / np.maximum(effect @ radii, 1e-300)[:, None]).sum(axis=0)


def _typical(values: Float[np.ndarray, "rows outputs"], floor: Vector) -> Vector:
    """Each column's mean size, over the entries that it has."""
    known = np.isfinite(values)
    means = np.abs(np.where(known, values, 0)).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.maximum(means, floor)


def calibrate_bounds(plant: Plant, mode: Mode, samples: Samples, margin: float) -> Calibration:
    """The radii with which `mode` explains the log at the least cost to the thresholds.

    One linear programme finds the radii and the states together. Its units and costs come from
    the log, and not from the plant's present radii. A long log is cut into overlapping segments,
    each of which may only raise the radii.
    """
    if plant.scheduling is not None:
        raise InputError("calibration needs a plant without scheduling.")
    if not 0 <= margin < np.inf:
        raise InputError(f"margin is {margin}. Give 0 or more, such as 0.25 for 25%.")
    model, E = Model.of(plant, mode), disturbance_matrix(plant, mode)
    (n, count), nominal = E.shape, Nominal.of(model)
    entries = scipy.linalg.block_diag(E, plant.F)
    nominal = nominal._replace(E=entries[:n], F=entries[n:])

    level = _typical(samples.outputs, np.zeros(1))
    floor = np.where(level > 0, 1e-10 * level, 1)
    guess = _first_guess(nominal, _typical(np.diff(samples.outputs, axis=0), 1e6 * floor))
    track = Track.of(model, plant.initial_set, samples, _gain(nominal, guess))
    guess = _first_guess(nominal, _typical(track.innovations, floor))
    track = Track.of(model, plant.initial_set, samples, _gain(nominal, guess))
    programme = Programme(model, nominal._replace(E=nominal.E * guess, F=nominal.F * guess), track)

    # From here on the radii are multiples of the guess. A first solve sets the costs of the rest.
    first, none = slice(_SEGMENT_ROWS), np.zeros(len(guess))
    shares = programme.solve(first, _costs(programme.plant, none + 1), none, plant.initial_set)
    costs, shares = _costs(programme.plant, np.maximum(shares, 0.1 * shares.max() + 1e-6)), none
    for start in range(
        0, max(1, len(samples.outputs) - _OVERLAP_ROWS), _SEGMENT_ROWS - _OVERLAP_ROWS
    ):
        origin = None if start else plant.initial_set
        shares = programme.solve(slice(start, start + _SEGMENT_ROWS), costs, shares, origin)

    radii = _rounded_up((np.maximum(shares, 0) + _SOLVER_TOLERANCE) * guess * (1 + margin))
    disturbance = Zonotope.box(radii[:count], plant.disturbance.center[:count])
    noise = Zonotope.box(radii[count:], plant.noise.center)
    return Calibration(disturbance, noise, margin, len(samples.outputs))
