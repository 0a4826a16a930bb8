"""A model's plain matrices, and their Kalman gain, worked out on the host."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from zonojax.core.systems.model import Model
from zonojax.errors import InfeasibleError
from zonojax.maths.numerics.linear_algebra import block_diagonal, spectral_radius
from zonojax.maths.numerics.pytrees import require_values

Matrix = Float[np.ndarray, "_ _"]


class _Matrices(NamedTuple):
    A: Matrix
    B: Matrix
    C: Matrix
    E: Matrix
    F: Matrix


class Nominal(_Matrices):
    """A model at the centre of its intervals: x⁺ = A x + B u + E ξ, y = C x + F ξ, |ξ|∞ <= 1.

    It is the tuple (A, B, C, E, F). One from `of` also has the plant's feedthrough as `D`.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> nominal = zj.Nominal.of(zj.Model.of(plant))
        >>> round(float(nominal.kalman_gain()[0, 0]), 2)
        0.54
    """

    D: Matrix | None = None

    @classmethod
    def of(cls, model: Model) -> "Nominal":
        """The model at the centre of its intervals and of its scheduling range."""
        require_values("a design from the nominal matrices", model)
        model = model.over_all_parameters()
        n = model.sizes[0]
        separate = block_diagonal(model.disturbance.generators, model.noise.generators)
        noise = np.hstack([separate, model.shared.generators])
        B = model.B.center * model.actuator_gain.center
        C = model.sensor_gain.center[:, None] * model.C.center
        matrices = (model.A.center, B, C, noise[:n], noise[n:])
        nominal = cls(*(np.asarray(matrix, float) for matrix in matrices))
        if model.D is not None:
            nominal.D = np.asarray(model.sensor_gain.center[:, None] * model.D.center, float)
        return nominal

    def scales(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " outputs"]]:
        """A typical size of each state's and each output's uncertainty, which follows its unit."""
        A, _, C, E, F = self
        A = A / max(1, spectral_radius(A))
        states, driven = np.zeros(len(A)), E
        for _ in range(len(A)):
            states, driven = np.hypot(states, np.linalg.norm(driven, axis=1)), A @ driven
        outputs = np.hypot(np.abs(C) @ states, np.linalg.norm(F, axis=1))
        outputs = np.where(outputs > 0, outputs, 1)
        # A state that no noise reaches is measured by how much the outputs see of it.
        seen, sensing = np.zeros(len(A)), C / outputs[:, None]
        for _ in range(len(A)):
            seen, sensing = np.hypot(seen, np.linalg.norm(sensing, axis=0)), sensing @ A
        return np.where(states > 0, states, 1 / np.where(seen > 0, seen, 1)), outputs

    def rescaled(self, states: np.ndarray, outputs: np.ndarray) -> "Nominal":
        """The model with these sizes as its units."""
        (A, B, C, E, F), x, y = self, states[:, None], outputs[:, None]
        return Nominal(A * states / x, B / x, C * states / y, E / x, F / y)

    def kalman_gain(self) -> Matrix:
        """The limit of the Kalman gain without order reduction.

        Where singular noise defeats the Riccati solver, the recursion itself is run, with a
        disturbance of 1e-6 of the largest one added on every axis.
        """
        states, outputs = self.scales()
        A, _, C, E, F = self.rescaled(states, outputs)
        scale = np.abs(E).max(initial=0) or 1.0
        P = scale**2 * np.eye(len(A))
        try:
            P = scipy.linalg.solve_discrete_are(A.T, C.T, E @ E.T, F @ F.T, s=E @ F.T)
            rounds = 1
        except (np.linalg.LinAlgError, ValueError):
            rounds = 500
        with np.errstate(all="ignore"):
            for _ in range(rounds):
                gain, P = kalman_step(A, C, E, F, P)
                P += 1e-12 * scale**2 * np.eye(len(A))
                if not np.abs(P).max() < 1e100:
                    break
        if spectral_radius(A - gain @ C) >= 1:
            raise InfeasibleError(
                "no steady gain makes A - LC stable: (A, C) is not detectable, or no disturbance "
                "reaches a mode on the unit circle. Add a sensor or a disturbance."
            )
        return states[:, None] * gain / outputs

    def kalman_schedule(self, initial: Matrix, steps: int) -> list[Matrix]:
        """The Kalman gain at each step, from a set with these generators."""
        states, outputs = self.scales()
        A, _, C, E, F = self.rescaled(states, outputs)
        P, gains = initial @ initial.T / np.outer(states, states), []
        for _ in range(steps):
            gain, P = kalman_step(A, C, E, F, P)
            gains.append(states[:, None] * gain / outputs)
        return gains


def kalman_step(A: Matrix, C: Matrix, E: Matrix, F: Matrix, P: Matrix) -> tuple[Matrix, Matrix]:
    """The Kalman gain for the covariance P, and the next covariance."""
    gain = (A @ P @ C.T + E @ F.T) @ np.linalg.pinv(C @ P @ C.T + F @ F.T)
    closed, driven = A - gain @ C, E - gain @ F
    return gain, closed @ P @ closed.T + driven @ driven.T
