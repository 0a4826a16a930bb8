"""The bank of observers: the one loop under which every method runs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.control.loop import Steering
from zonojax.core.diagnosis.bank_tests import AbstractBankTest, BankEvidence
from zonojax.core.diagnosis.ellipsoid_test import EllipsoidTest
from zonojax.core.diagnosis.inputs import AbstractInputRule, Choice, Situation, StudyInput
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.residual_tests import AbstractTest, Evidence, GaugeTest
from zonojax.core.gains.forecast import Context
from zonojax.core.observers.ellipsoid import EllipsoidObserver
from zonojax.core.observers.interface import AbstractObserver, ObserverState, step_in_factors
from zonojax.core.observers.predictor import Predictor
from zonojax.core.systems.instant import Instant, StepUncertainty
from zonojax.core.systems.model import Model
from zonojax.errors import InputError
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.sets.factored_zonotope import Factored

NO_ALARM = -1
# As an alarm's step, this selects each mode's own model.
_BEGUN = 0


class Method(eqx.Module):
    """A diagnosis method, put together from an observer, an input rule and a test.

    By default it is the zonotopic Kalman filter with the exact test of each new output. In a study
    with limits, its inputs are shrunk to keep them, unless `filter` is false.

    Examples:
        >>> method = zj.Method(zj.Predictor(zj.KalmanGain()), zj.AAFDInput(), zj.WindowTest())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    observer: AbstractObserver = Predictor()
    input_rule: AbstractInputRule = StudyInput()
    test: AbstractTest | AbstractBankTest = GaugeTest()
    filter: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        kinds = {
            "observer": AbstractObserver,
            "input_rule": AbstractInputRule,
            "test": AbstractTest,
        }
        for name, kind in kinds.items():
            if not isinstance(
                getattr(self, name), (kind, AbstractBankTest) if name == "test" else kind
            ):
                raise InputError(
                    f"{name} must be an {kind.__name__}. A gain rule goes inside an observer: "
                    "Method(Predictor(rule))."
                )
        if isinstance(self.test, EllipsoidTest) and type(self.observer) is not EllipsoidObserver:
            raise InputError("the ellipsoid's test is sound only with the ellipsoid's observer.")

    @property
    def is_certain(self) -> bool:
        """Whether it never excludes the true mode while the model's bounds hold."""
        return not isinstance(self.test, AbstractBankTest) or self.test.is_certain


class Reading(NamedTuple):
    """What is measured at one step."""

    output: Float[Array, " outputs"]
    # Which outputs are there; None for all.
    measured: Bool[Array, " outputs"] | None = None
    parameters: Float[Array, " p"] | None = None
    doubt: StepUncertainty | None = None


class BankState(NamedTuple):
    """The bank at one step. The observers' and the tests' states have a leading axis of modes."""

    step: Int[Array, ""]
    reading: Reading
    observers: ObserverState
    tests: PyTree
    input_memory: PyTree
    alive: Bool[Array, " modes"]
    # Modes whose numbers broke down. They can no longer be excluded.
    broken: Bool[Array, " modes"]
    # The step at which the first mode was excluded, or NO_ALARM.
    alarm_step: Int[Array, ""]
    # In a closed loop, the controller's state from which the next input is chosen.
    controller: PyTree = None
    # The memory of a test that looks at all modes together.
    bank_test: PyTree = None


class Report(NamedTuple):
    """Each mode's margin, residual set and gain in one step."""

    margins: Float[Array, " modes"]
    residuals: Factored
    gains: Float[Array, "modes n outputs"]


