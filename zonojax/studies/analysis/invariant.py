"""Where the error e⁺ = Φe + Gd, with |d|∞ <= 1, ends up."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import shaped
from zonojax.errors import InfeasibleError
from zonojax.maths.numerics.linear_algebra import spectral_radius
from zonojax.maths.sets.zonotope import Zonotope

_MAX_TERMS = 20_000


def _stable(closed_loop: ArrayLike, generators: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    n = len(np.atleast_2d(closed_loop))
    matrix = shaped(closed_loop, "the closed loop", n, n)
    if spectral_radius(matrix) >= 1:
        raise InfeasibleError(
            "the closed loop is unstable, so the error has no bound. Use another gain."
        )
    return matrix, shaped(generators, "generators", n, None)


def ultimate_bound(closed_loop: ArrayLike, generators: ArrayLike) -> Float[np.ndarray, " n"]:
    """The radii of a box that the error e⁺ = Φe + Gd converges to, for d with entries in [-1, 1].

    `closed_loop` is Φ, which must be stable and diagonalisable, and `generators` is G. With Φ =
    VJV⁻¹ the radii are |V| (I - |J|)⁻¹ |V⁻¹G| 1.

    Examples:
        >>> round(float(zj.ultimate_bound([[0.5]], [[1.0]])[0]), 3)
        2.0
    """
    closed_loop, generators = _stable(closed_loop, generators)
    values, vectors = np.linalg.eig(closed_loop)
    if np.linalg.cond(vectors) > 1e7:
        raise InfeasibleError("the closed loop is not diagonalisable. Use invariant_set instead.")
    driven = np.abs(np.linalg.solve(vectors, generators)).sum(axis=1)
    return np.abs(vectors) @ (driven / (1 - np.abs(values)))


def invariant_set(
    closed_loop: ArrayLike, generators: ArrayLike, tolerance: float = 1e-8
) -> Zonotope:
    """A zonotope that the error e⁺ = Φe + Gd never leaves, for any d with entries in [-1, 1].

    It is within about `tolerance` of the smallest such set: the sum of Φᵏ(G ⊕ δ) for k < s, with a
    box δ that holds Φˢ(G ⊕ δ). `closed_loop` is Φ, and `generators` is G.

    Examples:
        >>> round(float(zj.invariant_set([[0.5]], [[1.0]]).radius[0]), 1)
        2.0
    """
    closed_loop, generators = _stable(closed_loop, generators)
    powers = [np.eye(len(closed_loop))]
    while (shrink := np.linalg.norm(powers[-1], np.inf)) > min(tolerance, 0.5):
        powers.append(closed_loop @ powers[-1])
        if len(powers) > _MAX_TERMS:
            raise InfeasibleError("the closed loop decays too slowly. Raise the tolerance.")
    box = np.linalg.norm(powers[-1] @ generators, np.inf) / (1 - shrink) * powers[0]
    return Zonotope(
        np.zeros(len(box)), np.hstack(np.array(powers[:-1]) @ np.hstack([generators, box]))
    )
