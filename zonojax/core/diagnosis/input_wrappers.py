"""Input rules around an input rule: the controller, the safety filter, and feedthrough's delay."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from zonojax.core.control.loop import ControlStep, Loop
from zonojax.core.control.safety_filter import safe_inputs
from zonojax.core.diagnosis.inputs import NO_ALARM, AbstractInputRule, Choice, Delayed, Situation
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.reading import Sample
from zonojax.maths.numerics.pytrees import select


class InputWrapper(AbstractInputRule):
    """An input rule around another, its `rule`. Subclass it, and call `super().__call__`.

    In a closed loop a wrapper gets and returns the whole input, with the controller's part. What
    it returns is saturated, and filtered to keep the limits.

    Examples:
        >>> class Halved(zj.InputWrapper):
        ...     def __call__(self, situation):
        ...         choice = super().__call__(situation)
        ...         return choice._replace(input=choice.input / 2)
        >>> method = zj.Method(input_rule=Halved(zj.AAFDInput()))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    rule: AbstractInputRule

    def __call__(self, situation: Situation) -> Choice:
        choice = self.rule(situation)
        control = situation.control
        if control is None or self.rule.filters_itself:
            return choice
        if isinstance(self.rule, InputWrapper):
            return choice._replace(input=control.loop.saturated(choice.input))
        return choice._replace(input=control.with_probe(choice.input))

    def init(self, problem: Problem) -> PyTree:
        return self.rule.init(problem)

    def after_sample(self, memory: PyTree, before: Sample | None, latest: Sample) -> PyTree:
        return self.rule.after_sample(memory, before, latest)


class FeedbackMemory(NamedTuple):
    """The controller's state and latest error, and what its last input had added to it."""

    controller: PyTree
    error: Float[Array, " outputs"]
    probe: Float[Array, " inputs"]
    inner: PyTree


class Feedback(InputWrapper):
    """The controller, with the rule's input added as a probe while the bank is active."""

    loop: Loop
    # Whether the controller sees a missing output's last reading, or else no error.
    holds: bool = eqx.field(default=False, static=True)

    def init(self, problem: Problem) -> FeedbackMemory:
        law = self.loop.law
        error = jnp.zeros_like(law.reference(0))
        probe = jnp.zeros_like(law.operating_input)
        return FeedbackMemory(law.first_state, error, probe, self.rule.init(problem))

    def __call__(self, situation: Situation) -> Choice:
        memory = situation.memory
        control = ControlStep.of(self.loop, memory.controller, memory.error, situation.step)
        choice = super().__call__(situation._replace(memory=memory.inner, control=control))
        input = jnp.where(situation.active, choice.input, control.alone)
        return Choice(input, memory._replace(inner=choice.memory), choice.advice)

    def _error(self, sample: Sample, last: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
        """The reference less the output, given the `last` step's error."""
        reference = self.loop.law.reference
        error = reference(sample.step) - sample.reading.output
        if (measured := sample.reading.measured) is None:
            return error
        held = last + (reference(sample.step) - reference(jnp.maximum(sample.step - 1, 0)))
        return jnp.where(measured, error, held if self.holds else 0)

    def after_sample(
        self, memory: FeedbackMemory, before: Sample | None, latest: Sample
    ) -> FeedbackMemory:
        controller = memory.controller
        probe = memory.probe
        error = self._error(latest, memory.error)
        if before is not None:
            alone = ControlStep.of(self.loop, controller, memory.error, before.step).alone
            probe = before.input - alone
            seen = error if before is latest else memory.error
            controller = self.loop.law.next_state(controller, seen, before.input)
        inner = self.rule.after_sample(memory.inner, before, latest)
        return FeedbackMemory(controller, error, probe, inner)


class SafetyFilter(InputWrapper):
    """Inside `Feedback`, it draws the rule's input towards the controller's until it is safe."""

    filters_itself: ClassVar[bool] = True

    def __call__(self, situation: Situation) -> Choice:
        control = situation.control
        assert control is not None and control.loop.certificates is not None
        proofs = control.loop.certificates
        may_begin = situation.alarm_step == NO_ALARM
        tubes = select(may_begin, proofs.of_covers or proofs.of_models, proofs.of_models)
        # With no mode left, or one whose numbers have broken down, nothing can be shown to be safe.
        trusted = situation.alive.any() & ~jnp.any(situation.broken)
        sets = situation.estimates, situation.instants, jnp.asarray(situation.kept)
        safe = functools.partial(
            safe_inputs, control, situation.step, *sets, tubes, situation.alive, trusted
        )
        choice = super().__call__(situation._replace(control=control._replace(safe=safe)))
        if self.rule.filters_itself:
            return choice
        return choice._replace(input=safe(choice.input[None])[0])


class Delay(InputWrapper):
    """With feedthrough, y(k) depends on u(k). So the rule chooses u(k + 1) when y(k) is seen."""

    def init(self, problem: Problem) -> Delayed:
        return Delayed(jnp.zeros(problem.models.sizes[1]), self.rule.init(problem))

    def __call__(self, situation: Situation) -> Choice:
        chosen_before, inner = situation.memory
        choice = self.rule(situation._replace(step=situation.step + 1, memory=inner))
        return Choice(chosen_before, Delayed(choice.input, choice.memory), choice.advice)

    def after_sample(self, memory: Delayed, before: Sample | None, latest: Sample) -> Delayed:
        """The latest input has acted already, so the rule is told of it a step early."""
        return Delayed(latest.input, self.rule.after_sample(memory.inner, latest, latest))


def wrapped(rule: AbstractInputRule, problem: Problem, filters: bool) -> AbstractInputRule:
    """The rule inside all that this problem needs, from the innermost out."""
    if (loop := problem.loop) is not None:
        if filters and loop.certificates is not None:
            rule = SafetyFilter(rule)
        rule = Feedback(rule, loop, problem.models.has_gaps)
    return rule if problem.models.D is None else Delay(rule)


def feedback_memory(memory: PyTree) -> FeedbackMemory | None:
    """The controller's part of a wrapped rule's memory, if there is a controller."""
    memory = memory.inner if isinstance(memory, Delayed) else memory
    return memory if isinstance(memory, FeedbackMemory) else None


def own_memory(memory: PyTree) -> PyTree:
    """The part of a wrapped rule's memory that is the rule's own."""
    return own_memory(memory.inner) if isinstance(memory, Delayed | FeedbackMemory) else memory
