"""Samples a continuous controller, whose time is counted in samples."""

import warnings

import numpy as np
import scipy

from zonojax.core.control.graphs import paths
from zonojax.core.control.matrices import POINTS, Matrices, Response, balanced
from zonojax.errors import InputError

# In radians a sample: up to a twentieth of the sample rate, where a loop does its work.
_FREQUENCIES = np.geomspace(3e-4, 0.3, 25)
# The share by which a sampled response may be off, besides what a sample's delay explains.
_TOLERATED = 0.25


def by_hold(matrices: Matrices) -> Matrices:
    """With the error and the applied input held over a sample."""
    matrices = balanced(matrices, POINTS)
    count = len(matrices.A)
    top = np.hstack([matrices.A, matrices.entries])
    rates = np.pad(top, ((0, top.shape[1] - count), (0, 0)))
    with np.errstate(over="ignore", invalid="ignore"):
        flow = scipy.linalg.expm(rates)
    if not np.isfinite(flow).all():
        raise InputError(
            "it has an unstable pole so fast that it overflows within a sample. Check its signs, "
            "and the unit of the sample time."
        )
    # Rounding must not link states that have nothing to do with each other.
    flow = np.where(paths(rates != 0), flow, 0)
    return matrices.changed(flow[:count, :count], flow[:count, count:], matrices.C)


def by_bilinear_rule(matrices: Matrices) -> Matrices:
    """With s = 2 (z - 1) / (z + 1). The applied input really is held, and so enters as it is."""
    A, B, C, D, B_applied = balanced(matrices, POINTS)
    if np.isclose(np.linalg.eigvals(A), 2, rtol=1e-9).any():
        raise InputError(
            "the bilinear rule cannot sample a pole at 2 / sample_time. Set bilinear to false."
        )
    identity = np.eye(len(A))
    inverse = np.where(paths(A != 0), np.linalg.inv(identity - A / 2), 0)
    return Matrices(
        identity + inverse @ A, inverse @ B, C @ inverse, D + C @ inverse @ B / 2, B_applied
    )


def warn_if_the_hold_distorts(continuous: Matrices, held: Matrices) -> None:
    """A hold keeps D for a whole sample, even if a fast filter would take most of it back at once.

    That turns kd s / (Tf s + 1) into a derivative with the gain kd T / (Tf (1 - exp(-T / Tf))).
    """
    points = (0.01 + 1j) * _FREQUENCIES
    errors = slice(continuous.B.shape[1])
    meant = Response.of(continuous, points)
    got = Response.of(held, np.exp(points))
    # The neighbouring frequencies count too, or the floor of every notch would seem far off.
    sizes = np.abs(meant.gains)
    sizes = np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    allowed = (_TOLERATED + _FREQUENCIES[1:-1, None, None]) * sizes + 1e-9 * got.sensitivity[1:-1]
    is_off = np.abs(got.gains - meant.gains)[1:-1] > allowed
    if is_off[..., errors].any():
        warnings.warn(
            "holding the error over each sample distorts this continuous controller: its response "
            "is off by over a quarter, far below the sample rate. A derivative with a fast filter "
            "does that. Set bilinear to true, as in Controller.of(system, bilinear=True), or to "
            "false to keep the hold.",
            stacklevel=2,
        )
