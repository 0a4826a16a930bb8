"""The steps of traced trials, each with what the reference needs to redo it from the same state."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from zonojax.core.diagnosis.bank import NO_ALARM, Method
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.exact.loop import ReferenceBank
from zonojax.studies.exact.observer import Equation, Equations, Set, Step
from zonojax.studies.trials.study import Scenario
from zonojax.studies.trials.trial import Trace


def as_set(zonotope: Zonotope, *index: int | np.integer) -> Set:
    """One of stacked zonotopes, for the reference."""
    return Set(
        np.asarray(zonotope.center[index], float), np.asarray(zonotope.generators[index], float)
    )


def gain_rule(method: Method) -> Any:
    """The method's gain rule, if its observer has one."""
    return getattr(method.observer, "gain", None)


class Case(NamedTuple):
    """One traced trial."""

    scenario: Scenario
    method: Method
    reference: ReferenceBank
    injection: int
    trace: Trace

    def moments(self) -> Iterator["Moment"]:
        """Every step at which a mode was tested."""
        for step in range(int(self.trace.outcome.step)):
            for mode in np.flatnonzero(self.trace.alive[step] & ~self.trace.banks.broken[step + 1]):
                yield Moment(self, step, int(mode))

    def equations(self, step: int, at: int) -> list[Equations]:
        """The equations of instant `at`, as the bank knew them at `step`."""
        alarmed = bool(self.trace.banks.alarm_step[step] != NO_ALARM)
        parameters = take(self.trace.banks.reading.parameters, at)
        return self.reference.equations(alarmed, cast(np.ndarray | None, parameters))


class Moment(NamedTuple):
    """One mode's move from `step` to the next."""

    case: Case
    step: int
    mode: int

    @property
    def estimate(self) -> Set:
        """The fast path's set at this step."""
        return as_set(self.case.trace.estimates, self.step, self.mode)

    @property
    def rule(self) -> Any:
        """The method's gain rule, if its observer has one."""
        return gain_rule(self.case.method)

    @property
    def gain(self) -> np.ndarray:
        """The fast path's gain."""
        return np.asarray(self.case.trace.gains[self.step, self.mode], float)

    @property
    def next_output(self) -> np.ndarray:
        """y(k+1)."""
        return np.asarray(self.case.trace.outputs[self.step + 1], float)

    @property
    def now(self) -> Equations:
        """The mode's equations at this step."""
        return self.case.equations(self.step, self.step)[self.mode]

    def redo(self) -> Step:
        """The reference's step from the fast path's set."""
        u = np.asarray(self.case.trace.inputs[self.step])
        y = np.asarray(self.case.trace.outputs[self.step])
        fault_box = getattr(self.case.method.observer, "fault_box", False)
        return Step(self.now, self.estimate, u, y, fault_box)

    def ahead(self, states: Set) -> Equation:
        """The output equation at the next step, for a state in `states`."""
        after = self.case.equations(self.step, self.step + 1)[self.mode]
        return after.measurement(states, np.asarray(self.case.trace.pending[self.step + 1]))

    def output_pair(self) -> tuple[Step, Equation, Set]:
        """The reference's step, its next output equation, and the set of both outputs."""
        step = self.redo()
        ahead = self.ahead(Set(step.center, step.X))
        return step, ahead, step.pair(ahead, self.next_output)
