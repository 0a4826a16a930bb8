"""The matrices of an unknown-input observer, with its existence conditions checked."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.nominal import Matrix, Nominal
from zonojax.errors import InfeasibleError, inside
from zonojax.maths.numerics.linear_algebra import spectral_radius


class UnknownInputDesign(NamedTuple):
    """z⁺ = N z + T u + K y and x̂ = M z + H y, with K = K1 + K2."""

    H: Matrix
    M: Matrix
    N: Matrix
    T: Matrix
    K: Matrix
    K1: Matrix
    K2: Matrix

    @property
    def gain(self) -> Matrix:
        """M K1, the gain of `UnknownInputObserver`."""
        return self.M @ self.K1


def design_unknown_input(
    plant: Nominal,
    unknown: ArrayLike,
    H0: ArrayLike | None = None,
    M: ArrayLike | None = None,
    K1: ArrayLike | None = None,
) -> UnknownInputDesign:
    """An observer that is blind to inputs along the columns of `unknown`.

    H is the nearest matrix to `H0`, 0 by default, that decouples them. `M` is the identity by
    default, and `K1` the Kalman gain for what is left of the plant.

    Examples:
        >>> plant = zj.Plant(np.eye(2) / 2, None, np.eye(2), disturbance=1, noise=1, initial_set=1)
        >>> design = zj.design_unknown_input(zj.Nominal.of(zj.Model.of(plant)), [[1.0], [0.0]])
        >>> design.H.round(6).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    A, B, C, E, F = plant
    outputs, n = C.shape
    unknown = shaped(unknown, "unknown_inputs", n, None)
    H = np.zeros((n, outputs)) if H0 is None else shaped(H0, "H0", n, outputs)
    M = np.eye(n) if M is None else shaped(M, "M", n, n)
    seen = C @ unknown
    noise_level = 1e-12 * np.abs(C).max() * np.abs(unknown).max()
    if np.linalg.matrix_rank(seen, noise_level) < np.linalg.matrix_rank(unknown):
        raise InfeasibleError(
            "rank(C E1) < rank(E1): the outputs do not show every unknown input. Decouple fewer."
        )
    if np.linalg.matrix_rank(M) < n:
        raise InfeasibleError("M is singular. Give an invertible matrix.")
    H = H + (unknown - H @ seen) @ np.linalg.pinv(seen)
    blind = np.eye(n) - H @ C
    if np.abs(C @ blind).max() <= 1e-10 * np.abs(C).max():
        raise InfeasibleError(
            "C (I - HC) = 0: the residual is 0 even under a fault. Decouple fewer inputs."
        )
    if B.size and np.abs(C @ blind @ B).max() < 1e-10 * np.abs(C).max() * np.abs(B).max():
        warnings.warn(
            "C (I - HC) B = 0: actuator faults look like the unknown inputs.", stacklevel=2
        )
    if K1 is None:
        with inside("after decoupling"):
            K1 = np.linalg.solve(M, Nominal(blind @ A, B, C, blind @ E, F).kalman_gain())
    K1 = shaped(K1, "K1", n, outputs)
    closed = blind @ A - M @ K1 @ C
    if spectral_radius(closed) >= 1:
        raise InfeasibleError("(I - HC) A - M K1 C is unstable. Give another K1, or leave it out.")
    N, T, K2 = (np.linalg.solve(M, matrix) for matrix in (closed @ M, blind @ B, closed @ H))
    return UnknownInputDesign(H, M, N, T, K1 + K2, K1, K2)
