"""How a plant's state moves over one step in a mode, or during a change of mode."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zonojax.core.systems.drift import drifting_switch, midway
from zonojax.core.systems.flow import Matrix
from zonojax.core.systems.onset import Switch, even_switch, step_slope, uneven_switch
from zonojax.core.systems.plant import Mode, Plant
from zonojax.core.systems.sampling import Discretisation
from zonojax.errors import InputError, inside
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


class Dynamics(NamedTuple):
    """x⁺ ∈ A x + B (g u - u₀) ± input_spread |u| + disturbance + fault[:n], with g in `gain`.

    The rest of `fault` adds to the output. `slope` is as in `step_slope`.
    """

    A: Interval
    B: Interval
    gain: Interval
    disturbance: Zonotope
    fault: Zonotope
    input_spread: Any = None
    slope: Interval | None = None


def exact(interval: Interval, name: str) -> Matrix:
    """The matrix of an interval with no radius, as sampling needs."""
    if interval.radius is not None:
        raise InputError(
            f"an interval on {name} cannot be sampled exactly. Give the plant in discrete time."
        )
    return np.asarray(interval.center)


def _hull(a: Zonotope, b: Zonotope) -> Zonotope:
    between = (b.center - a.center)[:, None] / 2
    return Zonotope((a.center + b.center) / 2, np.hstack([a.generators, b.generators, between]))


def fault_effect(plant: Plant, mode: Mode) -> Zonotope:
    """What the mode's fault signal adds to the state's equation and to the output."""
    states, _, outputs = plant.sizes
    if mode.fault is None:
        return Zonotope(np.zeros(states + outputs), [])
    with inside("fault"):
        return mode.fault.effect(states, outputs)


class TrueMode(Mode):
    """A mode as a study simulates it. Its own B multiplies u - u₀, as the plant's does."""


def _moves_rest(plant: Plant, mode: Mode) -> bool:
    is_open = mode.B is not None and not isinstance(mode, TrueMode)
    return is_open and bool(np.any(plant.operating_input))


def _additions(plant: Plant, mode: Mode, own: Interval, usual: Matrix) -> Zonotope:
    """The fault's effect, with any shift of the operating point by the mode's `own` B.

    That B may multiply u - u₀, as the plant's does, or u, as a gain does. Both are allowed for.
    """
    effect, rest = fault_effect(plant, mode), plant.operating_input
    if not _moves_rest(plant, mode):
        return effect
    shift, doubt = (own.center - usual) @ rest / 2, own.spread @ abs(rest)
    generators = shift[:, None] if own.radius is None else np.c_[shift, np.diag(doubt)]
    return effect + np.eye(len(effect.center), len(shift)) @ Zonotope(shift, generators)


def _looks_sampled(plant: Plant, sampling: Discretisation, mode: Mode) -> bool:
    """Whether the mode's A is far nearer to the sampled plant's than to the continuous one."""
    own = mode.intervals(plant)["A"].center
    # Diagonals do not depend on the units of the states.
    to_sampled, to_continuous = (abs(np.diag(own - A)).sum() for A in (plant.A.center, sampling.A))
    return bool(3 * to_sampled < to_continuous)


def remarks_on_time_bases(plant: Plant, modes: Sequence[Mode]) -> list[str]:
    """A sentence for each mode of a sampled plant whose A was only guessed to be discrete."""
    if plant.sampling is None:
        return []
    return [
        f"The A of the mode {mode.name} looks sampled, and is taken as discrete. If it gives "
        "dx/dt, this verdict does not hold: set the Mode's `continuous`."
        for mode in modes
        if mode.A is not None
        and mode.origin is mode.continuous is None
        and _looks_sampled(plant, plant.sampling, mode)
    ]


