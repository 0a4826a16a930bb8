"""What the simulated plant really does, which may be more than its model allows for."""

import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from zonojax.core.systems.mode import Mode, with_feedthrough_for
from zonojax.core.systems.model import Model, stack_models
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.signals import without_signals
from zonojax.core.systems.simulation import Draws
from zonojax.core.truth.departures import Simulation, true_modes
from zonojax.core.truth.drawn_shifts import with_drawn_shifts
from zonojax.core.truth.fault_course import NEVER, FaultCourse
from zonojax.core.truth.true_models import require_constant_tolerances, true_models
from zonojax.core.truth.true_signals import TrueSignals
from zonojax.core.truth.waveforms import Offsets
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import as_bytes, is_traced, take
from zonojax.maths.numerics.random import fold_in
from zonojax.maths.numerics.records import Record

SAMPLINGS = ("uniform", "vertex", "held", "gaussian", "student")
UNBOUNDED = ("gaussian", "student")
_NOISES = ("disturbance", "noise", "shared")
_STUDENT_DEGREES = 3
Numbers = Array | np.ndarray
# From a key, the step and the last step's noise to this one's.
Sampler = Callable[[Array, Array, Array], Array]


class NoTruth(eqx.Module):
    """Why some modes cannot be simulated."""

    reason: str = eqx.field(static=True)


