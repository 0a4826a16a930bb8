"""A replayed trial's unknown constants: their drawn values, and the ranges that its data leave."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from zonojax.core.diagnosis.bank import NO_ALARM
from zonojax.core.diagnosis.narrowing import Data, Narrower, Ranges
from zonojax.core.diagnosis.traces import Trace
from zonojax.core.truth.simulator import Simulator
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import take
from zonojax.studies.trials.drawn import unknowns_at
from zonojax.studies.trials.schedules import Batch
from zonojax.studies.trials.study import Study
from zonojax.studies.trials.trial import trial_key


@dataclasses.dataclass
class TrialUnknowns:
    """What a `Replay` needs for its ranges, and the `drawn` value of each unknown."""

    narrower: Narrower
    drawn: dict[str, float]
    # Only a guaranteed method's alarm proves that the fault has begun.
    trusts_alarm: bool
    _found: dict[int, dict[str, Ranges | None]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, study: Study, batch: Batch, cell: int, injection: int, index: int
    ) -> "TrialUnknowns | None":
        """Those of one trial, or None if no mode has any."""
        problem, truth, *_ = batch.scenarios[cell]
        if problem.models.tolerances is None:
            return None
        with float64_enabled(batch.precision == "float64"):
            key = trial_key(batch.seed, jnp.int32(cell), index)
            simulator = Simulator(truth, problem.initial_set, jnp.int32(injection), key)
            thetas = np.asarray(simulator.tolerances(), float)
        acting = unknowns_at(study, cell)[injection].items()
        drawn = {name: float(center + radius * thetas[i]) for name, (i, center, radius) in acting}
        narrower = Narrower(problem, study.plant_at(cell), study.modes_at(cell), batch.precision)
        return cls(narrower, drawn, batch.methods[0].is_certain)

    def ranges(self, trace: Trace, step: int) -> dict[str, Ranges | None]:
        """The ranges of the modes that are left at this step."""
        if step not in self._found:
            problem = self.narrower.problem
            alarm = int(trace.banks.alarm_step[step])
            alarm = alarm if alarm != NO_ALARM and self.trusts_alarm else step + 1
            inputs = np.concatenate([trace.inputs, trace.pending[-1:]])
            rows = take((trace.banks.reading, inputs), slice(step + 1))
            data = Data(*rows, alarm, problem.initial_set)
            self._found[step] = {
                mode: self.narrower.ranges(mode, data)
                for mode, is_left in zip(problem.names, trace.alive[step])
                if is_left and mode in self.narrower.unknowns
            }
        return self._found[step]
