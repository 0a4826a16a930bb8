"""Fault modes, as users describe them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import (
    as_interval,
    as_zonotope,
    holds,
    is_within,
    shaped,
)
from zonojax.core.systems.plant import Plant, Signal
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import Description
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import whole_number

Intervals = dict[str, Interval]
READINGS = ("deviation", "absolute")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Profile:
    """How a fault comes and goes, in steps from its onset.

    Attributes:
        ramp: the steps over which it drifts in.
        lasts: the steps after which it ends.
        every: the steps after which it starts again.

    Examples:
        >>> drifting = zj.Mode("wear", actuator_gain=[0.5], profile=zj.Profile(ramp=10))
        >>> drifting.profile.ramp
        10
    """

    ramp: int = 1
    lasts: int | None = None
    every: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name == "ramp":
                object.__setattr__(self, name, whole_number(value, name, 1))
        if self.every is not None and (self.lasts is None or self.lasts >= self.every):
            raise InputError("with every, give a shorter lasts.")


@dataclass(frozen=True, eq=False)
class Mode(Description):
    """One way in which the plant may run. The first mode of a study is the healthy one.

        x⁺ = A x + B diag(g) u + E w,    y = diag(s) (C x + D u) + F v

    Attributes:
        name: what tables and figures call it.
        actuator_gain, sensor_gain: g and s, as numbers or an `Interval`; 1 by default.
        A, B, C, D: replacements for the plant's matrices, as numbers or an `Interval`.
        acts_on: whether those, and its changes to `parameters`, multiply the "deviation" from the
            operating point or the "absolute" state and input. By default they take the deviation,
            but the sets allow for both readings of its own B.
        E, disturbance: replacements for the plant's E, and for the set of w.
        fault: a bounded `Signal` that is added to the plant.
        parameters: numbers or an `Interval`, in place of the plant's named parameters.
        actual: values within the mode's bounds for simulations to use, by attribute name. What
            it leaves out is drawn anew at each step. The fault and the gains may have a row for
            each step from the onset on, of which the last is held.
        watched: if false, the mode can be injected but has no observer.
        steady: whether each of its own ranges keeps one value from the onset on. A study then
            draws them once. The exact test and the events of a log rule the mode out sooner.
        profile: a `Profile`, or a dict of its arguments, for a fault that drifts in, ends or
            returns. Its observer then allows for anything between the first mode and this one.
        combines: the names of earlier modes whose faults this one has all at once.
        continuous: for a plant that zonojax has sampled, whether A, B, E and the fault's E are in
            continuous time. By default they are, unless A is plainly a sampled one.
        origin: set by `discretise`, to the mode that this one was sampled from.

    Examples:
        >>> weak = zj.Mode("weak", actuator_gain=zj.Interval([0.7], [0.1]))  # 60 to 80% is left.
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Study(plant, [zj.Mode("healthy"), weak], inputs=[1]).injected
        ['weak']
    """

    name: str
    _: KW_ONLY
    actuator_gain: ArrayLike | Interval | None = None
    sensor_gain: ArrayLike | Interval | None = None
    A: ArrayLike | Interval | None = None
    B: ArrayLike | Interval | None = None
    C: ArrayLike | Interval | None = None
    fault: Signal | None = None
    actual: dict[str, Any] = dataclasses.field(default_factory=dict)
    watched: bool = True
    steady: bool = False
    parameters: dict[str, ArrayLike | Interval] = dataclasses.field(default_factory=dict)
    continuous: bool | None = None
    profile: Any = None
    combines: Sequence[str] = ()
    origin: "Mode | None" = dataclasses.field(default=None, repr=False)
    D: ArrayLike | Interval | None = None
    E: ArrayLike | None = None
    disturbance: Zonotope | float | None = None
    acts_on: str | None = None
    _static = ("name", "watched", "steady", "continuous", "combines", "acts_on")

    def __post_init__(self) -> None:
        with inside(f"mode {self.name!r}"):
            if self.acts_on not in (None, *READINGS):
                raise unknown("acts_on", self.acts_on, READINGS)
            if self.acts_on and not (self.combines or self.own_matrices or self.parameters):
                raise InputError(
                    "acts_on is for a mode's own A, B, C, D or parameters, and it has none. Gains "
                    "always act on absolute values. Remove acts_on."
                )
        with inside(f"mode {self.name!r}: profile"):
            if isinstance(self.profile, Mapping):
                for key in self.profile.keys() - vars(Profile()).keys():
                    raise unknown("key", key, vars(Profile()))
                object.__setattr__(self, "profile", Profile(**self.profile))
            if not isinstance(self.profile, Profile | None):
                raise InputError("give a table such as { ramp = 10 }, or a Profile.")
            if self.profile and self.steady:
                raise InputError("a steady fault keeps one size. Remove steady or the profile.")

    @property
    def own_matrices(self) -> list[str]:
        """Which of A, B, C and D it replaces."""
        return [name for name in "ABCD" if getattr(self, name) is not None]

    @property
    def has_own_disturbance(self) -> bool:
        """Whether it replaces E or the set of w."""
        return self.E is not None or self.disturbance is not None

    def disturbance_term(self, E: np.ndarray, bounds: Zonotope) -> Zonotope:
        """The set of E w, with these where the mode has none of its own."""
        if self.E is not None:
            count = len(bounds.center) if self.disturbance is None else None
            E = shaped(self.E, "E", len(E), count)
        if self.disturbance is not None:
            reason = "one for each column of E"
            bounds = as_zonotope(self.disturbance, "disturbance", E.shape[1], reason)
        return E @ bounds

    def intervals(self, plant: Plant) -> Intervals:
        """The mode's gains and matrices, with the plant's where it has none of its own."""
        _, inputs, outputs = plant.sizes
        if plant.equations is not None and self.own_matrices:
            raise InputError("a nonlinear plant has no A, B, C or D to replace. Use parameters.")
        if plant.equations is not None and self.acts_on:
            raise InputError("equations always take absolute values. Remove acts_on.")
        if self.D is not None and inputs == 0:
            raise InputError("the plant has no input for a D to pass on. Remove D.")
        defaults = {"A": plant.A, "B": plant.B, "C": plant.C}
        if plant.D is not None or self.D is not None:
            defaults["D"] = plant.D or Interval(np.zeros((outputs, inputs)))
        defaults["actuator_gain"] = Interval(np.ones(inputs))
        defaults["sensor_gain"] = Interval(np.ones(outputs))
        for name, default in defaults.items():
            if getattr(self, name) is not None:
                defaults[name] = as_interval(getattr(self, name), name, *default.center.shape)
        return defaults

    def parameter_bounds(self, plant: Plant) -> Intervals:
        """An interval for each of the plant's named parameters."""
        usual = plant.parameter_bounds()
        for name in self.parameters.keys() - usual.keys():
            if not usual:
                raise InputError(f"parameters.{name}: the plant has no named parameters.")
            raise unknown("parameter", name, usual)
        return {
            name: as_interval(self.parameters.get(name, v), name, 1) for name, v in usual.items()
        }

    def as_simulated(self, plant: Plant) -> "Mode":
        """The mode with its `actual` values in place of their bounds."""
        intervals = self.intervals(plant) if self.actual else {}
        changes: dict[str, Any] = {}
        for name, values in self.actual.items():
            if name == "fault" and self.fault is not None:
                value = shaped(values, "actual.fault", len(self.fault.bounds.center))
                within = holds(self.fault.bounds, value)
                changes[name] = dataclasses.replace(self.fault, bounds=Zonotope(value, []))
            elif name == "parameters":
                changes[name], own = self.parameters | values, self.parameter_bounds(plant)
                exact = dataclasses.replace(self, parameters=values).parameter_bounds(plant)
                within = all(is_within(exact[key].center, own[key]) for key in values)
            elif name in intervals:
                changes[name] = shaped(values, f"actual.{name}", *intervals[name].center.shape)
                within = is_within(changes[name], intervals[name])
            else:
                raise InputError(
                    f"actual.{name} is not a gain, matrix or fault of this mode. Remove it."
                )
            if not within:
                raise InputError(f"actual.{name} lies outside the mode's bounds. Widen them.")
        return dataclasses.replace(self, actual={}, **changes)


def with_feedthrough_for(plant: Plant, modes: Sequence[Mode]) -> Plant:
    """The plant, with a D of zeros if it has none and one of the modes has."""
    _, inputs, outputs = plant.sizes
    is_wanted = any(mode.D is not None for mode in modes)
    if plant.D is not None or plant.equations is not None or not (is_wanted and inputs):
        return plant
    return dataclasses.replace(plant, D=np.zeros((outputs, inputs)))
