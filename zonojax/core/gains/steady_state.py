"""How fast the steady-state Kalman filter forgets, and what follows from that."""

import numpy as np
import scipy

from zonojax.core.systems.model import Model
from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.errors import InfeasibleError
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.numerics.pytrees import is_traced


def contraction(closed_loop: Matrix, units: np.ndarray | None = None) -> tuple[Matrix, float]:
    """Coordinates T in which a stable matrix Φ contracts, and a bound between |TΦT⁻¹|₂ and 1.

    Gains that all keep |T (A - LC) T⁻¹|₂ below that bound are stable in any order. States of very
    different sizes need their `units`, or the bound is all but 1.
    """
    if units is not None:
        coordinates, bound = contraction(closed_loop * units / units[:, None])
        return coordinates / units, bound
    weight = scipy.linalg.solve_discrete_lyapunov(closed_loop.T, np.eye(len(closed_loop)))
    coordinates = np.linalg.cholesky(weight).T
    rate = np.linalg.norm(coordinates @ closed_loop @ np.linalg.inv(coordinates), 2)
    return coordinates, float(1 + rate) / 2


def enough_generators(model: Model) -> int:
    """A number of generators at which order reduction costs the Kalman filter next to nothing.

    It keeps each step's generators until the filter has shrunk them a thousandfold, within
    bounds that keep a step cheap. For a traced model, it takes a step to shrink them to 0.7.
    """
    n = model.sizes[0]
    most = max(400, 10 * n)
    decay = 0.7
    if not is_traced(model):
        nominal = Nominal.of(model)
        try:
            decay = spectral_radius(nominal.A - nominal.kalman_gain() @ nominal.C)
        except InfeasibleError:
            return most
    noises = sum(own.generators.shape[1] for own in (model.disturbance, model.noise, model.shared))
    memory = n + np.log(1e-3) / np.log(max(decay, 0.1))
    return int(np.clip(memory * (noises + 1), max(20, 4 * n), most))


def kalman_contraction(plant: Nominal) -> tuple[np.ndarray, float]:
    """Coordinates in which the steady-state Kalman filter contracts, and its rate there."""
    return contraction(plant.A - plant.kalman_gain() @ plant.C)
