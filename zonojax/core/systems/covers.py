"""A step that holds two modes, and a change from the first to the second."""

from collections.abc import Sequence

import numpy as np

from zonojax.core.systems.drift import drifting_switch, midway
from zonojax.core.systems.dynamics import Dynamics, Flowing, dynamics_of, flowing_of, may_shift
from zonojax.core.systems.mode import Intervals, Mode
from zonojax.core.systems.onset import even_switch, uneven_switch
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.sampling import Discretisation
from zonojax.maths.numerics.pytrees import are_same, namespace, require_values
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


def _hull(a: Zonotope, b: Zonotope) -> Zonotope:
    columns = [a.generators, b.generators, (b.center - a.center)[:, None] / 2]
    return Zonotope((a.center + b.center) / 2, namespace(columns).hstack(columns))


def _paired_hull(a: Zonotope, b: Zonotope) -> Zonotope:
    """A hull that pairs the generators, and so is tight for sets that are alike."""
    xp = namespace(a, b)
    count = max(a.generators.shape[1], b.generators.shape[1])
    G, H = (xp.pad(z.generators, ((0, 0), (0, count - z.generators.shape[1]))) for z in (a, b))
    columns = [G + H, G - H, (b.center - a.center)[:, None]]
    return Zonotope((a.center + b.center) / 2, xp.hstack(columns) / 2)


def _uncertain_cover(
    plant: Plant, before: Flowing, after: Discretisation, gain: Interval, unevenness: float
) -> Dynamics:
    """The matrices and the gains may take any course between the two modes' within the sample."""
    A, B = (before.sampling.rates(key).hull(after.rates(key)) for key in "AB")
    both = before.sampling.with_rates(A, B)
    step = before._replace(sampling=both).dynamics(plant, gain, unevenness)
    if gain.radius is None:
        return step
    # At the centres a varying gain acts nearly as a constant one. Each of the two may stray.
    beyond = both.flow_for(both.B).beyond_a_constant(both.B)
    lag = beyond + 2 * both.stray(absolute(both.B), B.spread)
    return step._replace(input_spread=lag * gain.radius)


def covering_dynamics(
    plant: Plant, first: Mode, second: Mode, given: Sequence[Intervals], unevenness: float
) -> Dynamics:
    """A step in either mode or, in continuous time, with a change from the first to the second.

    If the second has a profile, the step may take any course between the two.
    """
    old, new = (own["actuator_gain"] for own in given)
    gain = old if first.actuator_gain is second.actuator_gain is None else old.hull(new)
    before, after = flowing_of(plant, first), flowing_of(plant, second)
    adds = any(mode.fault is not None or may_shift(plant, mode) for mode in (first, second))
    disturbs = first is not second and (first.has_own_disturbance or second.has_own_disturbance)
    if before is None or after is None:
        one, other = dynamics_of(plant, first, given[0]), dynamics_of(plant, second, given[1])
        generators = one.disturbance.generators, other.disturbance.generators
        if disturbs:
            disturbance = _paired_hull(one.disturbance, other.disturbance)
        else:
            same = before is after or are_same(*generators)
            disturbance = one.disturbance if same else _hull(one.disturbance, other.disturbance)
        A = one.A if first.A is second.A is None and one.A is other.A else one.A.hull(other.A)
        B = one.B if one.B is other.B else one.B.hull(other.B)
        fault = _hull(one.fault, other.fault) if adds else one.fault
        return Dynamics(A, B, gain, disturbance, fault)

    enters = before.enters[0] or after.enters[0], before.enters[1] or after.enters[1]
    fault = _hull(before.fault, after.fault) if adds else before.fault
    before = before._replace(fault=fault, enters=enters)
    if disturbs:
        either = _paired_hull(before.disturbance, after.disturbance)
        before = before._replace(disturbance=either, has_own_disturbance=True)
    is_uncertain = before.sampling.radii is not None or after.sampling.radii is not None
    if is_uncertain and first is not second:
        return _uncertain_cover(plant, before, after.sampling, gain, unevenness)
    same = all(mode.A is None and mode.B is None for mode in (first, second))
    if first is second or (same and gain.radius is None):
        return before.dynamics(plant, old, unevenness)
    # The `switch` corrects a `base` step, and its lag multiplies the `change` of gain.
    sides = before.sampling, after.sampling, before.drive
    if unevenness:
        require_values("unevenness", before.sampling.numbers, after.sampling.numbers, before.drive)
    longest = (1 + unevenness) * before.sampling.sample_time if unevenness else None
    if second.profile:
        switch = drifting_switch(*sides, longest)
        middle = before._replace(sampling=midway(before.sampling, after.sampling))
        base = middle.dynamics(plant, Interval(gain.center) if unevenness else gain, unevenness)
        change = gain.spread
    else:
        switch = even_switch(*sides) if longest is None else uneven_switch(*sides, longest)
        base = before.dynamics(plant, old if unevenness else gain, unevenness)
        change = absolute(new.center - old.center) + old.spread + new.spread
    fault = base.fault
    spread = None if gain.radius is None else switch.lag * change
    # The cells of a grid must have radii in the same places, even where a mode changes nothing.
    A, B = switch.A, switch.B
    for side in before.sampling, after.sampling:
        A = side.with_rounding("A", A)
        B = side.with_rounding("B", B)
    if not same:
        B = Interval(B.center, B.spread)
    if first.A is not None or second.A is not None:
        A = Interval(A.center, A.spread)
        fault += np.eye(len(fault.center), len(switch.extra.center)) @ switch.extra
    return base._replace(A=A, B=B, fault=fault, input_spread=spread)
