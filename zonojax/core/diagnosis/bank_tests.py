"""The interface of a test that looks at all modes together, as statistical tests do."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest
from zonojax.core.systems.instant import Instant


class BankEvidence(NamedTuple):
    """One step of the whole bank, from `now` at `step` to `after`.

    The instants have a leading axis of modes. They carry each mode's own model, also for a fault
    that may not have begun yet.
    """

    problem: Problem
    step: Int[Array, ""]
    alive: Bool[Array, " modes"]
    now: Instant
    after: Instant


class AbstractBankTest(eqx.Module):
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

    def for_each_mode(self) -> AbstractTest | None:
        """A test of each mode by itself, to run beside this one."""
        return None
