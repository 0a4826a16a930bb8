"""The poles of a closed loop: whether one is unstable, and which state of the plant it is."""

import numpy as np
import scipy
from jaxtyping import Float

from zonojax.core.control.graphs import paths
from zonojax.maths.numerics.linear_algebra import spectral_radius

# A pole at 1 that is repeated is computed with an error of up to this.
_LARGEST_ERROR = 1e-3
# Poles this near the unit circle may be on it, and two this near each other may be one.
_NEAR = 1e-7
ON_THE_CIRCLE = 1e-13


def _largest_sure_pole(block: Float[np.ndarray, "n n"]) -> float:
    """The largest modulus of a pole that is outside the unit circle by more than rounding."""
    balanced = scipy.linalg.matrix_balance(block - np.eye(len(block)))[0]
    shifted, left, right = scipy.linalg.eig(balanced, left=True)
    conditions = 1 / np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-16)
    errors = 1e-14 * (1 + np.linalg.norm(balanced)) * conditions
    moduli = np.abs(1 + shifted)
    return float(moduli[moduli > 1 + np.minimum(errors, _LARGEST_ERROR)].max(initial=0))


def unstable_pole(flow: Float[np.ndarray, "z z"]) -> float:
    """The modulus of the most unstable pole, or 0 if none is. An integrator's does not count."""
    if spectral_radius(flow) <= 1:
        return 0.0
    # Groups of states that act on each other have their own poles, and their own rounding.
    linked = paths(flow != 0)
    groups = np.unique(linked & linked.T, axis=0)
    return max(_largest_sure_pole(flow[np.ix_(group, group)]) for group in groups)


def unmoved_state(A: Float[np.ndarray, "n n"], flow: Float[np.ndarray, "z z"]) -> int | None:
    """The plant's state that has most of a pole which does not fade, and which the loop keeps."""
    poles, shapes = np.linalg.eig(A)
    of_loop = np.linalg.eigvals(flow)
    lasting = of_loop[np.abs(of_loop) > 1 - ON_THE_CIRCLE]
    # The loop has zeros for the states that no limit depends on.
    counts = flow[: len(A)].any(axis=1)
    for pole, shape in zip(poles, shapes.T):
        shares = np.abs(shape) * counts
        is_kept = (np.abs(lasting - pole) < _NEAR).any()
        if abs(pole) > 1 - ON_THE_CIRCLE and is_kept and shares.any():
            return int(shares.argmax())
    return None
