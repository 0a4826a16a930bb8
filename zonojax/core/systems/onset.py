"""One step of a continuous plant during which its dynamics change, at a time that is not known."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy

from zonojax.core.systems.flow import Flow, Matrix, between, convolved
from zonojax.core.systems.sampling import Discretisation
from zonojax.core.systems.traced_flow import depth_for, flow_of
from zonojax.maths.numerics.pytrees import are_same, namespace
from zonojax.maths.numerics.safe_gradients import absolute, greatest, least
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


class Switch(NamedTuple):
    """The step for any time of the change, where the actuator gains go from g₀ to g₁.

        x⁺ ∈ A x + B (g u - u₀) ± lag |(g₁ - g₀) u| ± extra + what the drive adds with no change

    Here g is between g₀ and g₁, or is g₀ for an uneven step.
    """

    A: Interval
    B: Interval
    lag: Matrix
    extra: Zonotope


def _with_constants(before: Discretisation, after: Discretisation, drive: Zonotope) -> list[Matrix]:
    """Both state matrices, with states for g₀u - u₀, for (g₁ - g₀)u, and for the drive's centre."""
    xp = namespace(before.A, before.B, after.A, after.B, drive.center)
    center = drive.center[:, None]
    tops = [before.A, before.B, 0 * before.B, center], [after.A, after.B, after.B, center]
    return [xp.pad(xp.hstack(top), ((0, 2 * before.B.shape[1] + 1), (0, 0))) for top in tops]


def _stray_drive(
    before: Discretisation, after: Discretisation, drive: Zonotope, span: float
) -> np.ndarray:
    """How much more the drive can add, as the new dynamics carry on what the old have taken in."""
    if are_same(before.A, after.A):
        return np.zeros(len(before.A))
    carried = flow_of(after.A, span).profile(np.eye(len(after.A))).sum(axis=0)
    columns: Any = drive.generators
    return carried @ flow_of(before.A, span, columns, after.A).support(columns, after.A - before.A)


def _parts(array: np.ndarray, sampling: Discretisation) -> list[np.ndarray]:
    n, m = sampling.B.shape
    return namespace(array).split(array, [n, n + m, n + 2 * m], axis=-1)


def _hull(middles: np.ndarray, radii: np.ndarray) -> Interval:
    """As `hull_of`, with a gradient that holds under `jit`."""
    lower = least(middles - radii)
    upper = greatest(middles + radii)
    return Interval((lower + upper) / 2, (upper - lower) / 2)


def even_switch(before: Discretisation, after: Discretisation, drive: Zonotope) -> Switch:
    """The change within a step of exactly the sample time.

    With t left, the step is exp(A₁t) exp(A₀(T - t)), whose slope is the same around A₁ - A₀.
    """
    n, span = len(before.A), before.sample_time
    first, second = _with_constants(before, after, drive)
    depth, identity = depth_for(span, before.A, after.A), np.eye(len(first))
    old, new = (flow_of(own, span, first, second, depth=depth) for own in (first, second))
    taken_in = old.profile(identity, (second - first)[:n])[::-1]
    travel = old.per_length(new.profile(identity[:, :n])[:, :n] @ taken_in)
    middle, radius = between((new.at @ old.at[::-1])[:, :n], travel)
    A, B, late, center = zip(_parts(middle, before), _parts(radius, before))

    # The new gains' share of each input's effect, as far as one number for each can tell it.
    xp = namespace(middle)
    scale = greatest(absolute(xp.concatenate([B[0], late[0]])))
    whole, part = (side[0] / xp.where(scale > 0, scale, 1) for side in (B, late))
    squares = (whole**2).sum(axis=1, keepdims=True)
    squares = xp.maximum(squares, 1e-300 if xp is np else np.finfo(squares.dtype).tiny ** 0.4)
    share = xp.clip((whole * part).sum(axis=1, keepdims=True) / squares, 0, 1)
    lag = greatest(absolute(late[0] - share * B[0]) + late[1] + share * B[1])

    sampled, extra = before.matrices(), Zonotope.box(np.zeros(n))
    if not are_same(before.A, after.A):
        reached = _hull(*center)
        shift = reached.center[:, 0] - before.flow.held @ drive.center
        extra = Zonotope.box(reached.spread[:, 0] + _stray_drive(before, after, drive, span), shift)
        return Switch(_hull(*A), _hull(*B), lag, extra)
    same_B = are_same(before.B, after.B)
    return Switch(
        Interval(sampled["A"]), Interval(sampled["B"]) if same_B else _hull(*B), lag, extra
    )