class Bank(eqx.Module):
    """One observer for each mode of a problem, for one trial.

    Attributes:
        precise: work out every margin, with its gradient, even for excluded modes. Otherwise a
            test stops at its verdict.
        modes: each observer's mode, by which parts look up their arrays; by default its own index.
    """

    problem: Problem
    method: Method
    precise: bool = eqx.field(default=False, static=True)
    modes: tuple[int, ...] | None = eqx.field(default=None, static=True)
    # A digest of what a user's parts trace to, so that edited ones are compiled anew.
    program: str = eqx.field(default="", static=True)

    @property
    def has_feedthrough(self) -> bool:
        """Whether y(k) depends on u(k), which must then be chosen before y(k) is seen."""
        return self.problem.models.D is not None

    @property
    def test(self) -> AbstractTest | None:
        """The test of each mode by itself, in the form that this bank runs."""
        own = self.method.test
        test = own.for_each_mode() if isinstance(own, AbstractBankTest) else own
        return test if self.precise or test is None else test.for_verdicts(self.problem)

    def instants(
        self, alarm_step: Any, reading: Reading, input: Float[Array, " inputs"]
    ) -> Instant:
        """Each mode's instant. An alarm proves that the fault has begun, which ends the covers."""
        models = self.problem.models
        if self.problem.covers is not None:
            models = select(alarm_step == NO_ALARM, self.problem.covers, models)

        def instant(model: Model) -> Instant:
            unread = 0 if reading.doubt is None else reading.doubt.unread
            model = model.at(reading.parameters, unread=unread)
            return Instant(model, input, reading.output, reading.measured, reading.doubt)

        return jax.vmap(instant)(models)

    @full_precision
    def init(self, reading: Reading, input: Float[Array, " inputs"]) -> BankState:
        """The bank at step 0. `input` matters only with feedthrough."""
        problem, method = self.problem, self.method

        def start(first: Instant) -> tuple[ObserverState, PyTree]:
            state = method.observer.init(problem.initial_set, first, problem.max_generators)
            if self.test is None:
                return state, None
            return state, self.test.init(problem.initial_set, state.estimate, first, problem.steps)

        observers, tests = jax.vmap(start)(self.instants(NO_ALARM, reading, input))
        alive = jnp.ones(len(problem.names), bool)
        memory = method.input_rule.init(problem)
        state = BankState(
            jnp.int32(0), reading, observers, tests, memory, alive, ~alive, jnp.int32(NO_ALARM)
        )
        if isinstance(method.test, AbstractBankTest):
            state = state._replace(
                bank_test=method.test.init(problem, self.instants(_BEGUN, reading, input))
            )
        if problem.loop is None:
            return state
        state = state._replace(controller=jax.tree.map(jnp.asarray, problem.loop.law.first_state))
        return self._controlled(state, input) if self.has_feedthrough else state

    def _error(self, state: BankState) -> Float[Array, " outputs"]:
        """The controller's error, which is 0 for an output that was not measured."""
        assert self.problem.loop is not None
        error = self.problem.loop.law.reference(state.step) - state.reading.output
        return (
            error if state.reading.measured is None else jnp.where(state.reading.measured, error, 0)
        )

    def _controlled(self, state: BankState, input: Float[Array, " inputs"]) -> BankState:
        """The bank with its controller one step on, after this step's input."""
        if self.problem.loop is None:
            return state
        law = self.problem.loop.law
        return state._replace(
            controller=law.next_state(state.controller, self._error(state), input)
        )

    def _steering(
        self, state: BankState, instants: Instant, kept: Bool[Array, " modes"]
    ) -> Steering | None:
        if (loop := self.problem.loop) is None:
            return None
        tubes = None
        if (own := loop.certificates) is not None and self.method.filter:
            tubes = select(
                state.alarm_step == NO_ALARM, own.of_covers or own.of_models, own.of_models
            )
        now = state.controller, self._error(state), state.step, state.observers.estimate, instants
        trusted = state.alive.any() & ~(state.alive & state.broken).any()
        return Steering(loop, *now, tubes, state.alive, trusted, kept)

    def kept(
        self, state: BankState, needed: Bool[Array, ""] | bool, shown: Bool[Array, " modes"] | None
    ) -> Bool[Array, " modes"]:
        """The modes whose sets a `step` with these arguments keeps up."""
        if shown is None or self.method.input_rule.reads_excluded_modes:
            return jnp.ones(len(self.problem.names), bool)
        return (state.alive & ~state.broken & needed) | shown

    def situation(self, state: BankState, ahead: int = 0, kept: Any = True) -> Situation:
        """What the input rule is told, to choose for this step or the one `ahead` steps later."""
        no_input = jnp.zeros(self.problem.models.sizes[1], state.reading.output.dtype)
        instants = self.instants(state.alarm_step, state.reading, no_input)
        usable = state.alive & ~state.broken
        estimates = state.observers.estimate
        known = self.problem, state.step + ahead, usable, estimates, instants, state.input_memory
        modes = None if self.modes is None else np.array(self.modes)
        kept = jnp.broadcast_to(kept, usable.shape)
        return Situation(*known, self._steering(state, instants, kept), modes, kept)

    @full_precision
    def choose(
        self,
        state: BankState,
        ahead: int = 0,
        probes: Any = True,
        among: Any = True,
        kept: Any = True,
    ) -> Choice:
        """The method's input, to tell the observers `among` those left apart.

        In a closed loop it is the input to apply: the controller's alone, unless it `probes`.
        No work is spent on observers that the next step will not have `kept`.
        """
        situation, rule = self.situation(state, ahead, kept), self.method.input_rule
        choice = rule(
            situation if among is True else situation._replace(alive=situation.alive & among)
        )
        if (steering := situation.steering) is None:
            return choice
        input = choice.input
        if not rule.filters_itself:
            input = steering.safe(steering.with_probe(input)[None])[0]
        return choice._replace(input=jnp.where(probes, input, steering.alone))

    @full_precision
    def step(
        self,
        state: BankState,
        choice: Choice,
        reading: Reading,
        next_input: Float[Array, " inputs"],
        needed: Bool[Array, ""] | bool = True,
        shown: Bool[Array, " modes"] | None = None,
    ) -> tuple[BankState, Report]:
        """Take in the `reading` that followed `choice`. Only feedthrough needs `next_input`.

        If `shown` is given, only those modes' sets and the tested ones' are kept up.
        """
        method, count = self.method, len(self.problem.names)
        tested = state.alive & ~state.broken & needed

        def observe(
            observer: ObserverState, memory: PyTree, now: Instant, after: Instant, *context: Any
        ) -> tuple:
            here = Context(state.step, *context)
            update = step_in_factors(method.observer, observer, now, after, here)
            # Only this test gains by the factors. Any other may be a user's.
            shown = update if type(method.test) is GaugeTest else update.written_out()
            evidence = Evidence(shown, observer.estimate, now, after, here)
            margin = jnp.zeros((), now.output.dtype)
            if self.test is not None:
                margin, memory = self.test(evidence, memory, self.precise)
            return update.state, memory, Report(margin, update.residual, update.gain)

        observers, tests, report = jax.vmap(observe)(
            state.observers,
            state.tests,
            self.instants(state.alarm_step, state.reading, choice.input),
            self.instants(state.alarm_step, reading, next_input),
            jnp.arange(count) if self.modes is None else jnp.array(self.modes),
            jnp.ones(count, bool) if self.precise else tested,
            choice.advice,
            self.kept(state, needed, shown),
        )
        moved = state._replace(
            step=state.step + 1,
            reading=reading,
            observers=observers,
            tests=tests,
            input_memory=choice.memory,
        )
        if isinstance(method.test, AbstractBankTest):
            now, after = (
                self.instants(_BEGUN, state.reading, choice.input),
                self.instants(_BEGUN, reading, next_input),
            )
            evidence = BankEvidence(self.problem, state.step, state.alive, now, after)
            margins, memory = method.test(evidence, state.bank_test)
            report = report._replace(margins=jnp.maximum(report.margins, margins))
            moved = moved._replace(bank_test=memory)
        if self.has_feedthrough:
            moved = self._controlled(moved, next_input)
        else:
            moved = moved._replace(controller=self._controlled(state, choice.input).controller)
        return judge(moved, report.margins, tested), report


def judge(
    state: BankState, margins: Float[Array, " modes"], tested: Bool[Array, " modes"]
) -> BankState:
    """Exclude the tested modes whose margin passes 1. A NaN keeps the mode and marks it broken."""
    alive = state.alive & ~(tested & (margins > 1))
    broken = state.broken | (tested & jnp.isnan(margins))
    alarm_step = jnp.where((state.alarm_step == NO_ALARM) & ~alive[0], state.step, state.alarm_step)
    return state._replace(alive=alive, broken=broken, alarm_step=alarm_step)
