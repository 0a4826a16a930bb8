"""The smallest noise and disturbance bounds that explain a healthy log."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.errors import InfeasibleError, InputError
from zonojax.observers.steady import Nominal
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.model import Model
from zonojax.systems.plant import Mode, Plant

_SEGMENT_ROWS = 2000
_OVERLAP_ROWS = 200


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


def _costs(plant: Nominal, E: np.ndarray, F: np.ndarray) -> np.ndarray:
    """How much a unit of each radius raises the Kalman filter's thresholds, relatively."""
    gain = plant.kalman_gain()
    driven = np.hstack([E, -gain @ F])
    effect = np.abs(np.hstack([np.zeros((len(F), E.shape[1])), F]))
    for _ in range(2000):
        effect += np.abs(plant.C @ driven)
        driven = (plant.A - gain @ plant.C) @ driven
    costs = (effect / np.maximum(effect.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    return costs + 1e-9


def calibrate_bounds(
    plant: Plant,
    mode: Mode,
    inputs: Float[np.ndarray, "rows inputs"],
    outputs: Float[np.ndarray, "rows outputs"],
    margin: float,
    disturbances: int | None = None,
) -> Calibration:
    """The radii with which `mode` explains the log at the least cost to the thresholds.

    One linear programme finds the radii and the states together. A long log is cut into
    overlapping segments, each of which may only raise the radii. Only the first `disturbances`
    entries of the disturbance are used.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    if plant.scheduling is not None:
        raise InputError("calibration needs a plant without scheduling.")
    if not margin >= 0:
        raise InputError(f"margin is {margin}. Give 0 or more, such as 0.25 for 25%.")
    model = Model.of(plant, mode)
    nominal, n = Nominal.of(model), plant.sizes[0]
    E, F, start = plant.E[:, :disturbances], plant.F, plant.initial_set
    direct = model.bias + (0 if model.D is None else inputs @ model.D.center.T)
    outputs = (
        outputs - model.sensor_gain.center * direct - model.noise.center - model.shared.center[n:]
    )
    drives = inputs @ nominal.B.T + model.disturbance.center + model.shared.center[:n]
    costs, eye, kron = _costs(nominal, E, F), sparse.eye, sparse.kron
    radii, width = np.zeros(len(costs)), len(costs)

    for first in range(0, max(1, len(outputs) - _OVERLAP_ROWS), _SEGMENT_ROWS - _OVERLAP_ROWS):
        y, drive = outputs[first : first + _SEGMENT_ROWS], drives[first : first + _SEGMENT_ROWS]
        rows, seen = len(y), ~np.isnan(y).ravel()
        # Unknowns: the states, each step's disturbance and noise, x(0)'s coefficients, the radii.
        present, following = eye(rows - 1, rows), eye(rows - 1, rows, 1)
        origin = np.asarray(start.generators) if first == 0 else np.eye(n)
        equations = sparse.bmat(
            [
                [
                    kron(following, eye(n)) - kron(present, nominal.A),
                    -kron(present, np.pad(E, ((0, 0), (0, F.shape[1])))),
                    None,
                ],
                [
                    kron(eye(rows), nominal.C).tocsr()[seen],
                    kron(eye(rows), np.pad(F, ((0, 0), (E.shape[1], 0)))).tocsr()[seen],
                    None,
                ],
                [eye(n, rows * n), None, -origin],
            ]
        )
        equations.resize(equations.shape[0], equations.shape[1] + width)
        signals = eye(rows * width, equations.shape[1], rows * n)
        limits = kron(
            np.ones((rows, 1)), eye(width, equations.shape[1], equations.shape[1] - width)
        )
        bounds = [(None, None)] * (rows * (n + width)) + [
            (-1, 1) if first == 0 else (None, None)
        ] * origin.shape[1]
        result = linprog(
            np.r_[np.zeros(len(bounds)), costs],
            sparse.vstack([signals - limits, -signals - limits]),
            np.zeros(2 * rows * width),
            equations,
            np.r_[drive[:-1].ravel(), y.ravel()[seen], start.center],
            bounds + [(radius, None) for radius in radii],
        )
        if not result.success:
            raise InfeasibleError(
                "no bounds explain the log. "
                "Widen initial_set, or let E and F reach every state and output."
            )
        radii = result.x[-width:]

    disturbance, noise = np.split(_rounded_up(np.maximum(radii, 0) * (1 + margin)), [E.shape[1]])
    centers = plant.disturbance.center[:disturbances], plant.noise.center
    return Calibration(
        Zonotope.box(disturbance, centers[0]), Zonotope.box(noise, centers[1]), margin, len(outputs)
    )
