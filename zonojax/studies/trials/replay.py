"""Single trials of a study, run again with everything kept."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from zonojax.core.control.loop import Loop
from zonojax.core.diagnosis.narrowing import Ranges
from zonojax.core.diagnosis.window import LastInstants
from zonojax.core.diagnosis.window_bounds import state_bounds, window_in
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime import compiler
from zonojax.maths.runtime.identity import tracing
from zonojax.records import Record
from zonojax.size_limits import check_limit, whole_number
from zonojax.studies.trials.blind_trials import sentences
from zonojax.studies.trials.groups import Groups
from zonojax.studies.trials.schedules import Batch
from zonojax.studies.trials.trial import BLINDNESS, Status, Trace, trial_key
from zonojax.studies.trials.unknowns import TrialUnknowns


def _trace(
    batch: Batch, cell: Int[Array, ""], injection: Int[Array, ""], index: Int[Array, ""]
) -> Trace:
    batch = dataclasses.replace(batch, watchful=True)
    with tracing(batch.program):
        return batch.trial(cell, injection, trial_key(batch.seed, cell, index)).trace()


def _traces(
    batch: Batch,
    cells: Int[Array, " count"],
    injections: Int[Array, " count"],
    indices: Int[Array, " count"],
) -> Trace:
    return jax.vmap(functools.partial(_trace, batch))(cells, injections, indices)


# A batch of one would take three times as long to trace and lower.
_one_trace = compiler.jit_with(compiler.FOR_ONE_TRIAL, stored=True)(_trace)
_many_traces = compiler.jit_with(compiler.FOR_BATCHES)(_traces)


def trace_size(batch: Batch) -> int:
    """About how many numbers one trial's trace holds."""
    problem = batch.scenarios[0].problem
    return problem.steps * len(problem.names) * sum(problem.models.sizes) * problem.max_generators


def trace_trials(
    groups: Groups, cells: ArrayLike, injections: ArrayLike, indices: ArrayLike
) -> Trace:
    """The traces of these trials of one group as NumPy arrays, with a leading axis of trials."""
    trials = np.array(np.broadcast_arrays(cells, injections, indices), np.int32)
    (group,) = np.unique(groups.group_of[trials[0]])
    batch = groups.batches[group]
    count = trials[0].size
    check_limit("numbers in a study's tables", trace_size(batch) * count, "Use fewer steps.")
    with float64_enabled(batch.precision == "float64"):
        if count != 1:
            return jax.device_get(_many_traces(batch, *trials))
        trace = jax.device_get(_one_trace(batch, *map(np.asarray, trials.ravel())))
    return jax.tree.map(lambda leaf: leaf[None], trace)


@dataclasses.dataclass(repr=False)
class Replay(Record):
    """One trial of a study, with its sets, gains and inputs in `trace`.

    The trace has all the study's steps. The trial ended at `last_step`; nothing is tested after it.
    """

    _fields = ("method", "injected", "modes", "trace")

    method: str
    injected: str
    modes: tuple[str, ...]
    trace: Trace
    # The controller and the limits, if there are any.
    loop: Loop | None = None
    # Whether the method is guaranteed, and the truth lies within the model.
    is_certain: bool = True
    # Who chose the inputs, what the method fell back on, and which promises do not hold.
    remarks: tuple[str, ...] = ()
    # None unless some mode has unknown constants.
    unknowns: TrialUnknowns | None = None
    # What to change, if the trial was blind.
    mend: str = ""

    @classmethod
    def of(
        cls, groups: Groups, method: str, injected: list[str], cell: int, injection: int, index: int
    ) -> "Replay":
        """Run the trial again."""
        trace = take(trace_trials(groups, [cell], injection, index), 0)
        batch = groups.at(cell)
        problem = batch.scenarios[cell].problem
        certain = batch.methods[0].is_certain and bool(batch.scenarios[cell].truth.within_model)
        return cls(method, injected[injection], problem.names, trace, problem.loop, certain)

    @property
    def status(self) -> Status:
        """How the trial ended."""
        return Status(int(self.trace.outcome.status))

    @property
    def last_step(self) -> int:
        """The step at which the trial ended."""
        return int(self.trace.outcome.step)

    def window_bounds(self) -> Float[np.ndarray, "2 steps+1 modes n"]:
        """The lower and upper bounds on the state that a method's window gives at each step.

        Over the whole history of a linear plant they are the exact ones. They are NaN for a mode
        that is excluded, and past the last step. Where the solver fails, they are the observer's.
        """
        windows, alive = self.trace.banks.tests, np.asarray(self.trace.alive)
        if not isinstance(windows, LastInstants):
            raise InputError("this method has no window. Replay the trial with `window`.")
        bounds = np.full((2, *alive.shape, self.trace.states.shape[1]), np.nan)
        for step, mode in np.argwhere(alive[: self.last_step + 1]):
            bounds[:, step, mode] = state_bounds(window_in(windows, step, mode))[
                :, : bounds.shape[-1]
            ]
        sets = self.trace.estimates
        centers = sets.center if windows.bounds is None else windows.bounds.center
        bounds += centers[..., : bounds.shape[-1]]
        observed = np.array([sets.center - sets.radius, sets.center + sets.radius])
        return np.where(np.isinf(bounds), observed[..., : bounds.shape[-1]], bounds)

    def ranges(self, step: int | None = None) -> dict[str, Ranges | None]:
        """For each mode that is left, the least and the greatest value of each unknown constant.

        They hold if that mode is the true one, and are None if no values fit it. They rest on the
        inputs and outputs up to the `step`, by default the last one; later ones may be used too.
        """
        step = self.last_step if step is None else whole_number(step, "step", 0)
        if step >= len(self.trace.alive):
            raise InputError(f"step is {step}. Give at most the {len(self.trace.inputs)} steps.")
        return {} if self.unknowns is None else self.unknowns.ranges(self.trace, step)

    def __repr__(self) -> str:
        lines = [
            f"{self.method}, {self.injected} injected: "
            f"{self.status.name.lower()} at step {self.last_step}"
        ]
        for step, (before, after) in enumerate(
            zip(self.trace.alive, self.trace.alive[1:]), start=1
        ):
            lines += [
                f"  step {step}: {name} is excluded"
                for name, out in zip(self.modes, before & ~after)
                if out
            ]
        if self.unknowns is not None and (ranges := self.ranges()):
            lines.append("  Ranges of the unknown constants, each if its mode is the true one:")
            table = self.unknowns.narrower.in_words(ranges, self.unknowns.drawn)
            lines += [f"  {line}" for line in table]
        step, cause, bits = (int(getattr(self.trace.outcome, name)) for name in BLINDNESS)
        if cause:
            lines.append(
                f"  BLIND from step {step}: {sentences(cause, bits, self.modes, self.mend)}"
            )
        if not self.is_certain:
            lines.append("  No guarantee covers this trial, so its exclusions are not certain.")
        if self.trace.outcome.violated > 0:
            lines.append("  A limit was broken, or an input left the input set.")
        lines += [f"  {remark[0].upper()}{remark[1:]}" for remark in self.remarks]
        return "\n".join(lines)
