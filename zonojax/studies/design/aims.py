"""What tuning aims at: each aim gives a trial credit for succeeding, and more for doing so soon."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.errors import unknown
from zonojax.studies.design.deadlines import even_steps
from zonojax.studies.design.objectives import smooth_success
from zonojax.studies.design.rollout import Rollout, margins_from_onset
from zonojax.studies.trials.results import Results

_MOST_DEADLINES = 10


class Aim(NamedTuple):
    """A success earns 1 at the first step, falling evenly by `haste` to the last."""

    haste: float
    stops_at_alarm: bool = False
    # What a unit of input energy takes off that credit, counted from the `operating_input`.
    cost_weight: float = 0
    operating_input: tuple[float, ...] = (0.0,)

    def credits(self, steps: int) -> Float[np.ndarray, " steps"]:
        """The credit for a success at each step from 1 on."""
        return 1 - self.haste * np.arange(steps) / steps

    def loss(self, rollout: Rollout) -> Float[Array, ""]:
        """Minus the smooth mean credit, at a temperature that falls from 0.1 to 0.02."""
        margins = margins_from_onset(rollout)
        steps = margins.shape[-2]
        deadlines = even_steps(steps, _MOST_DEADLINES if self.haste else 1)
        weights = -np.diff(self.credits(steps)[deadlines], append=0)
        success = smooth_success(margins, rollout.rivals, 0.1 * 0.2**rollout.progress, deadlines)
        credit = (success * weights.astype(success.dtype)).sum(axis=-1).mean()
        return self.cost_weight * self._energy(rollout) - credit if self.cost_weight else -credit

    def _energy(self, rollout: Rollout) -> Float[Array, ""]:
        """The mean input energy up to the verdict."""
        inputs, last = rollout.trace.inputs, rollout.trace.outcome.step
        squares = ((inputs - np.array(self.operating_input, inputs.dtype)) ** 2).sum(axis=-1)
        undecided = jnp.arange(squares.shape[-1]) < last[..., None]
        return jnp.where(undecided, squares, 0).sum(axis=-1).mean()

    def scores(self, results: Results) -> Float[np.ndarray, " methods"]:
        """Each method's mean credit in a study."""
        earned = results.by_step[..., 1:].sum(axis=1) @ self.credits(results.outline.steps)
        if self.cost_weight:
            earned = earned - self.cost_weight * results.sums["energy"].sum(axis=(1, 2))
        return earned / results.counts["trials"][0].sum()


AIMS = {"rate": Aim(0), "early": Aim(0.7), "detection": Aim(0.2, stops_at_alarm=True)}


def aim_named(name: str) -> Aim:
    """The aim of this name."""
    if name not in AIMS:
        raise unknown("aim", name, AIMS)
    return AIMS[name]
