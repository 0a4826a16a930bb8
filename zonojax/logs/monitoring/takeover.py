"""A bank that follows each fault mode twice: from the start, and as taking over at any time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from zonojax.core.diagnosis.bank import NO_ALARM, Bank, BankState, Method, Options
from zonojax.core.diagnosis.input_wrappers import InputWrapper
from zonojax.core.diagnosis.inputs import Choice, Situation
from zonojax.core.diagnosis.problem import Problem
from zonojax.logs.monitoring.bank_runner import Stream
from zonojax.logs.monitoring.verdict import Verdict
from zonojax.maths.numerics.pytrees import take


class _AmongCounted(InputWrapper):
    """Shows the rule only the observers that the next input should drive apart."""

    def __call__(self, situation: Situation) -> Choice:
        observers = np.arange(len(situation.alive))
        takes_over = observers > len(observers) // 2
        has_alarm = situation.alarm_step != NO_ALARM
        counted = takes_over == has_alarm
        left = (situation.alive | situation.broken) & counted
        # Once the first mode alone explains the past, a fault can still begin.
        searches = ~has_alarm & (left.sum() == 1)
        counted = jnp.where(searches, takes_over | (observers == 0), counted)
        return self.rule(situation._replace(alive=situation.alive & counted))


class Takeovers:
    """The observers of a problem's modes, then one more for each fault mode."""

    def __init__(self, problem: Problem) -> None:
        self._problem, count = problem, len(problem.names)
        self.names = problem.names
        self._modes = np.r_[:count, 1:count]
        self._takes_over = np.arange(2 * count - 1) >= count

    def bank(self, method: Method) -> Bank:
        """The bank. Only the further observers follow the covers."""
        problem, covers = self._problem, None
        if problem.covers is not None:
            covers = jax.tree.map(
                lambda own, cover: np.concatenate([own, cover[1:]]), problem.models, problem.covers
            )
        names = tuple(problem.names[mode] for mode in self._modes)
        models = take(problem.models, self._modes)
        loop = problem.loop and problem.loop.for_observers(self._modes.tolist(), self._takes_over)
        doubled = dataclasses.replace(problem, models=models, covers=covers, names=names, loop=loop)
        doubled = dataclasses.replace(doubled, observed_modes=tuple(self._modes.tolist()))
        method = dataclasses.replace(method, input_rule=_AmongCounted(method.input_rule))
        # The first mode's bounds are shown after its exclusion too.
        return Bank(doubled, method, Options(exact_margins=False, kept_modes=(0,)))

    def counted(self, state: BankState) -> Bool[np.ndarray, " observers"]:
        """The observers that speak for their modes: the further ones once there is an alarm."""
        return self._takes_over == (alarm_row(state) is not None)

    def verdict(self, stream: Stream, margin: float = 0, input: Any = None) -> Verdict:
        """The verdict in the stream's present state."""
        state = stream.state
        assert state is not None
        names, alive = np.array(self._problem.names, object)[self._modes], np.asarray(state.alive)
        kept = alive & self.counted(state)
        consistent, unsure = tuple(names[kept]), tuple(names[kept & stream.unsure])
        verdict = Verdict(int(state.step) + 1, alarm_row(state), consistent, unsure, margin, input)
        later = names[alive & self._takes_over]
        verdict.unseen = tuple(name for name in later if name not in consistent)
        return verdict


def alarm_row(state: Any) -> int | None:
    """The first sample that the first mode cannot explain."""
    step = int(state.alarm_step)
    return None if step == NO_ALARM else step
