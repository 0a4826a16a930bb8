"""How a plant's state moves over one step in a mode."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.flow import Matrix
from zonojax.core.systems.mode import Intervals, Mode
from zonojax.core.systems.onset import step_slope
from zonojax.core.systems.operating_point import (
    absolute_shift,
    as_set,
    changed_matrices,
    may_be_nonzero,
)
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.sampling import UNTRACEABLE, Discretisation
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import are_same, as_bytes, is_traced, require_values
from zonojax.maths.numerics.safe_gradients import absolute
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope


class Dynamics(NamedTuple):
    """x⁺ ∈ A x + B (g u - u₀) ± input_spread |u| + disturbance + fault[:n], with g in `gain`.

    The other rows of `fault` add to the output. `slope` is as in `step_slope`.
    """

    A: Interval
    B: Interval
    gain: Interval
    disturbance: Zonotope
    fault: Zonotope
    input_spread: Float[Array, "n inputs"] | None = None
    slope: Interval | None = None
    # The uncertain plant in continuous time from which A and B were sampled, if there is one.
    sampling: Discretisation | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class TrueMode(Mode):
    """A mode as a study simulates it. By default its own B multiplies u - u₀."""

    # The mode with only those matrices that the user gave it.
    unaltered: Mode | None = dataclasses.field(default=None, kw_only=True)


def _may_shift_u0(plant: Plant, mode: Mode) -> bool:
    is_open = mode.B is not None and mode.acts_on is None and not isinstance(mode, TrueMode)
    return is_open and may_be_nonzero(plant.operating_input)


def may_shift(plant: Plant, mode: Mode) -> bool:
    """Whether the mode's own matrices may add a constant to the state's equation."""
    has_own = not set(changed_matrices(plant, mode)).isdisjoint("AB")
    return _may_shift_u0(plant, mode) or (has_own and mode.acts_on == "absolute")


def _disturbance(plant: Plant, mode: Mode) -> Zonotope:
    """What w adds to the next state, in a mode that is in discrete time."""
    sampling, bounds = plant.sampling, plant.disturbance
    if sampling is None or not mode.has_own_disturbance:
        return mode.disturbance_term(plant.E, bounds)
    if mode.E is None:
        return sampling.effect(mode.disturbance_term(sampling.E, bounds))
    return mode.disturbance_term(plant.E, sampling.own_entries(bounds))


def _additions(plant: Plant, mode: Mode, own: Interval, A: Matrix, usual: Matrix) -> Zonotope:
    """The fault's effect, with any shift of the operating point by the mode's `own` B.

    That B may multiply u - u₀, as the plant's does, or u, as a gain does. Both are allowed for,
    unless the mode says which. The plant's matrices are `A` and `usual`.
    """
    states, _, outputs = plant.sizes
    effect = Zonotope(np.zeros(states + outputs), [])
    if mode.fault is not None:
        with inside("fault"):
            effect = mode.fault.effect(states, outputs)
    if (known := absolute_shift(plant, mode, {"A": A, "B": usual})) is not None:
        return effect + np.eye(states + outputs, states) @ as_set(known)
    if not _may_shift_u0(plant, mode):
        return effect
    shift = (own.center - usual) @ plant.operating_input / 2
    moved = Zonotope(shift, shift[:, None])
    if own.radius is not None:
        moved += Zonotope.box(own.radius @ abs(plant.operating_input))
    return effect + np.eye(states + outputs, states) @ moved


def _looks_sampled(plant: Plant, sampling: Discretisation, mode: Mode) -> bool:
    """Whether the mode's A is far nearer to the sampled plant's than to the continuous one."""
    own = mode.intervals(plant)["A"].center
    if is_traced(own, sampling.A):
        raise InputError(
            "with traced numbers, nothing tells whether its A is in continuous time. Set the "
            "Mode's `continuous`."
        )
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


def _is_kept(own: object, was: object) -> bool:
    """Whether a sampled mode still has what sampling gave it."""
    if own is was or not is_traced(own, was):
        return own is was or as_bytes(own) == as_bytes(was)
    if is_traced(was) and not are_same(own, was):
        raise InputError(UNTRACEABLE)
    return is_traced(was)


def in_continuous_time(plant: Plant, mode: Mode) -> Mode | None:
    """The mode of a sampled plant with its matrices in continuous time, if it has such."""
    sampling = plant.sampling
    if sampling is None:
        return None
    if mode.origin is not None:
        given = {key: getattr(mode.origin, key) for key in (*"ABE", "disturbance", "fault")}
        is_intact = all(
            _is_kept(getattr(mode, key), getattr(mode.origin.origin, key)) for key in given
        )
        flowing = dataclasses.replace(mode, continuous=True, origin=None, **given)
        return flowing if is_intact else None
    if mode.A is mode.B is mode.E is None and (mode.fault is None or mode.fault.E is None):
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
    has_own_disturbance: bool = False

    @classmethod
    def of(cls, plant: Plant, sampling: Discretisation, mode: Mode) -> "Flowing":
        """The flow of a mode whose matrices are in continuous time."""
        if not sampling.gives(plant.A, plant.B, plant.E):
            raise InputError(
                "the plant's matrices were rounded or changed after it was sampled, as by jit or "
                "jax.tree.map. Use the plant that discretise gave."
            )
        given = mode.intervals(plant)
        rates = {
            key: given[key] if key in mode.own_matrices else sampling.rates(key) for key in "AB"
        }
        bounds = mode.parameter_bounds(plant)
        A, B = (plant.with_parameters(key, rates[key], bounds) for key in "AB")
        own = sampling.with_rates(A, B, sampling.radii is not None or bool(plant.parameters))
        disturbance = mode.disturbance_term(sampling.E, sampling.own_entries(plant.disturbance))
        E, F = (getattr(mode.fault, key, None) is not None for key in "EF")
        enters = (E or may_shift(plant, mode), F)
        fault = _additions(plant, mode, rates["B"], sampling.A, sampling.B)
        return cls(own, disturbance, fault, enters, mode.has_own_disturbance)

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

    def sampled_disturbance(self) -> Zonotope:
        """It takes in what an uncertain A alters of the fault too, which may be no steady size."""
        effect = self.sampling.effect(self.disturbance)
        if self.sampling.radii is None:
            return effect
        return effect + Zonotope.box(
            self.sampling.stray(absolute(self.drive.center) + self.drive.radius)
        )

    def _has_own_a(self, plant: Plant, sampled: Interval) -> bool:
        if plant.sampling is not None and is_traced(sampled, plant.A):
            return not are_same(self.sampling.A, plant.sampling.A)
        return not np.array_equal(sampled.center, plant.A.center)

    def dynamics(self, plant: Plant, gain: Interval, unevenness: float) -> Dynamics:
        """The step, whose length may be off by this share of the sample time."""
        sampling = self.sampling
        A, B = sampling.intervals.values()
        disturbance = plant.E @ plant.disturbance
        if sampling.radii is not None:
            disturbance = self.sampled_disturbance()
        elif self.has_own_disturbance or self._has_own_a(plant, A):
            disturbance = sampling.effect(self.disturbance)
        slope = None
        if unevenness:
            require_values("unevenness", sampling.numbers, self.drive)
            slope = step_slope(sampling, self.drive, unevenness * sampling.sample_time)
        uncertain = None if sampling.radii is None else sampling
        return Dynamics(A, B, gain, disturbance, self.sampled_fault(), None, slope, uncertain)


def flowing_of(plant: Plant, mode: Mode) -> Flowing | None:
    """The mode's flow, if both it and the plant are in continuous time."""
    continuous = in_continuous_time(plant, mode)
    if continuous is None or plant.sampling is None:
        return None
    return Flowing.of(plant, plant.sampling, continuous)


