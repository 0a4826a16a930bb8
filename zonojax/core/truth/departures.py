"""How a user says that the simulated plant departs from its model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.combining import usual_matrix
from zonojax.core.systems.dynamics import TrueMode, disturbance_matrix, in_continuous_time
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Plant
from zonojax.core.truth.waveforms import Rows, without_waveforms
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import namespace, require_values
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope

DEVIATIONS = ("disturbance_std", "noise_std")


@dataclass(frozen=True, eq=False)
class Simulation:
    """How the simulated plant differs from the model that the methods are given.

    Attributes:
        noise_scale: a factor on the disturbance and the noise. Past 1 they leave their bounds.
        disturbance_scale: the factor on the disturbance, if it is to differ from that.
        disturbance_std, noise_std: under Gaussian or Student sampling, the standard deviation of
            each entry of w and of v, or one for all. By default it is a third of the bound.
        A, B, C: the plant's true matrices, in continuous time if the model's were. Like the
            model's, they act on the deviations from an operating point.
        parameters: the true values of some named parameters, which are then not drawn.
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
    disturbance_scale: float | None = None
    disturbance_std: ArrayLike | None = None
    noise_std: ArrayLike | None = None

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

    @property
    def deviations(self) -> list[str]:
        """The names of the standard deviations that are given."""
        return [name for name in DEVIATIONS if getattr(self, name) is not None]

    def _not_negative(self, name: str, size: int) -> Float[np.ndarray, " size"]:
        given = getattr(self, name)
        require_values(name, given)
        values = shaped(given, name, 1 if np.size(given) == 1 else size)
        if np.any(values < 0):
            raise InputError(f"{name} is {values.min():g}. Give 0 or more.")
        return values * np.ones(size)

    def scales(self, models: Model) -> Float[np.ndarray, "*noises"]:
        """The factor on all draws of noise, or one for each, with the disturbance's first."""
        scale = self._not_negative("noise_scale", 1)[0]
        if self.disturbance_scale is None:
            return np.array(scale)
        own = self._not_negative("disturbance_scale", 1)[0]
        others = models.noise.generators.shape[-1] + models.shared_noises
        return np.repeat([own, scale], [models.disturbance.generators.shape[-1], others])

    def with_deviations(self, plant: Plant) -> Plant:
        """The plant whose bounds are three of the given standard deviations."""
        counts = {"disturbance": (plant.sampling or plant).E.shape[1], "noise": plant.F.shape[1]}
        changes: dict[str, Any] = {}
        for key in self.deviations:
            name = key.removesuffix("_std")
            center = getattr(plant, name).center[: counts[name]]
            changes[name] = Zonotope.box(3 * self._not_negative(key, counts[name]), center)
        return dataclasses.replace(plant, **changes) if changes else plant

    def with_held_disturbance(
        self, plant: Plant, modes: Sequence[Mode], models: Sequence[Model]
    ) -> Sequence[Model]:
        """The modes' models on that plant. A w of a given deviation is held over each sample."""
        if plant.sampling is None or self.disturbance_std is None:
            return models
        bounds = plant.sampling.own_entries(plant.disturbance)

        def held(mode: Mode, model: Model) -> Model:
            if model.span is not None or (mode.origin or mode).disturbance is not None:
                return model
            own = disturbance_matrix(plant, mode) @ bounds.generators
            missing = np.subtract(model.disturbance.generators.shape, own.shape)
            generators = namespace(own).pad(own, [(0, count) for count in missing])
            return dataclasses.replace(
                model, disturbance=Zonotope(model.disturbance.center, generators)
            )

        return list(map(held, modes, models))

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


def _true_mode(plant: Plant, mode: Mode) -> tuple[TrueMode, Rows]:
    """The mode as it is simulated, with its `actual` values in place of their bounds.

    Those that change by step are returned apart.
    """
    if mode.origin is not None and (mode.acts_on or mode.actual.keys() & {"A", "B", "fault"}):
        flowing = in_continuous_time(plant, mode)
        if flowing is None and mode.actual.keys() & {"A", "B", "fault"}:
            raise InputError(
                "actual.A, actual.B and actual.fault are in continuous time. Use the plant and "
                "the modes as discretise gave them."
            )
        mode = flowing or mode
    mode, waveforms = without_waveforms(plant, mode)
    simulated = mode.as_simulated(plant)
    of_the_plant: dict[str, Any] = {name: None for name in "ABCD" if getattr(mode, name) is None}
    of_the_plant["parameters"] = {name: simulated.parameters[name] for name in mode.parameters}
    unaltered = dataclasses.replace(simulated, **of_the_plant)
    return TrueMode(**vars(simulated), unaltered=unaltered), waveforms


def true_modes(plant: Plant, modes: Sequence[Mode]) -> tuple[list[TrueMode], list[Rows]]:
    """The first mode and the injected ones as they are simulated, and the latter's waveforms."""
    simulated: list[TrueMode] = []
    waveforms: list[Rows] = []
    for mode in modes:
        with inside(f"mode {mode.name!r}"):
            own, rows = _true_mode(plant, mode)
            if rows and not simulated:
                raise InputError(
                    f"the rows of actual.{next(iter(rows))} count from an onset, which the first "
                    "mode does not have. Give them to a later mode."
                )
        simulated.append(own)
        waveforms.append(rows)
    return simulated, waveforms[1:]
