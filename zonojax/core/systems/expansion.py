"""exp(Mt) for a matrix that is uncertain, as a polynomial in its unknowns with a bounded rest.

    M(s) = centre + Σ θᵢ slopesᵢ ± rest,    |θ| <= 1

θ is constant, and what lies within the rest may vary at will. A series gives the flow over a very
short time, and squaring doubles that time. Each half has its own rest, so both hold for any course
of it. These are the Taylor models of Berz and Makino. No step depends on the units of the states.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.core.systems.flow import Matrix, halvings
from zonojax.errors import InputError

_TERMS = 12
# With these, the shortest time is below 1/32 of the fastest time constant, and of the span.
_FURTHER_HALVINGS = 8
# Far more than all rounding, and than what the series leaves out.
_SAFETY = 1e-6
# The second-order terms grow with the square of the unknowns' number.
_MOST_CURVED = 12


class Expansion(NamedTuple):
    """center + Σ θᵢ slopesᵢ + Σ θᵢ θⱼ curvatureᵢⱼ ± rest. Many unknowns get no curvature."""

    center: Matrix
    slopes: Float[np.ndarray, "p n n"]
    curvature: Float[np.ndarray, "q q n n"]
    rest: Matrix

    @classmethod
    def of(cls, center: Matrix, radius: Matrix, slopes: np.ndarray | None = None) -> "Expansion":
        """An interval matrix, of whose radius the slopes explain a part."""
        slopes = np.zeros((0, *center.shape)) if slopes is None else slopes
        curved = len(slopes) if len(slopes) <= _MOST_CURVED else 0
        rest = np.maximum(radius - np.abs(slopes).sum(axis=0), 0)
        return cls(center, slopes, np.zeros((curved, curved, *center.shape)), rest)

    @property
    def orders(self) -> tuple[Matrix, Matrix]:
        """Bounds on its terms of the first and of the second order."""
        return np.abs(self.slopes).sum(axis=0), np.abs(self.curvature).sum(axis=(0, 1))

    @property
    def radius(self) -> Matrix:
        """How far it can be from its centre."""
        return sum(self.orders) + self.rest

    def scaled(self, factor: float) -> "Expansion":
        """It times a positive number."""
        return Expansion(*(factor * part for part in self))

    def times(self, other: "Expansion") -> "Expansion":
        """The product, with its terms of higher order in the rest."""
        first, second = self.orders
        other_first, other_second = other.orders
        slopes = self.center @ other.slopes + self.slopes @ other.center
        curvature = self.center @ other.curvature + self.curvature @ other.center
        rest = self.rest @ (np.abs(other.center) + other.radius)
        rest += (np.abs(self.center) + first + second) @ other.rest
        rest += first @ other_second + second @ (other_first + other_second)
        if len(curvature):
            pairs = self.slopes[:, None] @ other.slopes
            curvature += (pairs + pairs.swapaxes(0, 1)) / 2
        else:
            rest += first @ other_first
        return Expansion(self.center @ other.center, slopes, curvature, rest)


def _with_identity(change: Expansion) -> Expansion:
    return change._replace(center=change.center + np.eye(len(change.center)))


def _short_change(rates: Expansion, time: float) -> Expansion:
    """The flow less I, by Horner's rule."""
    change = rates.scaled(time / _TERMS)
    for order in range(_TERMS - 1, 0, -1):
        change = rates.scaled(time / order).times(_with_identity(change))
    return change


def _doublings(rates: Expansion, span: float) -> list[Expansion]:
    """The flows over a very short time, twice that, and so on up to the span."""
    count = halvings(span, np.abs(rates.center) + rates.radius) + _FURTHER_HALVINGS
    short = _short_change(rates, span / 2**count)
    # The centre less I keeps the digits of a slow pole through the doublings.
    change = short.center
    flows = [_with_identity(short)]
    with np.errstate(all="ignore"):
        for _ in range(count):
            change = 2 * change + change @ change
            flows.append(_with_identity(flows[-1].times(flows[-1])._replace(center=change)))
        if not flows[-1].radius.max() < 1e100:
            raise InputError(
                "the ranges of A are too wide to bound one sample. Narrow them, or shorten "
                "sample_time."
            )
    return flows


def exponential(rates: Expansion, span: float) -> Expansion:
    """The flow over the span."""
    flow = _doublings(rates, span)[-1]
    return flow._replace(rest=flow.rest + _SAFETY * flow.radius)


def integrals(A: Matrix, radius: Matrix, span: float) -> tuple[Matrix, Matrix]:
    """Bounds on ∫|Φ₀| and on ∫|Φ - Φ₀| over the span, for the flows of A and of any A ± radius."""
    *flows, _ = _doublings(Expansion.of(A, radius), span)
    shortest = span / 2 ** len(flows)
    # The flow of |A| bounds both all along the shortest time.
    largest = _with_identity(_short_change(Expansion.of(np.abs(A), radius), shortest))
    nominal = shortest * largest.center
    stray = shortest * largest.rest
    for flow in flows:
        size = np.abs(flow.center)
        stray = stray + flow.rest @ nominal + (size + flow.rest) @ stray
        nominal = nominal + size @ nominal
    return (1 + _SAFETY) * nominal, (1 + _SAFETY) * stray
