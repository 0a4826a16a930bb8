"""Takes the lasting modes out of a controller that nothing moves, or that never show.

Two entries of a transfer matrix that share an integrator leave such a mode. It would never settle,
so no limit could be proved. A mode goes only if the controller's response stays the same.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from zonojax.core.control.matrices import POINTS, Matrices, Response

# A mode lasts unless it fades by this share in a sample.
_FADING = 1e-6
# Sizes below which a direction may be rounding alone. The boldest that keeps the response is used.
_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
# The s, in radians a sample, at which the states' sizes are taken.
_WORKING_POINTS = (0.1 + 1j) * np.geomspace(1e-2, 1, 6)
# A sum is a rounded zero if it is below this share of its terms.
_CANCELLED = 1e-14


class _System(NamedTuple):
    """A state's change in a sample, or its rate, is `rates` c + B e. It shows as C c."""

    rates: Float[np.ndarray, "c c"]
    B: Float[np.ndarray, "c entries"]
    C: Float[np.ndarray, "exits c"]

    def transposed(self) -> "_System":
        """The system whose modes are not moved where this one's never show."""
        return _System(self.rates.T, self.C.T, self.B.T)


def _in_natural_units(system: _System, is_discrete: bool) -> _System:
    """With each state about as large as the largest that the same entry moves."""
    rates, B, C = system
    points = np.expm1(_WORKING_POINTS) if is_discrete else _WORKING_POINTS
    inverses = np.linalg.inv(points[:, None, None] * np.eye(len(rates)) - rates)
    sizes = np.abs(inverses @ B).max(axis=0)
    largest = sizes.max(axis=0)
    sizes = (sizes / np.where(largest > 0, largest, 1)).max(axis=1)
    units = 2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1)))
    return _System(rates * units / units[:, None], B / units[:, None], C * units)


def _lasting_part(system: _System, is_discrete: bool) -> Float[np.ndarray, "lasting c"]:
    """Orthonormal combinations of the states that follow the lasting poles alone."""

    def fades(real: float, imaginary: float) -> bool:
        growth = np.hypot(1 + real, imaginary) - 1 if is_discrete else real
        return growth < -_FADING

    try:
        _, basis, fading = scipy.linalg.schur(system.rates, sort=fades)
    except np.linalg.LinAlgError:  # A pole is too near the border to be put on one side of it.
        return system.rates[:0]
    return basis[:, fading:].T


def _unmoved(
    rates: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n entries"], tolerance: float
) -> Float[np.ndarray, "unmoved n"]:
    """Orthonormal combinations of the states that B does not reach, by the staircase algorithm."""
    remainder = np.eye(len(rates))
    pushed = B
    while len(remainder) and pushed.size:
        directions, sizes, _ = np.linalg.svd(remainder @ pushed)
        moved, remainder = np.split(directions.T @ remainder, [(sizes > tolerance).sum()])
        pushed = rates @ moved.T
    return remainder


def _sum(first: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """first + left right, with exact zeros where the terms cancel."""
    total = first + left @ right
    terms = np.abs(first) + np.abs(left) @ np.abs(right)
    return np.where(np.abs(total) > _CANCELLED * terms, total, 0)


def _eliminated(system: _System, unmoved: Float[np.ndarray, "unmoved c"]) -> _System:
    """The state starts at 0, so `unmoved` c stays 0. That gives some states by the others."""
    rates, B, C = system
    order = scipy.linalg.qr(unmoved, mode="r", pivoting=True)[1]
    gone = order[: len(unmoved)]
    kept = np.sort(order[len(unmoved) :])
    shares = -np.linalg.solve(unmoved[:, gone], unmoved[:, kept])
    shares[np.abs(shares) < _CANCELLED] = 0
    rates = _sum(rates[np.ix_(kept, kept)], rates[np.ix_(kept, gone)], shares)
    return _System(rates, B[kept], _sum(C[:, kept], C[:, gone], shares))


def _without_unmoved(given: _System, is_discrete: bool) -> Iterator[_System]:
    """The system without all lasting modes that seem not to be moved, and then with fewer gone."""
    system = _in_natural_units(given, is_discrete)
    lasting = _lasting_part(system, is_discrete)
    rates = lasting @ system.rates @ lasting.T
    B = lasting @ system.B
    # The second term keeps a column of rounding errors from being scaled up to 1.
    sizes = np.abs(B).max(axis=0, initial=0) + 1e-4 * np.abs(system.B).max(axis=0)
    B = B / np.where(sizes > 0, sizes, 1)
    for tolerance in _TOLERANCES:
        unmoved = _unmoved(rates, B, tolerance)
        if not len(unmoved):
            return
        yield _eliminated(system, unmoved @ lasting)


def _smaller(matrices: Matrices, is_discrete: bool) -> Iterator[Matrices]:
    """Controllers that lack some lasting modes, and may have the same response."""

    def controller(system: _System) -> Matrices:
        A = system.rates + is_discrete * np.eye(len(system.rates))
        return matrices.changed(A, system.B, system.C).without_idle_states()

    rates = matrices.A - is_discrete * np.eye(len(matrices.A))
    whole = _System(rates, matrices.entries, matrices.C)
    for smaller in _without_unmoved(whole, is_discrete):
        yield controller(smaller)
    for smaller in _without_unmoved(whole.transposed(), is_discrete):
        yield controller(smaller.transposed())


def without_hidden_modes(matrices: Matrices, is_discrete: bool) -> Matrices:
    """A controller with the same response, and with no lasting mode that it does not need.

    A continuous one must have its time counted in samples.
    """
    points = np.exp(POINTS) if is_discrete else POINTS
    matrices = matrices.levelled(is_discrete)
    response = Response.of(matrices, points)
    while len(matrices.A):
        tried = _smaller(matrices, is_discrete)
        same = next((one for one in tried if response.is_kept_by(Response.of(one, points))), None)
        if same is None:
            break
        matrices = same
    return matrices
