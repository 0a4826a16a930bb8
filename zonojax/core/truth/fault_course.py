"""How much of each injected fault is there at each time, and the true step that follows from it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.dynamics import continuous_sample_time, flowing_of
from zonojax.core.systems.mode import Mode, Profile
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.simulation import Draws, realise
from zonojax.core.truth.waveforms import Offsets
from zonojax.core.truth.within_sample import ENDS, RISES, STAYS, Step, in_two_parts, step_table
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import require_values, stack, take
from zonojax.maths.numerics.random import fold_in, random_bits

# More steps than any trial has, and still an int32.
NEVER = 2**30
_LONGEST_RAMP = 10**30


def _leads(given: ArrayLike | None, plant: Plant) -> np.ndarray | None:
    if given is None:
        return None
    if not continuous_sample_time(plant):
        raise InputError("onset_lead needs a plant in continuous time. Remove it.")
    require_values("onset_lead", given)
    leads = shaped(given, "onset_lead", None)
    if not np.all((leads >= 0) & (leads < 1)):
        raise InputError("onset_lead is a share of a sample. Give numbers from 0 to below 1.")
    return leads


def _repeating_last_level(table: Step, levels: int) -> Step:
    last = table.A.shape[-5] - 1
    return jax.tree.map(lambda leaf: leaf.take(np.minimum(np.arange(levels), last), -5), table)


class FaultCourse(eqx.Module):
    """The injected faults' profiles, and when within a sample they change. None is the usual."""

    ramps: Float[Array, " injected"] | None
    # The steps that each fault lasts, and after which it starts again.
    periods: Int[Array, "injected 2"] | None
    leads: Float[Array, " leads"] | None
    # For a linear continuous plant, the steps of the modes that are `tabled`. A cover holds what
    # the plant can do, but not a mix of sampled matrices, nor all of another mode's disturbance.
    steps: Step | None = None
    tabled: Bool[Array, " injected"] | None = None
    # By injected mode and step from the onset, if any of them follows a waveform.
    offsets: Offsets | None = None

    @classmethod
    def of(
        cls,
        plant: Plant,
        modes: Sequence[Mode],
        truths: Model,
        steps: int,
        late: bool,
        lead: ArrayLike | None,
        offsets: Offsets | None = None,
    ) -> "FaultCourse":
        """The course of the `modes` after the first, whose models are the `truths`.

        They may start `late`, and by the `lead` before their onset.
        """
        first, *injected = modes
        profiles = [mode.profile or Profile() for mode in injected]
        ramps: Any = np.array([float(min(one.ramp, _LONGEST_RAMP)) for one in profiles])
        periods: Any = np.array(
            [[min(count or NEVER, NEVER) for count in (one.lasts, one.every)] for one in profiles]
        )
        leads: Any = _leads(lead, plant)
        course = cls(ramps, periods, leads, offsets=offsets)

        def needs_a_table(mode: Mode) -> bool:
            has_own = any(one.A is not None or one.has_own_disturbance for one in (first, mode))
            return plant.sampling is not None and has_own and (late or mode.profile is not None)

        if leads is None and not any(map(needs_a_table, injected)):
            has_profile = any(mode.profile for mode in injected)
            return course if has_profile else cls(None, None, None, offsets=offsets)
        if plant.sampling is None or truths.span is not None:
            return course
        flowing = [flowing_of(plant, mode) for mode in modes]
        if leads is not None and None in flowing:
            raise InputError("onset_lead needs all modes in continuous time, as the plant is.")
        if flowing[0] is None:
            return course
        tables = []
        tabled = []
        for mode, own, ramp in zip(injected, flowing[1:], ramps):
            tabled.append(own is not None and (leads is not None or needs_a_table(mode)))
            levels = int(min(ramp, steps + 1)) + 1 if tabled[-1] else 1
            within = () if leads is None else leads
            sides = flowing[0], own or flowing[0]
            tables.append(step_table(*sides, ramp, levels, within, truths, offsets is not None))
        most = max(len(table.A) for table in tables)
        table = stack([_repeating_last_level(table, most) for table in tables])
        return dataclasses.replace(course, steps=table, tabled=np.array(tabled))  # type: ignore[arg-type]

    @property
    def levels(self) -> int:
        """The number of shares of a fault that `steps` has."""
        return 0 if self.steps is None else self.steps.A.shape[1]

    def with_levels(self, levels: int) -> "FaultCourse":
        """The same, padded to the shape of another cell's."""
        if self.steps is None or levels == self.levels:
            return self
        return dataclasses.replace(self, steps=_repeating_last_level(self.steps, levels))

    def _level(self, injection: Array, since_onset: Int[Array, ""]) -> Int[Array, ""]:
        """The steps for which the fault has been growing, or 0 if it is not there."""
        assert self.ramps is not None and self.periods is not None
        lasts, every = self.periods[injection]
        phase = since_onset % every
        full = jnp.minimum(self.ramps[injection], NEVER).astype(phase.dtype)
        return jnp.where((since_onset >= 0) & (phase < lasts), jnp.minimum(phase + 1, full), 0)

    def model(self, truths: Model, injection: Array, since_onset: Int[Array, ""]) -> Model:
        """The true model at a sample. `truths` are the first mode's and then the injected ones'."""
        if self.ramps is None:
            model = take(truths, jnp.where(since_onset < 0, 0, 1 + injection))
            return self._following_rows(model, injection, since_onset, since_onset >= 0)
        share = self._level(injection, since_onset) / self.ramps[injection]

        def between(one: Array, other: Array) -> Array:
            return jnp.where(share >= 1, other, one + share.astype(one.dtype) * (other - one))

        model = jax.tree.map(between, take(truths, 0), take(truths, 1 + injection))
        return self._following_rows(model, injection, since_onset, share)

    def _following_rows(
        self, model: Model, injection: Array, since_onset: Int[Array, ""], share: Array
    ) -> Model:
        if self.offsets is None:
            return model
        return self.offsets.at(injection, since_onset).added_to(model, share)

    def next_state(
        self,
        truths: Model,
        injection: Array,
        key: PRNGKeyArray,
        times: tuple[Int[Array, ""], Int[Array, ""]],
        draws: Draws,
        x: Float[Array, " n"],
        u: Float[Array, " inputs"],
    ) -> Float[Array, " n"]:
        """The true state one step on. `times` are the present step and the onset."""
        step, onset = times
        now = realise(self.model(truths, injection, step - onset), draws, step)
        if self.leads is None and self.steps is None:
            return now.next_state(x, u)
        level = self._level(injection, step - onset)
        late = now
        kind = lead = jnp.int32(STAYS)
        if self.leads is not None:
            late = realise(self.model(truths, injection, step + 1 - onset), draws, step)
            after = self._level(injection, step + 1 - onset)
            kind = jnp.where(after == level, STAYS, jnp.where(after > level, RISES, ENDS))
            # No step's draws use this key.
            lead = (random_bits(fold_in(key, jnp.int32(NEVER + 1)), 1)[0] % len(self.leads)).astype(
                int
            )
            if self.steps is None:
                return in_two_parts(now, late, self.leads[lead] * (kind != STAYS), x, u)
        assert self.tabled is not None
        own = take(self.steps, (injection, jnp.minimum(level, self.levels - 1), kind, lead))
        if self.offsets is not None:
            draws = draws | {"rate": self.offsets.at(injection, step - onset).rate}
        moved = own.next_state(now, late, draws, x, u)  # type: ignore[union-attr]
        return jnp.where(self.tabled[injection], moved, now.next_state(x, u))
