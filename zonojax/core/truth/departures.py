"""How a user says that the simulated plant departs from its model."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.combining import usual_matrix
from zonojax.core.systems.dynamics import TrueMode, in_continuous_time
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, unknown
from zonojax.maths.sets.interval import Interval


@dataclass(frozen=True, eq=False)
class Simulation:
    """How the simulated plant differs from the model that the methods are given.

    Attributes:
        noise_scale: a factor on the disturbance and the noise. Past 1 they leave their bounds.
        A, B, C: the plant's true matrices, in continuous time if the model's were. Like the
            model's, they act on the deviations from an operating point.
        parameters: the true values of some of a nonlinear plant's parameters.
        sampler: your own `sampler(key, step, last)`. It returns this step's disturbance and noise
            as one vector like `last`, the step before's, in which ±1 are the bounds.
        onset_lead: for a continuous plant, the share of a sample by which a fault begins before
            its onset step, or a list from which each trial draws one. A profile's later changes
            come as much before their steps.

    Examples:
        >>> zj.Simulation(noise_scale=1.5).noise_scale
        1.5
    """

    _: KW_ONLY
    noise_scale: float = 1.0
    A: ArrayLike | None = None
    B: ArrayLike | None = None
    C: ArrayLike | None = None
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sampler: Callable | None = None
    onset_lead: ArrayLike | None = None

    @classmethod
    def of(cls, given: object) -> "Simulation":
        """The simulation of a dict of arguments, or itself."""
        if isinstance(given, Simulation):
            return given
        if not isinstance(given, Mapping | None):
            raise InputError("give a Simulation, such as Simulation(noise_scale=2).")
        for key in (given or {}).keys() - vars(cls()).keys():
            raise unknown("key", key, vars(cls()))
        return cls(**given or {})

    def applied_to(self, plant: Plant, mode: Mode) -> Mode:
        """The mode on the true plant. Its own changes to a matrix stay on top of the true one."""
        matrices = [name for name in "ABC" if getattr(self, name) is not None]
        if not matrices:
            return (
                dataclasses.replace(mode, parameters={**self.parameters, **mode.parameters})
                if self.parameters
                else mode
            )
        flowing = in_continuous_time(plant, mode)
        if plant.sampling is not None and flowing is None:
            raise InputError(
                f"its matrices cannot be joined with those of the sampled mode {mode.name!r}."
            )
        mode = flowing or mode
        changes: dict[str, Any] = {"continuous": True if flowing else None, "origin": None}
        for name in matrices:
            usual = usual_matrix(plant, name)
            true, own = shaped(getattr(self, name), name, *usual.shape), mode.intervals(plant)[name]
            center = true if getattr(mode, name) is None else own.center + (true - usual)
            changes[name] = Interval(center, None if getattr(mode, name) is None else own.radius)
        return dataclasses.replace(
            mode, parameters={**self.parameters, **mode.parameters}, **changes
        )


def true_mode(plant: Plant, mode: Mode) -> TrueMode:
    """The mode as it is simulated, with its `actual` values in place of their bounds."""
    if mode.origin is not None and (mode.acts_on or mode.actual.keys() & {"A", "B", "fault"}):
        flowing = in_continuous_time(plant, mode)
        if flowing is None and mode.actual.keys() & {"A", "B", "fault"}:
            raise InputError(
                "actual.A, actual.B and actual.fault are in continuous time. Use the plant and "
                "the modes as discretise gave them."
            )
        mode = flowing or mode
    simulated = mode.as_simulated(plant)
    of_the_plant: dict[str, Any] = {name: None for name in "ABCD" if getattr(mode, name) is None}
    return TrueMode(**vars(simulated), unaltered=dataclasses.replace(simulated, **of_the_plant))