def uneven_switch(
    before: Discretisation, after: Discretisation, drive: Zonotope, longest: float
) -> Switch:
    """The change within a step of any length up to `longest`, as a bound on what it alters."""
    n, (first, second) = len(before.A), _with_constants(before, after, drive)
    taken_in = Flow(first, longest).norms(np.eye(len(first)), (second - first)[:n])
    A, B, lag, center = _parts(convolved(Flow(after.A, longest).norms(np.eye(n)), taken_in), before)
    sampled = before.matrices()
    extra = Zonotope.box(center[:, 0] + _stray_drive(before, after, drive, longest))
    moved = [Interval(sampled[name], r if r.any() else None) for name, r in zip("AB", (A, B))]
    return Switch(moved[0], moved[1], lag, extra)


def _product(left: Interval, right: Interval) -> Interval:
    radius = left.spread @ right.magnitude + np.abs(left.center) @ right.spread
    return Interval(left.center @ right.center, radius)


def _uncertain_slope(sampling: Discretisation, drive: Zonotope, most: float) -> Interval:
    """A longer step has a further piece at its start: the slope is the flow times dx/dt there."""
    n = len(sampling.A)
    A, B = sampling.rates("A"), sampling.rates("B")
    rates = Interval(
        np.c_[A.center, B.center, drive.center], np.c_[A.spread, B.spread, drive.radius]
    )
    below = (0, rates.center.shape[1] - n), (0, 0)
    # Within `most`, no state outgrows the flow of these rates, in which decay counts as 0.
    growth = np.array(rates.magnitude)
    growth[range(n), range(n)] = np.maximum(np.diag(A.center + A.spread), 0)
    with np.errstate(all="ignore"):
        moved = most * rates.magnitude @ scipy.linalg.expm(most * np.pad(growth, below))
    moved = np.pad(np.fmin(1.001 * np.abs(moved), 1e30), below)
    early = Interval(np.eye(len(moved)), moved)
    shortest = dataclasses.replace(sampling, sample_time=sampling.sample_time - most).intervals["A"]
    flow = _product(shortest, Interval(np.eye(n), moved[:n, :n]))
    slope = _product(flow, _product(rates, early))
    return Interval(slope.center, slope.spread + 1e-9 * np.abs(slope.center))


def step_slope(sampling: Discretisation, drive: Zonotope, most: float) -> Interval:
    """How fast the next state moves with the step's length, within `most` of the sample time.

    Its columns are for x, for g u - u₀, and for 1, which takes in the drive.
    """
    if sampling.radii is not None:
        return _uncertain_slope(sampling, drive, most)
    terms = np.hstack([sampling.A, sampling.B, drive.center[:, None], drive.generators])
    shortest = Flow(sampling.A, sampling.sample_time - most).at[-1]
    lower, upper = Flow(sampling.A, 2 * most).extremes(shortest @ terms)
    count = sum(sampling.B.shape) + 1
    center, radius = (lower + upper)[:, :count] / 2, (upper - lower)[:, :count] / 2
    radius[:, -1] += np.maximum(-lower, upper)[:, count:].sum(axis=1)
    return Interval(center, radius + 1e-9 * np.abs(center))