def in_continuous_time(plant: Plant, mode: Mode) -> Mode | None:
    """The mode of a sampled plant with its matrices in continuous time, if it has such."""
    sampling = plant.sampling
    if sampling is None:
        return None
    if mode.origin is not None:
        before, sampled = mode.origin, mode.origin.origin
        untouched = all(getattr(mode, key) is getattr(sampled, key) for key in ("A", "B", "fault"))
        kept = {"A": before.A, "B": before.B, "fault": before.fault, "origin": None}
        return dataclasses.replace(mode, continuous=True, **kept) if untouched else None
    if mode.A is None and mode.B is None and (mode.fault is None or mode.fault.E is None):
        return mode
    if mode.continuous is not None:
        return mode if mode.continuous else None
    continuous = mode.A is None or not _looks_sampled(plant, sampling, mode)
    if mode.A is None or not continuous:
        warnings.warn(
            f"the plant was sampled, and the matrices of mode {mode.name!r} are taken to be in "
            f"{'continuous' if continuous else 'discrete'} time. Set the Mode's `continuous`.",
            stacklevel=2,
        )
    return mode if continuous else None


class Flowing(NamedTuple):
    """A mode in continuous time: its matrices, its disturbance's term of dx/dt, and its fault."""

    sampling: Discretisation
    disturbance: Zonotope
    fault: Zonotope
    # Whether the fault enters the state's equation, and whether the output's.
    enters: tuple[bool, bool]

    @classmethod
    def of(cls, plant: Plant, sampling: Discretisation, mode: Mode) -> "Flowing":
        """The flow of a mode whose matrices are in continuous time."""
        given = mode.intervals(plant)
        changes = {key: exact(given[key], key) for key in "AB" if getattr(mode, key) is not None}
        own = dataclasses.replace(sampling, **changes)  # type: ignore[arg-type]
        disturbance = sampling.E @ sampling.own_entries(plant.disturbance)
        E, F = (getattr(mode.fault, key, None) is not None for key in "EF")
        enters = (E or _moves_rest(plant, mode), F)
        return cls(own, disturbance, _additions(plant, mode, Interval(own.B), sampling.B), enters)

    @property
    def drive(self) -> Zonotope:
        """All unknown terms of dx/dt."""
        return self.disturbance + np.eye(len(self.sampling.A), len(self.fault.center)) @ self.fault

    def sampled_fault(self) -> Zonotope:
        """The output sees the signal at one instant and the state all along: two unknowns."""
        n, identity = len(self.sampling.A), np.eye(len(self.fault.center))
        effect = Zonotope(0 * self.fault.center, [])
        if self.enters[0]:
            moved = self.sampling.effect(identity[:n] @ self.fault)
            if self.fault.generators.size == 0:
                moved = Zonotope(moved.center, [])
            effect += identity[:n].T @ moved
        if self.enters[1]:
            effect += identity[n:].T @ (identity[n:] @ self.fault)
        return effect

    def dynamics(self, plant: Plant, gain: Interval, unevenness: float) -> Dynamics:
        """The step, whose length may be off by this share of the sample time."""
        sampling, matrices = self.sampling, self.sampling.matrices()
        disturbance = plant.E @ plant.disturbance
        if not np.array_equal(matrices["A"], plant.A.center):
            disturbance = sampling.effect(self.disturbance)
        slope = None
        if unevenness:
            slope = step_slope(sampling, self.drive, unevenness * sampling.sample_time)
        A, B = Interval(matrices["A"]), Interval(matrices["B"])
        return Dynamics(A, B, gain, disturbance, self.sampled_fault(), None, slope)


def flowing_of(plant: Plant, mode: Mode) -> Flowing | None:
    """The mode's flow, if both it and the plant are in continuous time."""
    continuous = in_continuous_time(plant, mode)
    if continuous is None or plant.sampling is None:
        return None
    return Flowing.of(plant, plant.sampling, continuous)


def disturbance_matrix(plant: Plant, mode: Mode) -> Matrix:
    """How the disturbance enters the next state; for a sampled plant, one held over the sample."""
    if plant.sampling is None:
        return plant.E * ((plant.equations and plant.equations.sample_time) or 1)
    flowing = flowing_of(plant, mode)
    return (flowing.sampling if flowing else plant.sampling).flow.held @ plant.sampling.E


