"""Runs a descent's one compiled program, to take steps and to measure."""

import dataclasses
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from zonojax.maths.numerics.precision import float64_enabled, in_precision
from zonojax.maths.numerics.pytrees import stack
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.devices import usable_cores
from zonojax.maths.runtime.identity import forget_conversions
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import Descent, Seen, State

# The numbers of the batches that no descent steps on. Surveys take the first negative ones.
FOR_STARTS, FOR_PROGRESS, FOR_CHOOSING = -(2**30), 2**30, 2**30 + 2**20

_step = compiler.jit_with(compiler.FOR_ONE_STREAM)(Descent.step)


class Stepper:
    """A descent on its device, in its precision whatever the thread's.

    To measure, it takes a step and drops it: a second program would take longer to compile.
    """

    def __init__(self, descent: Descent, precision: str, compiled: Future | None = None) -> None:
        self.precision, self._compiled = precision, compiled
        with self._in_precision():
            arrays, rest = eqx.partition(in_precision(descent, precision), eqx.is_array)
            self.descent = eqx.combine(jax.device_put(arrays), rest)

    def _in_precision(self) -> AbstractContextManager:
        return float64_enabled(self.precision == "float64")

    def replace(self, **arrays: object) -> "Stepper":
        """The same program with other arrays, such as its `units`."""
        return Stepper(dataclasses.replace(self.descent, **arrays), self.precision, self._compiled)

    @property
    def batch_size(self) -> int:
        """The trials in a batch."""
        cells, draws = self.descent.shape
        return cells * draws * self.descent.sampler.injections

    def compile_meanwhile(self, like: Tunable, pool: ThreadPoolExecutor) -> None:
        """Steps wait for this, as threads would each compile for themselves."""
        self._compiled = pool.submit(self._stepped, self.state(like), FOR_STARTS)

    def compile_users_code(self, like: Tunable) -> None:
        """Compile now. The user's arrays may be used in another precision, before and after."""
        forget_conversions()
        try:
            self._stepped(self.state(like), FOR_STARTS)
        finally:
            forget_conversions()

    def state(self, tunable: Tunable) -> State:
        """The state before the first step."""
        with self._in_precision():
            tunable = in_precision(tunable, self.precision)
            scaled = jax.device_put(in_precision(self.descent.scaled(tunable), self.precision))
            return State(scaled, self.descent.optimizer.init(scaled.for_optimizer()))

    def tunable(self, scaled: Tunable) -> Tunable:
        """The method and the parameters, on the host in float64."""
        with self._in_precision():
            return in_precision(self.descent.tunable(scaled), "float64")

    def step(self, state: State, batch: int) -> tuple[State, Seen]:
        """The state after a step on this batch, and what it saw, on the host."""
        if self._compiled is not None:
            self._compiled.result()
        return self._stepped(state, batch)

    def _stepped(self, state: State, batch: int) -> tuple[State, Seen]:
        with self._in_precision():
            state, seen = _step(self.descent, state, np.int32(batch))
            return state, jax.device_get(seen)

    def measure(self, state: State, batches: Iterable[int]) -> Seen:
        """What is seen of each batch, stacked."""
        seen = [self.step(state, batch)[1] for batch in batches]
        return stack(seen)

    def losses(
        self, tunables: Sequence[Tunable], batches: Sequence[int]
    ) -> Float[np.ndarray, "tunables batches"]:
        """Each one's loss on each batch."""
        with ThreadPoolExecutor(usable_cores()) as pool:
            seen = pool.map(lambda one: self.measure(self.state(one), batches), tunables)
            return np.array([own.loss for own in seen])
