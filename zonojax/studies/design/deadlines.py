"""The exact window test for descent, which pays for a gradient only at a few steps and modes."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zonojax.core.diagnosis.bank import Bank
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence
from zonojax.core.diagnosis.traces import Trace, simulated
from zonojax.core.diagnosis.window import LastInstants, Window, WindowTest
from zonojax.core.diagnosis.window_margins import exact_margin, proved_margin
from zonojax.core.gains.base import KalmanGain
from zonojax.core.observers.predictor import Predictor
from zonojax.core.systems.instant import Instant
from zonojax.maths.kernels import windows
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.design.tunable import has_exact_window
from zonojax.studies.trials.trial import Trial

_MOST_EXACT_STEPS = 4
# A test of the whole history needs its observer only for the sizes of the states.
_GENERATORS_PER_STATE = 8


def even_steps(steps: int, most: int) -> Int[np.ndarray, " count"]:
    """Up to so many steps, counted from 0, that are evenly spread and end with the last."""
    count = min(steps, most)
    return np.arange(1, count + 1) * steps // count - 1


class ExactAtDeadlines(AbstractTest):
    """The window's verdict at every step, and its exact margin at the `deadlines`.

    The margin of a whole history never falls, so the last one says whether a mode was excluded.
    """

    test: WindowTest
    deadlines: tuple[int, ...] = eqx.field(static=True)
    # Without a gradient, a quicker solver gives the margin to 0.1%.
    has_gradient: bool = eqx.field(default=True, static=True)

    def init(self, initial_set: Zonotope, estimate: Zonotope, first: Instant, steps: int) -> Window:
        return self.test.init(initial_set, estimate, first, steps)

    def recorded(self, memory: Window, step: Int[Array, ""]) -> LastInstants:
        return self.test.recorded(memory, step)

    def __call__(
        self, evidence: Evidence, memory: Window, precise: bool
    ) -> tuple[Float[Array, ""], Window]:
        step = evidence.context.step
        verdict, checked = self.test(evidence, lax.stop_gradient(memory), False)
        window = WindowTest.slide(memory, evidence)
        window = window._replace(witness=checked.witness, explained=checked.explained)

        def exact() -> Float[Array, ""]:
            ring, needed = window.in_order(step + 1), evidence.context.needed
            if self.has_gradient:
                return exact_margin(ring, needed)
            no_witness = jnp.zeros_like(window.witness.contents), 0 * ring.known
            multipliers = windows.window(needed, *ring, *no_witness, verdict_only=False)[0]
            margin = proved_margin(ring, multipliers, needed)
            return jnp.where(jnp.isnan(verdict), verdict, margin)

        return lax.cond(jnp.any(step == jnp.array(self.deadlines)), exact, lambda: verdict), window


class Savings(NamedTuple):
    """What a descent on an exact window may leave out, if its loss is an aim's."""

    # The steps at which the margins are exact, or None for all.
    deadlines: tuple[int, ...] | None = None
    # The size of the sets, where fewer generators than the problem's will do.
    generators: int | None = None
    # Whether to take `trace_of_hardest_rivals`.
    hardest_only: bool = False

    @classmethod
    def of(cls, problem: Problem, method: Any, has_haste: bool) -> "Savings":
        """The savings for this method."""
        if not has_exact_window(method):
            return cls()
        states, _, outputs = problem.models.sizes
        is_whole = method.test.instants(problem.steps, outputs) > problem.steps
        count = 1 if is_whole and not has_haste else _MOST_EXACT_STEPS
        deadlines = tuple(even_steps(problem.steps, count).tolist())
        observer = method.observer
        is_plain = type(observer) is Predictor and type(observer.gain) is KalmanGain
        # A safety filter, and any rule with feedback, rest on the sets themselves.
        ignores_sets = problem.loop is None and method.input_rule.is_open_loop(problem)
        if not (is_whole and is_plain and ignores_sets):
            return cls(deadlines)
        generators = observer.max_generators or problem.max_generators
        few = len(deadlines) + (problem.covers is not None)
        generators = min(generators, _GENERATORS_PER_STATE * states)
        return cls(deadlines, generators, 2 * few < len(problem.names))

    def applied(self, method: Any) -> Method:
        """The cheaper method."""
        if self.deadlines is not None:
            method = dataclasses.replace(method, test=ExactAtDeadlines(method.test, self.deadlines))
        if self.generators is not None:
            observer = dataclasses.replace(method.observer, max_generators=self.generators)
            method = dataclasses.replace(method, observer=observer)
        return method


def trace_of_hardest_rivals(trial: Trial, rivals: Bool[Array, " modes"]) -> Trace:
    """A trial's trace, with gradients in the inputs and in the margins that an aim rests on.

    At each deadline that is the least of the rivals' margins. So the whole bank runs without
    gradients, and then a bank of those few modes with them. The method must treat all modes alike,
    and its inputs must ignore the sets.
    """
    test, problem = trial.method.test, trial.scenario.problem
    assert isinstance(test, ExactAtDeadlines)
    quick = dataclasses.replace(trial.method, test=dataclasses.replace(test, has_gradient=False))
    arrays, rest = eqx.partition(dataclasses.replace(trial, method=quick), eqx.is_inexact_array)
    trace = eqx.combine(lax.stop_gradient(arrays), rest).trace()
    at_deadlines = trace.margins[np.array(test.deadlines)]
    modes = jnp.where(rivals & ~jnp.isnan(at_deadlines), at_deadlines, jnp.inf).argmin(axis=1)
    if problem.covers is not None:  # The healthy mode's alarm ends the covers.
        modes = jnp.append(0, modes)
    few = dataclasses.replace(
        problem,
        models=take(problem.models, modes),
        covers=take(problem.covers, modes),
        names=tuple(map(str, range(len(modes)))),
    )
    own = simulated(Bank(few, trial.method, trial.options), trial.simulator)
    return trace._replace(margins=trace.margins.at[:, modes].set(own.margins), inputs=own.inputs)
