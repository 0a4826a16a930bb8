"""A linear controller's matrices, and changes of its states that keep its response."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from zonojax.core.control.graphs import reached
from zonojax.maths.numerics.linear_algebra import spectral_radius

# The s at which responses are compared: from 1e-7 to 3 radians a sample, and just off the imaginary
# axis, where a resonant controller has poles. For a discrete controller, z = exp(s).
POINTS = (0.1 + 1j) * np.geomspace(1e-7, 3, 16)
_HIGH_POINTS = 5
# Two responses are the same if they differ by this share,
_SAME = 1e-6
# or by what rounding the matrices' entries could do. The Schur form may round them this much.
_SCHUR_ROUNDING = 1e-11
# Other states replace the given ones if they make rounding this many times less harmful.
_WORTH_A_CHANGE = 100


class Matrices(NamedTuple):
    """c⁺ or dc/dt = A c + B e + B_applied u, and u_c = C c + D e."""

    A: Float[np.ndarray, "c c"]
    B: Float[np.ndarray, "c outputs"]
    C: Float[np.ndarray, "inputs c"]
    D: Float[np.ndarray, "inputs outputs"]
    B_applied: Float[np.ndarray, "c inputs"]

    @classmethod
    def static(cls, D: Float[np.ndarray, "inputs outputs"]) -> "Matrices":
        """A gain with no state."""
        inputs, outputs = D.shape
        C = np.zeros((inputs, 0))
        return cls(np.zeros((0, 0)), np.zeros((0, outputs)), C, D, C.T)

    @property
    def entries(self) -> Float[np.ndarray, "c outputs+inputs"]:
        """How the error and then the applied input enter."""
        return np.hstack([self.B, self.B_applied])

    def changed(self, A: np.ndarray, entries: np.ndarray, C: np.ndarray) -> "Matrices":
        """The controller with the same D and other states."""
        B, B_applied = np.split(entries, [self.B.shape[1]], axis=1)
        return Matrices(A, B, C, self.D, B_applied)

    def without_idle_states(self) -> "Matrices":
        """Without the states that exact zeros keep from ever moving, or from ever showing."""
        links = self.A != 0
        moved = reached(links, np.asarray(self.entries.any(axis=1)))
        shown = reached(links.T, np.asarray(self.C.any(axis=0)))
        kept: Bool[np.ndarray, " c"] = moved & shown
        return self.changed(self.A[np.ix_(kept, kept)], self.entries[kept], self.C[:, kept])

    def in_units(self, exponents: Float[np.ndarray, " c"]) -> "Matrices":
        """With each state in a unit of about 2**exponent. Whole powers of 2 cause no rounding."""
        whole = np.round(exponents).astype(np.int32)
        A = np.ldexp(self.A, whole - whole[:, None])
        return self.changed(A, np.ldexp(self.entries, -whole[:, None]), np.ldexp(self.C, whole))

    def levelled(self, is_discrete: bool) -> "Matrices":
        """In units in which no entry of A, or of A - I if discrete, dwarfs the fastest pole.

        A state's unit is the largest product of entries along a path from the error to it.
        """
        rates = self.A - is_discrete * np.eye(len(self.A))
        fastest = spectral_radius(np.abs(rates)) or 1.0
        with np.errstate(divide="ignore"):
            links = np.log2(np.abs(rates)) - np.log2(fastest)
            exponents = np.log2(np.abs(self.entries).max(axis=1)) - np.log2(fastest)
        for _ in range(len(rates)):
            longer = np.maximum(exponents, (links + exponents).max(axis=1))
            if np.array_equal(longer, exponents):
                break
            exponents = longer
        return self.in_units(np.where(np.isfinite(exponents), exponents, 0))


class Response(NamedTuple):
    """A controller's response at some points of the complex plane.

    Attributes:
        gains: from the error and the applied input to u_c.
        sensitivity: the gains' largest change, to first order, per share by which each entry of
            the matrices may change.
        moved, shown: each state's largest response to the entries, and u_c's to that state.
    """

    gains: Complex[np.ndarray, "points inputs outputs+inputs"]
    sensitivity: Float[np.ndarray, "points inputs outputs+inputs"]
    moved: Float[np.ndarray, " c"]
    shown: Float[np.ndarray, " c"]

    @classmethod
    def of(cls, matrices: Matrices, points: Complex[np.ndarray, " points"]) -> "Response":
        """The response C (zI - A)⁻¹ B + D at each point z."""
        A, _, C, D, _ = matrices
        entries = matrices.entries
        direct = np.hstack([D, np.zeros((len(D), len(D)))])
        inverse = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
        states = inverse @ entries
        moved = np.abs(states)
        shown = np.abs(C @ inverse)
        sensitivity = shown @ (np.abs(A) @ moved + np.abs(entries))
        sensitivity += np.abs(C) @ moved + np.abs(direct)
        return cls(C @ states + direct, sensitivity, moved.max(axis=(0, 2)), shown.max(axis=(0, 1)))

    def is_kept_by(self, other: "Response", rounding: float = 1e-14) -> bool:
        """Whether the other, also at `POINTS`, is the same in each entry, and so in any units."""
        sizes = np.abs(self.gains)
        # An entry that is 0 is judged by the sizes of its row and its column.
        rows = sizes.max(axis=2, keepdims=True)
        columns = (sizes / np.where(rows > 0, rows, 1)).max(axis=1, keepdims=True)
        # One that fades at low frequencies is judged by its size at the high ones.
        at_high_frequencies = sizes[-_HIGH_POINTS:].max(axis=0)
        sizes = np.maximum(sizes + 1e-3 * rows * columns, at_high_frequencies)
        allowed = _SAME * sizes + rounding * self.sensitivity
        return bool((np.abs(other.gains - self.gains) <= allowed).all())


def _triangular(matrices: Matrices) -> Matrices:
    """The real Schur form, whose poles stand on its diagonal, where rounding hardly moves them."""
    identity = np.eye(len(matrices.A))
    form, basis = scipy.linalg.schur(matrices.A - identity)
    return matrices.changed(form + identity, basis.T @ matrices.entries, matrices.C @ basis)


def balanced(matrices: Matrices, points: Complex[np.ndarray, " points"]) -> Matrices:
    """In units in which each state is moved as much as it shows, at these points.

    Solvers keep the most digits in such units, and they fit float32's range.
    """
    response = Response.of(matrices, points)
    tiny = np.finfo(float).tiny
    return matrices.in_units((np.log2(response.moved + tiny) - np.log2(response.shown + tiny)) / 2)


def well_conditioned(matrices: Matrices) -> Matrices:
    """A discrete controller in states that suit float32 and the proof of the limits.

    A transfer function's own states do not, if it has several poles near 1.
    """
    if not len(matrices.A):
        return matrices
    points = np.exp(POINTS)
    given = balanced(matrices.levelled(is_discrete=True), points)
    response = Response.of(given, points)
    triangular = _triangular(given)
    its_response = Response.of(triangular, points)
    helps = (response.sensitivity > _WORTH_A_CHANGE * its_response.sensitivity).any()
    if helps and response.is_kept_by(its_response, _SCHUR_ROUNDING):
        return balanced(triangular, points)
    return given