def disturbance_matrix(plant: Plant, mode: Mode) -> Matrix:
    """How the disturbance enters the next state; for a sampled plant, one held over the sample."""
    E = (plant.sampling or plant).E
    E = E if mode.E is None else shaped((mode.origin or mode).E, "E", *E.shape)
    if plant.sampling is None:
        return E * ((plant.equations and plant.equations.sample_time) or 1)
    flowing = flowing_of(plant, mode)
    if flowing is None and mode.E is not None:
        return E
    return (flowing.sampling if flowing else plant.sampling).flow.held @ E


def dynamics_of(plant: Plant, mode: Mode, given: Intervals, unevenness: float = 0) -> Dynamics:
    """The step in a mode with these intervals. Only a continuous one allows for `unevenness`."""
    if (flowing := flowing_of(plant, mode)) is not None:
        return flowing.dynamics(plant, given["actuator_gain"], unevenness)
    if plant.sampling is not None and (plant.sampling.radii is not None or plant.parameters):
        raise InputError(
            "its matrices are in discrete time, and the plant has ranges or parameters in "
            "continuous time. Give the mode in continuous time too."
        )
    fault = _additions(plant, mode, given["B"], plant.A.center, plant.B.center)
    disturbance = _disturbance(plant, mode)
    bounds = mode.parameter_bounds(plant)
    A, B = (plant.with_parameters(key, given[key], bounds) for key in "AB")
    return Dynamics(A, B, given["actuator_gain"], disturbance, fault)


def continuous_sample_time(plant: Plant) -> float:
    """The sample time of a plant in continuous time, linear or not; else 0."""
    return getattr(plant.sampling or plant.equations, "sample_time", None) or 0.0