def dynamics_of(plant: Plant, mode: Mode, unevenness: float = 0) -> Dynamics:
    """The step in one mode. Only a mode in continuous time can allow for `unevenness`."""
    given, flowing = mode.intervals(plant), flowing_of(plant, mode)
    if flowing is not None:
        return flowing.dynamics(plant, given["actuator_gain"], unevenness)
    fault = _additions(plant, mode, given["B"], plant.B.center)
    disturbance = plant.E @ plant.disturbance
    return Dynamics(given["A"], given["B"], given["actuator_gain"], disturbance, fault)


class _Passage(NamedTuple):
    """A `switch`, the step `base` that it corrects, and the `change` of gain for its lag."""

    switch: Switch
    base: Dynamics
    change: Any


def _with_one_change(
    plant: Plant,
    before: Flowing,
    after: Flowing,
    gains: list[Interval],
    either: Interval,
    unevenness: float,
) -> _Passage:
    sides = before.sampling, after.sampling, before.drive
    change = abs(gains[1].center - gains[0].center) + gains[0].spread + gains[1].spread
    if not unevenness:
        return _Passage(even_switch(*sides), before.dynamics(plant, either, 0), change)
    longest = (1 + unevenness) * before.sampling.sample_time
    base = before.dynamics(plant, gains[0], unevenness)
    return _Passage(uneven_switch(*sides, longest), base, change)


def _with_any_course(
    plant: Plant, before: Flowing, after: Flowing, either: Interval, unevenness: float
) -> _Passage:
    middle = before._replace(sampling=midway(before.sampling, after.sampling))
    longest = (1 + unevenness) * before.sampling.sample_time if unevenness else None
    switch = drifting_switch(before.sampling, after.sampling, before.drive, longest)
    gain = Interval(either.center) if unevenness else either
    return _Passage(switch, middle.dynamics(plant, gain, unevenness), either.spread)


def covering_dynamics(plant: Plant, first: Mode, second: Mode, unevenness: float = 0) -> Dynamics:
    """A step in either mode or, in continuous time, with a change from the first to the second.

    If the second has a profile, the step may take any course between the two.
    """
    gains = [mode.intervals(plant)["actuator_gain"] for mode in (first, second)]
    gain = (
        gains[0] if first.actuator_gain is second.actuator_gain is None else gains[0].hull(gains[1])
    )
    before, after = flowing_of(plant, first), flowing_of(plant, second)
    adds = any(mode.fault is not None or _moves_rest(plant, mode) for mode in (first, second))

    def either_fault(one: Zonotope, other: Zonotope) -> Zonotope:
        return _hull(one, other) if adds else one

    if before is None or after is None:
        one, other = dynamics_of(plant, first), dynamics_of(plant, second)
        same = np.array_equal(one.disturbance.generators, other.disturbance.generators)
        disturbance = one.disturbance if same else _hull(one.disturbance, other.disturbance)
        A = one.A if first.A is second.A is None else one.A.hull(other.A)
        B = one.B if one.B is other.B else one.B.hull(other.B)
        return Dynamics(A, B, gain, disturbance, either_fault(one.fault, other.fault))

    enters = before.enters[0] or after.enters[0], before.enters[1] or after.enters[1]
    before = before._replace(fault=either_fault(before.fault, after.fault), enters=enters)
    same = all(mode.A is None and mode.B is None for mode in (first, second))
    if first is second or (same and gain.radius is None):
        return before.dynamics(plant, gains[0], unevenness)
    if second.profile:
        switch, base, change = _with_any_course(plant, before, after, gain, unevenness)
    else:
        switch, base, change = _with_one_change(plant, before, after, gains, gain, unevenness)
    fault = base.fault
    if first.A is not None or second.A is not None:
        fault += np.eye(len(fault.center), len(switch.extra.center)) @ switch.extra
    spread = None if gain.radius is None else switch.lag * change
    # The cells of a grid must have radii in the same places, even where a mode changes nothing.
    A, B = switch.A, switch.B
    if not same:
        B = Interval(B.center, B.spread)
    if first.A is not None or second.A is not None:
        A = Interval(A.center, A.spread)
    return base._replace(A=A, B=B, fault=fault, input_spread=spread)


def continuous_sample_time(plant: Plant) -> float:
    """The sample time of a plant in continuous time, linear or not; else 0."""
    return getattr(plant.sampling or plant.equations, "sample_time", None) or 0.0
