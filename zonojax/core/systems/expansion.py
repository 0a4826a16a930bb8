"""exp(Mt) for a matrix that is uncertain, as a polynomial in its unknowns with a bounded rest.

    M(s) = centre + Σ θᵢ slopesᵢ ± rest,    |θ| <= 1

θ is constant, and what lies within the rest may vary at will. A series gives the flow over a very
short time, and squaring doubles that time. Each half has its own rest, so both hold for any course
of it. These are the Taylor models of Berz and Makino. No step depends on the units of the states.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zonojax.core.systems.flow import Matrix, halvings, safety
from zonojax.core.systems.traced_flow import DEEPEST, depth_for
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import namespace, on_host, select
from zonojax.maths.numerics.safe_gradients import absolute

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
        rest = namespace(radius, slopes).maximum(radius - absolute(slopes).sum(axis=0), 0)
        return cls(center, slopes, np.zeros((curved, curved, *center.shape)), rest)

    @property
    def orders(self) -> tuple[Matrix, Matrix]:
        """Bounds on its terms of the first and of the second order."""
        return absolute(self.slopes).sum(axis=0), absolute(self.curvature).sum(axis=(0, 1))

    @property
    def radius(self) -> Matrix:
        """How far it can be from its centre."""
        return sum(self.orders) + self.rest

    def scaled(self, factor: Any) -> "Expansion":
        """It times a positive number."""
        return Expansion(*(factor * part for part in self))

    def times(self, other: "Expansion") -> "Expansion":
        """The product, with its terms of higher order in the rest."""
        first, second = self.orders
        other_first, other_second = other.orders
        slopes = self.center @ other.slopes + self.slopes @ other.center
        curvature = self.center @ other.curvature + self.curvature @ other.center
        rest = self.rest @ (absolute(other.center) + other.radius)
        rest += (absolute(self.center) + first + second) @ other.rest
        rest += first @ other_second + second @ (other_first + other_second)
        if len(curvature):
            pairs = self.slopes[:, None] @ other.slopes
            curvature += (pairs + pairs.swapaxes(0, 1)) / 2
        else:
            rest += first @ other_first
        return Expansion(self.center @ other.center, slopes, curvature, rest)


def _with_identity(change: Expansion) -> Expansion:
    return change._replace(center=change.center + np.eye(len(change.center)))


def _short_change(rates: Expansion, time: float | Array) -> Expansion:
    """The flow less I, by Horner's rule."""
    change = rates.scaled(time / _TERMS)

    def with_term(change: Expansion, order: Any) -> Expansion:
        return rates.scaled(time / order).times(_with_identity(change))

    if on_host(change):
        return functools.reduce(with_term, range(_TERMS - 1, 0, -1), change)
    orders = jnp.arange(_TERMS - 1, 0, -1, dtype=float)
    return lax.scan(lambda own, order: (with_term(own, order), None), change, orders)[0]


def _doubled(flow: Expansion, change: Matrix) -> tuple[Expansion, Matrix]:
    """The flow over twice the time. Its centre less I, the change, keeps a slow pole's digits."""
    change = 2 * change + change @ change
    return _with_identity(flow.times(flow)._replace(center=change)), change


def _extended(integrals: tuple[Matrix, Matrix], flow: Expansion) -> tuple[Matrix, Matrix]:
    """The `integrals` over twice the time of this flow."""
    nominal, stray = integrals
    size = absolute(flow.center)
    return nominal + size @ nominal, stray + flow.rest @ nominal + (size + flow.rest) @ stray


def _first_integrals(A: Matrix, radius: Matrix, shortest: Any) -> tuple[Matrix, Matrix]:
    """The flow of |A| bounds both `integrals` all along the shortest time."""
    largest = _with_identity(_short_change(Expansion.of(absolute(A), radius), shortest))
    return shortest * largest.center, shortest * largest.rest


@jax.jit
@full_precision
def _traced(rates: Expansion, span: float) -> tuple[Expansion, tuple[Matrix, Matrix]]:
    """The flow and the `integrals`, in a loop of fixed length. They are NaN if A is too fast."""
    rates = jax.tree.map(lambda part: part.astype(float), rates)
    depth = depth_for(span, absolute(rates.center) + rates.radius)
    count = depth + _FURTHER_HALVINGS
    shortest = jnp.where(depth <= DEEPEST, jnp.ldexp(jnp.asarray(span, float), -count), jnp.nan)
    short = _short_change(rates, shortest)
    start = (
        _with_identity(short),
        short.center,
        _first_integrals(rates.center, rates.rest, shortest),
    )

    def double(carry: tuple, is_needed: Array) -> tuple[tuple, None]:
        flow, change, sums = carry
        return select(is_needed, (*_doubled(flow, change), _extended(sums, flow)), carry), None

    # The idle rounds come first, while nothing can overflow.
    needed = jnp.arange(DEEPEST + _FURTHER_HALVINGS)[::-1] < count
    flow, _, sums = lax.scan(double, start, needed)[0]
    return flow, sums


def _doublings(rates: Expansion, span: float) -> list[Expansion]:
    """The flows over a very short time, twice that, and so on up to the span."""
    count = halvings(span, absolute(rates.center) + rates.radius) + _FURTHER_HALVINGS
    short = _short_change(rates, span / 2**count)
    change = short.center
    flows = [_with_identity(short)]
    with np.errstate(all="ignore"):
        for _ in range(count):
            flow, change = _doubled(flows[-1], change)
            flows.append(flow)
        if not flows[-1].radius.max() < 1e100:
            raise InputError(
                "the ranges of A are too wide to bound one sample. Narrow them, or shorten "
                "sample_time."
            )
    return flows


def _share_to_add(bound: Matrix) -> float:
    return _SAFETY if on_host(bound) else safety(bound) - 1


def exponential(rates: Expansion, span: float) -> Expansion:
    """The flow over the span."""
    flow = _doublings(rates, span)[-1] if on_host(rates) else _traced(rates, span)[0]
    return flow._replace(rest=flow.rest + _share_to_add(flow.rest) * flow.radius)


def integrals(A: Matrix, radius: Matrix, span: float) -> tuple[Matrix, Matrix]:
    """Bounds on ∫|Φ₀| and on ∫|Φ - Φ₀| over the span, for the flows of A and of any A ± radius."""
    rates = Expansion.of(A, radius)
    if on_host(rates):
        *flows, _ = _doublings(rates, span)
        first = _first_integrals(A, radius, span / 2 ** len(flows))
        nominal, stray = functools.reduce(_extended, flows, first)
    else:
        nominal, stray = _traced(rates, span)[1]
    factor = 1 + _share_to_add(nominal)
    return factor * nominal, factor * stray
