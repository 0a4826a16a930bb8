"""Integrals of exp(As) over a span of time, with bounds that stay tight for any speed of A.

The span is cut into pieces, which shrink towards both ends until they resolve the fastest pole. On
a piece, ∫|h| <= √(length · ∫h²), and ∫h² follows exactly by doubling. That is within a ninth of the
truth for an oscillation of any frequency. No step depends on the units of the states.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import namespace, on_host
from zonojax.maths.numerics.safe_gradients import absolute, divide, greatest, larger, least, root

Matrix = Float[np.ndarray, "_ _"]
PIECES = 32
TERMS = 18
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)
# Far more than the rounding of up to 60 doublings, and the error of the quadrature.
_SAFETY = 1 + 1e-6


def safety(like: Any) -> float:
    """The factor on a bound of this type, which in float32 has more rounding to cover."""
    return max(_SAFETY, 1 + 512 * float(np.finfo(like.dtype).eps))


def halvings(span: float, *matrices: Matrix) -> int:
    """How often a piece must be halved before a short series gives the flow of each matrix."""
    speed = max(np.abs(np.linalg.eigvals(np.abs(A))).max() for A in matrices)
    count = np.ceil(np.log2(max(1.0, 4 * speed * span / PIECES)))
    if not count <= 60:
        raise InputError("A is too fast for this sample_time. Check their units.")
    return int(count)


def _integral(A: Matrix, length: float, columns: Matrix) -> Matrix:
    """∫exp(As) ds over a short length, times the columns."""
    total = columns
    for order in range(TERMS, 1, -1):
        total = columns + (length / order) * (A @ total)
    return length * total


class Norms(NamedTuple):
    """Bounds on each entry of a function over the span."""

    integral: Matrix
    root_of_square: Matrix
    peak: Matrix


class Flow:
    """exp(As) for s from 0 to `span`. Flows with the same `depth` have the same pieces.

    Attributes:
        lengths: of the pieces, which are the same from either end.
        at: the flow at each piece's start, and at the end.
        held: its integral over the span, through which a constant input acts.
    """

    def __init__(self, A: Matrix, span: float, depth: int | None = None) -> None:
        self.A, self.span = A, span
        depth = halvings(span, A) if depth is None else depth
        rising = [0] * 4 + [level for level in range(depth) for _ in range(4)]
        self._levels = rising + [depth] * (PIECES - 8) + rising[::-1]
        self._shortest = span / PIECES / 2**depth
        self.lengths = self._shortest * 2.0 ** np.array(self._levels)
        identity = np.eye(len(A))
        held = _integral(A, self._shortest, identity)
        # exp(As) - I keeps the digits of a slow pole through the doublings.
        self._steps = [(A @ held, held)]
        with np.errstate(all="ignore"):
            for _ in range(depth + PIECES.bit_length() - 1):
                change, held = self._steps[-1]
                self._steps.append((2 * change + change @ change, 2 * held + change @ held))
            at = [identity]
            for level in self._levels[:-1]:
                at.append(at[-1] + self._steps[level][0] @ at[-1])
        self.at, self.held = np.array([*at, identity + self._steps[-1][0]]), self._steps[-1][1]
        if not np.abs(self.at).max() < 1e150:
            raise InputError(
                "the plant grows past all bounds within a sample. Shorten sample_time."
            )

    def _variations(self, columns: Matrix) -> Iterator[Float[np.ndarray, "columns n rank"]]:
        """For each length, factors V of length · ∫(h - mean)(h - mean)ᵀ, for h = exp(As) column."""
        length, slopes = self._shortest, self.A @ columns
        changes = np.array([_integral(self.A, length * (1 + x) / 2, slopes) for x in NODES]).T
        factors = (changes - changes @ WEIGHTS[:, None] / 2) * length * np.sqrt(WEIGHTS / 2)
        for change, held in self._steps:
            yield factors
            between = (change @ (held @ columns)).T[:, :, None]
            halves = np.sqrt(2) * np.concatenate([factors, factors + change @ factors], axis=2)
            both = np.concatenate([halves, between], axis=2)
            factors = np.asarray(np.linalg.qr(both.swapaxes(1, 2), mode="r")).swapaxes(1, 2)

    def _pieces(self, columns: Matrix, constant: np.ndarray | float) -> Iterator[np.ndarray]:
        """For each piece and column, F with ∫|d·(h - constant / span)| <= |dᵀF|₂ for every d.

        With an axis of pieces, `constant` says how much to take off each.
        """
        shares = self.lengths[:, None, None] / self.span
        amounts = constant * shares if np.ndim(constant) < 3 else np.asarray(constant)
        variations = [V for _, V in zip(range(max(self._levels) + 1), self._variations(columns))]
        for start, level, mean in zip(self.at, self._levels, self._integrals(columns) - amounts):
            yield np.concatenate([mean.T[:, :, None], start @ variations[level]], axis=2)

    def _integrals(self, columns: Matrix) -> Float[np.ndarray, "pieces n columns"]:
        """∫exp(As) columns on each piece."""
        pieces = zip(self.at, self._levels)
        return np.array([start @ (self._steps[level][1] @ columns) for start, level in pieces])

    def profile(
        self, columns: Matrix, rows: Matrix | None = None, constant: np.ndarray | float = 0
    ) -> Float[np.ndarray, "pieces rows columns"]:
        """√(length · ∫h²) on each piece, for h = rows (exp(As) columns - constant / span)."""
        seen = (F if rows is None else rows @ F for F in self._pieces(columns, constant))
        return _SAFETY * np.array([np.linalg.norm(F, axis=2).T for F in seen])

    def support(
        self, columns: Matrix, rows: Matrix | None = None, constant: np.ndarray | float = 0
    ) -> Float[np.ndarray, " rows"]:
        """How far signals within ±1, which enter by these columns, can drive each of the rows."""
        return self.profile(columns, rows, constant).sum(axis=(0, 2))

    def beyond_a_constant(self, columns: Matrix) -> Matrix:
        """How far each signal within ±1 can drive the states from where some constant one would.

        That constant is a mean of the signal, weighted by how much each piece tells.
        """
        whole = self.held @ columns
        parts = self._integrals(columns)
        scale = absolute(parts).sum(axis=0)
        scale = scale + 1e-300 if on_host(scale) else scale + (scale == 0)
        weights = namespace(scale).maximum(((parts / scale) * (whole / scale)).sum(axis=1), 0)
        weights += 1e-12 * self.lengths[:, None] / self.span
        amounts = whole * (weights / weights.sum(axis=0))[:, None]
        return self.profile(columns, constant=amounts).sum(axis=0)

    def extremes(self, columns: Matrix, rows: Matrix | None = None) -> tuple[Matrix, Matrix]:
        """Lower and upper bounds on rows exp(As) columns over the span."""
        values = self.at @ columns if rows is None else rows @ self.at @ columns
        middle, radius = between(values, self.profile(self.A @ columns, rows))
        return least(middle - radius), greatest(middle + radius)

    def norms(self, columns: Matrix, rows: Matrix | None = None) -> Norms:
        """The norms of rows exp(As) columns."""
        profile = self.profile(columns, rows)
        squares = self.per_length(profile**2).sum(axis=0)
        peak = greatest(absolute(namespace(profile).array(self.extremes(columns, rows))))
        return Norms(profile.sum(axis=0), root(squares), peak)  # type: ignore[arg-type]

    def per_length(self, values: Float[Any, "pieces a b"]) -> Float[Any, "pieces a b"]:
        """Each piece's matrix over its length, or 0 for a piece of no length."""
        return divide(values, self.lengths[:, None, None])

    def enclose(self, columns: Matrix) -> tuple[Matrix, Float[np.ndarray, "n n"]]:
        """What signals within ±1 that vary at will can add: a segment for each, and n generators.

        The segment is the effect of the signal's mean, but for the states that it would serve
        badly, such as those that forget within a sample.
        """
        reach, segments = self.support(columns), self.held @ columns
        with_mean = np.abs(segments).sum(axis=1) + self.support(columns, constant=segments)
        segments = segments * (with_mean <= 1.55 * reach)[:, None]
        box = np.diag(self.support(columns, constant=segments) + (_SAFETY - 1) * reach)
        if np.count_nonzero(reach) < 2:
            return segments, box
        return segments, self._box_or_turned(columns, segments, reach, box)

    def _box_or_turned(
        self, columns: Matrix, segments: Matrix, reach: Float[np.ndarray, " n"], box: Matrix
    ) -> Matrix:
        """The box, unless it is over twice too wide somewhere and one on principal axes is not."""
        moved = reach > 0
        scaled = np.eye(len(reach))[moved] / reach[moved, None]
        spread = sum(
            np.einsum("cir,cjr->ij", scaled @ F, scaled @ F) / length
            for F, length in zip(self._pieces(columns, segments), self.lengths)
        )
        axes = np.linalg.eigh(spread)[1]
        probes = np.vstack([axes.T @ scaled, scaled])
        exact = self.support(columns, probes) + 1e-3

        def excess(generators: Matrix) -> np.ndarray:
            return np.abs(probes @ np.hstack([segments, generators])).sum(axis=1) / exact

        if excess(box).max() <= 1.75:
            return box
        radii = self.support(columns, axes.T @ scaled, segments) + (_SAFETY - 1)
        turned = np.zeros_like(box)
        turned[np.ix_(moved, moved)] = reach[moved, None] * axes * radii
        better = excess(turned).max() < excess(box).max()
        return turned if better and excess(turned)[len(axes) :].max() <= 1.75 else box


def convolved(left: Norms, right: Norms) -> Matrix:
    """A bound on ∫|left(s)| |right(t - s)| ds, by Hölder's inequality."""
    pairs = zip(left, right[::-1])
    return least(namespace(left, right).array([one @ other for one, other in pairs]))


def between(values: np.ndarray, travel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and radius of a function on each piece, from its ends and its total variation."""
    maximum: Any = np.maximum if on_host(values, travel) else larger
    return (values[:-1] + values[1:]) / 2, maximum(travel, absolute(values[1:] - values[:-1])) / 2
