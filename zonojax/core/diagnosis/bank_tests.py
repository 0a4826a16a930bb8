"""The one kind of test that a bank runs: a test of all modes together."""

import abc
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence, Test
from zonojax.core.gains.forecast import CONTEXT_AXES
from zonojax.core.systems.instant import Instant


class BankEvidence(NamedTuple):
    """One step of the whole bank, from `now` at `step` to `after`.

    The instants have a leading axis of modes. They carry each mode's own model, also for a fault
    that may not have begun yet. `each` is the observers' `Evidence`, stacked.

    Examples:
        >>> def newest_output(evidence: zj.BankEvidence):
        ...     return evidence.after.output[0]
    """

    problem: Problem
    step: Int[Array, ""]
    alive: Bool[Array, " modes"]
    now: Instant
    after: Instant
    each: Evidence


class AbstractBankTest(Test):
    """A test that rejects modes by comparing them. Subclass it, and give it as a `Method`'s test.

    Its verdicts count as statistical: a study's errors under it are `mistaken`, not `wrong`. A
    margin above 1 rejects a mode.

    Examples:
        >>> class KeepAll(zj.AbstractBankTest):
        ...     def init(self, problem, first):
        ...         return jnp.zeros(len(problem.names))
        ...     def __call__(self, evidence, memory):
        ...         return memory, memory  # Each mode's margin, and the next memory.
        >>> zj.Method(test=KeepAll()).is_certain
        False
    """

    # Set this only if the true mode can never be rejected while the model's bounds hold.
    is_certain: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, evidence: BankEvidence, memory: PyTree
    ) -> tuple[Float[Array, " modes"], PyTree]:
        """Each mode's margin, which rejects it above 1, and the next memory."""

    def init(self, problem: Problem, first: Instant) -> PyTree:
        """The memory at step 0."""
        return None

    def begin(self, first: BankEvidence) -> PyTree:
        """`init`, for a test that needs the observers' first sets too."""
        return self.init(first.problem, first.now)

    def for_each_mode(self) -> AbstractTest | None:
        """A test of each mode by itself, to run beside this one."""
        return None


class ByMode(NamedTuple):
    """Marks the part of a test's memory that has a leading axis of modes."""

    memory: PyTree


def is_by_mode(node: object) -> bool:
    """For the `is_leaf` of JAX's functions on pytrees."""
    return isinstance(node, ByMode)


def by_mode(memory: PyTree) -> PyTree:
    """That part of the memory, or None."""
    nodes = jax.tree.leaves(memory, is_leaf=is_by_mode)
    return next((node.memory for node in nodes if is_by_mode(node)), None)


class EachMode(AbstractBankTest):
    """A test of one mode, run on each."""

    test: AbstractTest
    precise: bool = eqx.field(static=True)

    def begin(self, first: BankEvidence) -> ByMode:
        problem = first.problem
        init = jax.vmap(self.test.init, (None, 0, 0, None))
        return ByMode(init(problem.initial_set, first.each.estimate, first.each.now, problem.steps))

    def __call__(
        self, evidence: BankEvidence, memory: ByMode
    ) -> tuple[Float[Array, " modes"], ByMode]:
        def of_mode(own: Evidence, memory: PyTree) -> tuple[Float[Array, ""], PyTree]:
            # `vmap` has made two objects of the residual, which a test knows to be one by identity.
            factors = own.factors and (own.update.residual, own.factors[1])
            return self.test(own._replace(factors=factors), memory, self.precise)

        axes = Evidence(0, 0, 0, 0, CONTEXT_AXES, 0)  # type: ignore[arg-type]
        margins, moved = jax.vmap(of_mode, (axes, 0))(evidence.each, memory.memory)
        return margins, ByMode(moved)

    def recorded(self, memory: ByMode, step: Int[Array, ""]) -> ByMode:
        if not jax.tree.leaves(memory):
            return memory
        return ByMode(jax.vmap(self.test.recorded, (0, None))(memory.memory, step))


class AnyOf(AbstractBankTest):
    """Rejects a mode if any of its tests does."""

    tests: tuple[AbstractBankTest, ...]

    def begin(self, first: BankEvidence) -> tuple:
        return tuple(test.begin(first) for test in self.tests)

    def __call__(
        self, evidence: BankEvidence, memory: tuple
    ) -> tuple[Float[Array, " modes"], tuple]:
        margins, moved = zip(*(test(evidence, own) for test, own in zip(self.tests, memory)))
        return functools.reduce(jnp.maximum, margins), moved

    def recorded(self, memory: tuple, step: Int[Array, ""]) -> tuple:
        return tuple(test.recorded(own, step) for test, own in zip(self.tests, memory))


def for_bank(
    test: AbstractTest | AbstractBankTest, problem: Problem, precise: bool
) -> AbstractBankTest:
    """A method's test as one of all modes."""
    if isinstance(test, AbstractTest):
        return EachMode(test if precise else test.for_verdicts(problem), precise)
    beside = test.for_each_mode()
    return test if beside is None else AnyOf((for_bank(beside, problem, precise), test))
