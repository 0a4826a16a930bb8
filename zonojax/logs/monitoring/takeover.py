"""A bank that follows each fault mode twice: from the start, and as taking over at any time."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, Method, Options
from zonojax.core.diagnosis.input_wrappers import InputWrapper
from zonojax.core.diagnosis.inputs import Choice, Situation
from zonojax.core.diagnosis.problem import Problem
from zonojax.logs.monitoring.bank_runner import RunningBank
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.maths.numerics.pytrees import take


def _takes_over(observers: int) -> Bool[np.ndarray, " observers"]:
    return np.arange(observers) > observers // 2


class _AmongCounted(InputWrapper):
    """Shows the rule only the observers that the next input should drive apart."""

    @property
    def reads_excluded_modes(self) -> bool:  # type: ignore[override]
        return self.rule.reads_excluded_modes

    @property
    def filters_itself(self) -> bool:  # type: ignore[override]
        return self.rule.filters_itself

    def __call__(self, situation: Situation) -> Choice:
        observers = np.arange(len(situation.alive))
        takes_over = _takes_over(len(observers))
        has_alarm = situation.alarm_step != NO_ALARM
        counted = takes_over == has_alarm
        left = (situation.alive | situation.broken) & counted
        # Once the first mode alone explains the past, a fault can still begin.
        searches = ~has_alarm & (left.sum() == 1)
        counted = jnp.where(searches, takes_over | (observers == 0), counted)
        alive = situation.alive & counted
        return super().__call__(situation._replace(alive=alive, seeks_onset=searches))


def takeover_bank(problem: Problem, method: Method) -> Bank:
    """The observers of the modes, then one more for each fault mode, which follows its cover."""
    count = len(problem.names)
    modes = np.r_[:count, 1:count]
    covers = problem.covers and jax.tree.map(
        lambda own, cover: np.concatenate([own, cover[1:]]), problem.models, problem.covers
    )
    doubled = dataclasses.replace(
        problem,
        models=take(problem.models, modes),
        covers=covers,
        names=problem.names + problem.names[1:],
        loop=problem.loop and problem.loop.for_observers(modes.tolist(), _takes_over(len(modes))),
        observed_modes=tuple(modes.tolist()),
    )
    method = dataclasses.replace(method, input_rule=_AmongCounted(method.input_rule))
    # The first mode's bounds are shown after its exclusion too.
    return Bank(doubled, method, Options(exact_margins=False, kept_modes=(0,)))


@functools.lru_cache(maxsize=256)
def _standing(names: tuple[str, ...], has_alarm: bool, *flags: bytes) -> tuple[tuple, tuple, tuple]:
    """The consistent, unsure and unseen modes. After an alarm the further observers speak."""
    alive, unsure = (np.frombuffer(one, bool) for one in flags)
    takes_over = _takes_over(len(names))
    kept = alive & (takes_over == has_alarm)
    consistent, doubtful, later = (
        tuple(itertools.compress(names, chosen))
        for chosen in (kept, kept & unsure, alive & takes_over)
    )
    return consistent, doubtful, tuple(name for name in later if name not in consistent)


def takeover_verdict(bank: RunningBank, margin: float) -> Verdict:
    """How the modes stand in a bank of `takeover_bank`'s."""
    alarm = bank.alarm_step
    flags = bank.state.alive.tobytes(), bank.unsure.tobytes()
    consistent, unsure, unseen = _standing(bank.programs.names, alarm is not None, *flags)
    input = np.array(bank.choice.input)
    return Verdict(int(bank.state.step) + 1, alarm, consistent, unsure, margin, input, unseen)
