"""Batches of simulated trials for tuning."""

import dataclasses
import uuid
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from zonojax.core.diagnosis.bank import Method, Options
from zonojax.maths.numerics.pytrees import all_finite, select
from zonojax.maths.runtime.identity import has_users_code, tracing
from zonojax.studies.design.deadlines import trace_of_hardest_rivals
from zonojax.studies.design.family import Family
from zonojax.studies.trials.cell_table import Table
from zonojax.studies.trials.study import UNWATCHED, Scenario, Study
from zonojax.studies.trials.trial import Status, Trace, Trial, seed_words, trial_key

# Tuning folds cell numbers from here on into its keys. No study has so many cells, so no trial of
# a study is ever tuned on.
_FIRST_TUNING_STREAM = 2**30
# Rounding bounds depend on the data. Without them trials share their sets, cells too.
_OPTIONS = Options(neglects_rounding=True)


class Rollout(NamedTuple):
    """A batch of simulated trials, for a loss to judge.

    Attributes:
        trace: the trials' `Trace`, with leading axes of cells, draws and injected modes. So its
            `margins` have the axes (cells, draws, injected, steps, modes). Every mode's margin is
            worked out at every step.
        rivals: the modes that each trial must exclude to succeed.
        progress: from 0 at the first iteration to 1 at the last.

    Examples:
        >>> def loss(rollout: zj.Rollout):
        ...     return -zj.smooth_isolation_rate(rollout.trace.margins, rollout.rivals)
    """

    trace: Trace
    rivals: Bool[Array, "cells draws injected modes"]
    progress: Float[Array, ""]


Loss = Callable[[Rollout], Float[Array, ""]]


def margins_from_onset(rollout: Rollout) -> Float[Array, "cells draws injected steps modes"]:
    """The margins, with 0 before the fault: nothing can be excluded there."""
    margins, onset = rollout.trace.margins, rollout.trace.outcome.onset
    begun = jnp.arange(1, margins.shape[-2] + 1) >= onset[..., None]
    return jnp.where(begun[..., None], margins, 0)


def success_rate(rollout: Rollout) -> Float[Array, ""]:
    """The share of the trials with rivals in which all those, and no others, were excluded."""
    excluded = (margins_from_onset(rollout) > 1).any(axis=-2)
    erred = jnp.isin(rollout.trace.outcome.status, np.array([Status.WRONG, Status.MISTAKEN]))
    counts = rollout.rivals.any(axis=-1)
    succeeded = (excluded | ~rollout.rivals).all(axis=-1) & counts & ~erred
    return succeeded.sum() / jnp.maximum(counts.sum(), 1)


def tuned_scenarios(study: Study) -> list[Scenario]:
    """The study's cells. A batch is one program, so all look ahead in it, or none does."""
    if all(one.problem.lookahead is not None for one in study.scenarios):
        return study.scenarios
    return [
        one._replace(problem=dataclasses.replace(one.problem, lookahead=None))
        for one in study.scenarios
    ]


@jax.custom_vjp
def _dropped_unless_finite(arrays: PyTree) -> PyTree:
    return arrays


def _finite_or_zero(_: None, gradient: PyTree) -> tuple[PyTree]:
    return (select(all_finite(gradient), gradient, jax.tree.map(jnp.zeros_like, gradient)),)


_dropped_unless_finite.defvjp(lambda arrays: (arrays, None), _finite_or_zero)


def _with_finite_gradient(trial: Trial, in_scenario_too: bool) -> Trial:
    """The trial, which adds nothing to the batch's gradient if its own is not finite.

    Under equations, the sets of a mode that was excluded long ago may well diverge.
    """
    parts = trial.method, trial.scenario if in_scenario_too else None
    arrays, rest = eqx.partition(parts, eqx.is_inexact_array)
    if not jax.tree.leaves(arrays):
        return trial
    # Arrays that depend on the trial get its own gradient from `vmap`, and not the batch's sum.
    always = (trial.injection >= 0) | (jax.random.key_data(trial.key)[0] > 0)
    arrays = jax.tree.map(lambda leaf: jnp.where(always, leaf, 0), arrays)
    method, scenario = eqx.combine(_dropped_unless_finite(arrays), rest)
    return dataclasses.replace(trial, method=method, scenario=scenario or trial.scenario)


class Sampler(eqx.Module):
    """Simulates batches of trials that no run of the study will see."""

    scenarios: Table[Scenario]
    seed: UInt32[Array | np.ndarray, " 2"]
    cell_count: Int[Array, ""]
    injections: int = eqx.field(static=True)
    # Whether the scenarios have a gradient.
    is_traced: bool = eqx.field(default=False, static=True)
    # Unique, so that no compiled code is used again after a user's part or loss has been edited.
    token: str = eqx.field(default_factory=lambda: uuid.uuid4().hex, static=True)

    @classmethod
    def of(cls, study: Study, precision: str) -> "Sampler":
        """The sampler of this study."""
        return cls(
            Table.of(tuned_scenarios(study), precision),
            seed_words(study.seed),
            jnp.int32(len(study.cells)),
            len(study.injected),
        )

    def of_family(self, family: Family, parameters: PyTree) -> "Sampler":
        """The same for the study of traced parameters."""
        first = self.scenarios[0]
        with tracing(self.token):
            scenarios = family.scenarios(parameters, first)
        table = Table.of(scenarios, first.problem.initial_set.center.dtype.name)
        return dataclasses.replace(self, scenarios=jax.tree.map(jnp.asarray, table), is_traced=True)

    def __call__(
        self,
        method: Method,
        batch: Array | int,
        cells: int,
        draws: int,
        progress: Array | float = 1.0,
        hardest_only: bool = False,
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
                trial = Trial(scenario, method, injection, key, _OPTIONS, False)
                if scenario.problem.models.maps is not None:
                    trial = _with_finite_gradient(trial, self.is_traced)
                trace = trace_of_hardest_rivals(trial, rivals) if hardest_only else trial.trace()
                return trace, rivals

            over_both = jax.vmap(jax.vmap(run, (None, 0)), (0, None))
            return over_both(jax.random.split(rest, draws), jnp.arange(len(scenario.injected)))

        with tracing(self.token if has_users_code([method, self.scenarios]) else ""):
            return Rollout(*jax.vmap(in_cell)(keys), jnp.asarray(progress))
