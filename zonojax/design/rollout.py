"""Batches of simulated trials for tuning, and the default loss on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from zonojax.design.objectives import smooth_isolation_rate
from zonojax.diagnosis.bank import Method
from zonojax.kernels.batching import pooling
from zonojax.study.study import UNWATCHED, Scenario, Study
from zonojax.study.table import Table
from zonojax.study.trial import Trace, Trial, seed_words, trial_key

# Tuning folds cell numbers from here on into its keys. No study has so many cells, so no trial of
# a study is ever tuned on.
_FIRST_TUNING_STREAM = 2**30


class Rollout(NamedTuple):
    """A batch of simulated trials, for a loss to judge.

    Attributes:
        trace: the trials, with leading axes of cells, draws and injected modes. Every mode's
            margin is worked out at every step.
        rivals: the modes that each trial must exclude to succeed.
        progress: from 0 at the first iteration to 1 at the last.
    """

    trace: Trace
    rivals: Bool[Array, "cells draws injected modes"]
    progress: Float[Array, ""]


Loss = Callable[[Rollout], Float[Array, ""]]


def isolation_loss(rollout: Rollout) -> Float[Array, ""]:
    """Minus the smooth isolation rate, at a temperature that falls from 0.1 to 0.02."""
    return -smooth_isolation_rate(
        rollout.trace.margins, rollout.rivals, 0.1 * 0.2**rollout.progress
    )


class Sampler(eqx.Module):
    """Simulates batches of trials that no run of the study will see."""

    scenarios: Table[Scenario]
    seed: UInt32[Array, " 2"]
    cell_count: Int[Array, ""]

    @classmethod
    def of(cls, study: Study, precision: str) -> "Sampler":
        """The sampler of this study."""
        return cls(
            Table.of(study.scenarios, precision),
            seed_words(study.seed),
            jnp.int32(len(study.cells)),
        )

    def __call__(
        self, method: Method, batch: Any, cells: int, draws: int, progress: Any = 1.0
    ) -> Rollout:
        """Batch number `batch`: `draws` draws in each of `cells` random cells."""
        keys = jax.vmap(lambda slot: trial_key(self.seed, _FIRST_TUNING_STREAM + slot, batch))(
            jnp.arange(cells)
        )

        def in_cell(key: Array) -> tuple[Trace, Array]:
            pick, rest = jax.random.split(key)
            scenario = self.scenarios[jax.random.randint(pick, (), 0, self.cell_count)]
            modes = jnp.arange(len(scenario.problem.names))

            def run(key: Array, injection: Array) -> tuple[Trace, Array]:
                injected = scenario.injected[injection]
                alarm_suffices = scenario.stops_at_alarm | (injected == UNWATCHED)
                rivals = (modes != injected) & ((modes == 0) | ~alarm_suffices)
                return Trial(scenario, method, injection, key, precise=True).trace(), rivals

            over_injections = jax.vmap(run, (None, 0), axis_name="injection")
            with pooling("injection", "draw"):
                return jax.vmap(over_injections, (0, None), axis_name="draw")(
                    jax.random.split(rest, draws), jnp.arange(len(scenario.injected))
                )

        return Rollout(*jax.vmap(in_cell)(keys), progress)