class Truth(Record):
    """The simulated plant: its models, how they are drawn, and how its faults come and go."""

    # Stacked: the first mode, which holds until the onset, and then the injected ones.
    models: Model
    course: FaultCourse = FaultCourse(None, None, None)
    steady: Bool[Numbers, " injected"] | None = None
    # None to draw it from the initial set.
    initial_state: Float[Numbers, " n"] | None = None
    # The first and last step at which the fault may start.
    onset: Int[Numbers, " 2"] = eqx.field(default_factory=lambda: np.zeros(2, int))
    # One factor for all, or one for each of a step's draws of noise.
    noise_scale: Float[Numbers, "*noises"] | None = None
    within_model: Bool[Numbers, ""] | np.bool_ = np.True_
    # Whether the matrices and parameters are the model's, whatever the noise.
    same_dynamics: Bool[Numbers, ""] | np.bool_ = np.True_
    at_vertices: Bool[Numbers, ""] | np.bool_ = np.False_
    law: str = eqx.field(default="bounded", static=True)
    sampler: Sampler | None = eqx.field(default=None, static=True)
    # The `models` have none of these.
    signals: TrueSignals | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        plant: Plant,
        modes: Sequence[Mode],
        steps: int,
        late: bool,
        simulation: Simulation | Mapping[str, object] | None = None,
    ) -> "Truth":
        """The truth in which the `modes` after the first are injected, perhaps `late`."""
        plant = with_feedthrough_for(plant, modes)
        for mode in modes:
            if mode.actual and (late or mode.profile):
                require_constant_tolerances(plant, mode)
        signals = TrueSignals.of(plant)
        plant = without_signals(plant)
        with inside("simulation"):
            own = Simulation.of(simulation)
            plant = own.with_deviations(plant)
        simulated, waveforms = true_modes(plant, modes)
        models = true_models(plant, simulated)
        with inside("simulation"):
            changed = [own.applied_to(plant, mode) for mode in simulated]
            is_the_model = all(map(operator.is_, changed, simulated))
            if not is_the_model:
                before = models
                models = true_models(plant, changed)
                is_the_model = not is_traced(before, models) and as_bytes(before) == as_bytes(
                    models
                )
            stacked = stack_models(own.with_held_disturbance(plant, changed, models))
            stacked = with_drawn_shifts(plant, changed, stacked)
            offsets = Offsets.of(plant, changed[1:], waveforms, steps, stacked.span is not None)
            course = FaultCourse.of(plant, changed, stacked, steps, late, own.onset_lead, offsets)
            scale = own.scales(stacked)
        steady = np.array([mode.steady for mode in modes[1:]])
        return cls(
            stacked,
            course,
            steady if steady.any() else None,
            plant.initial_state,
            noise_scale=None if simulation is None else scale,
            within_model=np.array(is_the_model and np.all(scale <= 1) and own.sampler is None),
            same_dynamics=np.array(is_the_model),
            sampler=own.sampler,
            signals=signals,
        )

    @classmethod
    def of_models(cls, models: Model) -> "Truth":
        """The truth in which any of these stacked models is injected, as it stands."""
        steady = None if models.steady is None else models.steady > 0
        return cls(take(models, np.r_[0, : len(models.bias)]), steady=steady)

    def with_sampling(self, sampling: str | Sampler) -> "Truth":
        """The same, with noise of this law, or from this sampler."""
        if callable(sampling):
            return dataclasses.replace(self, sampler=sampling, within_model=np.False_)
        if sampling not in SAMPLINGS:
            raise unknown("sampling", sampling, SAMPLINGS)
        return dataclasses.replace(
            self,
            within_model=self.within_model & np.array(sampling not in UNBOUNDED),
            at_vertices=np.array(sampling in ("vertex", "held")),
            law="bounded" if sampling in ("uniform", "vertex") else sampling,
        )

    @property
    def is_plain(self) -> bool:
        """Whether every step draws everything anew, as the model has it."""
        parts: tuple = self.noise_scale, self.steady, self.course.ramps, self.sampler
        parts += self.models.tolerances, self.models.redrawn, self.models.span, self.signals
        parts += self.course.offsets, self.models.drawn_shifts
        return self.law == "bounded" and all(part is None for part in parts)

    def _noise(self, draws: Draws) -> Float[Array, " noises"]:
        return jnp.concatenate(
            [draws["disturbance"], draws["noise"], draws["shared"][: self.models.shared_noises]]
        )

    def _with_noise(self, draws: Draws, noise: Float[Array, " noises"]) -> Draws:
        parts = jnp.split(noise, np.cumsum([len(draws[name]) for name in _NOISES[:2]]))
        parts[2] = jnp.concatenate([parts[2], draws["shared"][self.models.shared_noises :]])
        return draws | dict(zip(_NOISES, parts))

    def _own_noise(self, key: PRNGKeyArray, step: Array, last: Array) -> Float[Array, " noises"]:
        """Noise of which three standard deviations are the bound, or the user's."""
        if self.sampler is not None:
            try:
                noise = jnp.asarray(self.sampler(key, step, last), last.dtype)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"sampler must take (key, step, last), where last has {len(last)} entries, in "
                    f"jax.numpy. It failed with: {str(error).splitlines()[0]}"
                ) from error
            if noise.shape != last.shape:
                raise InputError(f"sampler returns the shape {noise.shape}. Return {last.shape}.")
            return noise
        count = 1 + _STUDENT_DEGREES if self.law == "student" else 1
        first, *others = jax.random.normal(key, (count, len(last)), jnp.float32).astype(last.dtype)
        if others:
            first *= jnp.sqrt((_STUDENT_DEGREES - 2) / sum(other**2 for other in others))
        return first / 3

    def drawn(
        self, plain: Draws, before: Draws | None, key: PRNGKeyArray, step: Array, injection: Array
    ) -> Draws:
        """A step's draws, from `plain` ones within the bounds and those of the step `before`."""
        if before is not None and "tolerances" in plain:
            plain = plain | {"tolerances": before["tolerances"]}
        if self.law == "held" and before is not None and self.sampler is None:
            return before
        if self.sampler is not None or self.law in UNBOUNDED:
            last = 0 * self._noise(plain) if before is None else self._noise(before)
            # Counting down keeps these keys apart from those of the plain draws.
            plain = self._with_noise(plain, self._own_noise(fold_in(key, NEVER - step), step, last))
        if self.steady is None or before is None:
            return plain
        kept = {
            name: before[name]
            for name in ("actuator_gain", "sensor_gain", "shared")
            if name in plain
        }
        steady = self._with_noise(plain | kept, self._noise(plain))
        return {
            name: jnp.where(self.steady[injection], steady[name], plain[name]) for name in plain
        }

    def scaled(self, draws: Draws) -> Draws:
        """The draws as they act on the plant."""
        if self.noise_scale is None:
            return draws
        return self._with_noise(draws, self._noise(draws) * self.noise_scale)
