"""The bank of observers: the one loop under which every method runs."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.diagnosis.bank_tests import AbstractBankTest, BankEvidence, by_mode, for_bank
from zonojax.core.diagnosis.boxes import first_boxes, next_boxes, passages
from zonojax.core.diagnosis.input_wrappers import wrapped
from zonojax.core.diagnosis.inputs import NO_ALARM, AbstractInputRule, Choice, Situation
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.pieces import Boxes
from zonojax.core.diagnosis.problem import Problem, resting_input
from zonojax.core.diagnosis.reading import Reading, Sample, as_input, as_reading
from zonojax.core.diagnosis.residual_tests import Evidence
from zonojax.core.gains.forecast import CONTEXT_AXES, Context
from zonojax.core.observers.interface import ObserverState, Update, step_in_factors
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import Rounding
from zonojax.maths.runtime.entry import entry_point
from zonojax.maths.sets.factored_zonotope import Factored
from zonojax.maths.sets.zonotope import Zonotope


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """What a bank works out. The defaults give everything, and the others save time.

    Attributes:
        exact_margins: give every margin exactly, with its gradient, also after an exclusion.
            Otherwise a test stops at its verdict, and excluded modes are not tested.
        kept_modes: keep up only the sets of these modes and of those that are still tested.
        pooled_axes: names of `jax.vmap` axes whose trials share one bound on the rounding
            errors. Sets that ignore the data are then worked out once for all of them.
        neglects_rounding: leave that bound out. No verdict is then certain.

    Examples:
        >>> zj.Options(exact_margins=False, kept_modes=()).exact_margins
        False
    """

    exact_margins: bool = True
    kept_modes: tuple[int, ...] | None = None
    pooled_axes: tuple[str, ...] = ()
    neglects_rounding: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.pooled_axes, tuple) or not isinstance(self.kept_modes, tuple | None):
            raise InputError('give kept_modes and pooled_axes as tuples, such as ("trials",).')


class BankState(NamedTuple):
    """The bank at one step.

    Attributes:
        step, reading: k, and what was measured then.
        observers: each mode's `ObserverState`, stacked.
        test_memory, input_memory: what the test and the input rule keep.
        alive: the modes that are left.
        broken: those whose numbers broke down. They can no longer be excluded.
        alarm_step: the step at which the first mode was excluded, or -1.
        active: set it to false, and no mode is tested and no probe is added.
        boxes: for equations in continuous time, each mode's boxes. Their `hull` holds the state,
            and is no wider than the observer's set.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> zj.Bank(zj.Problem.of(plant), zj.Method()).init(0.2).alive.tolist()
        [True]
    """

    step: Int[Array, ""]
    reading: Reading
    observers: ObserverState
    test_memory: PyTree
    input_memory: PyTree
    alive: Bool[Array, " modes"]
    broken: Bool[Array, " modes"]
    alarm_step: Int[Array, ""]
    active: Bool[Array, ""]
    boxes: Boxes | None = None

    @property
    def tested(self) -> Bool[Array, " modes"]:
        """The modes that the next step can exclude."""
        return self.alive & ~self.broken & self.active

    @property
    def tests(self) -> PyTree:
        """The memories of the test of each mode by itself, stacked."""
        return by_mode(self.test_memory)


class Report(NamedTuple):
    """Each mode's margin, residual set and gain in one step. A margin above 1 excludes its mode.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> bank = zj.Bank(zj.Problem.of(plant), zj.Method())
        >>> state, report = bank.step(bank.init(0.2), 1.0, 1.25)
        >>> bool(report.margins[0] < 1)
        True
    """

    margins: Float[Array, " modes"]
    residuals: Zonotope
    gains: Float[Array, "modes n outputs"]
    # The same residual sets in factors, which the kernels take.
    factors: Factored


class Bank(eqx.Module):
    """One observer for each mode of a problem, for a loop of your own.

    `init`, `choose` and `step` are pure, and work under `jit`, `vmap`, `scan` and `grad`.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01, inputs=1)
        >>> problem = zj.Problem.of(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)])
        >>> bank = zj.Bank(problem, zj.Method())
        >>> state = bank.init(0.0)
        >>> choice = bank.choose(state)
        >>> state, report = bank.step(state, choice, 0.5 * choice.input)
        >>> state.alive.tolist()
        [False, True]
    """

    problem: Problem
    method: Method
    options: Options = Options()

    # Equinox's bound methods hash their arrays, so `jax.jit(bank.step)` would fail.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for name, kind in {"problem": Problem, "method": Method, "options": Options}.items():
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} is a {type(given).__name__}. Give a zj.{kind.__name__}.")
        if not set(self.options.kept_modes or ()) <= set(range(len(self.problem.names))):
            raise InputError("kept_modes must be indices of the problem's modes.")

    @property
    def input_rule(self) -> AbstractInputRule:
        """The method's input rule, inside the wrappers that the problem needs."""
        return wrapped(self.method.input_rule, self.problem, self.method.filter)

    @property
    def test(self) -> AbstractBankTest:
        """The method's test, as one of all modes."""
        return for_bank(self.method.test, self.problem, self.options.exact_margins)

    def instants(
        self, alarm_step: Int[Array, ""] | int, reading: Reading, input: Float[Array, " inputs"]
    ) -> Instant:
        """Each mode's instant. An alarm proves that the fault has begun, which ends the covers."""
        models = self.problem.models
        models = select(alarm_step == NO_ALARM, self.problem.covers or models, models)
        rounding = Rounding(self.options.pooled_axes, self.options.neglects_rounding)
        unread = 0 if reading.doubt is None else reading.doubt.unread

        def instant(model: Model) -> Instant:
            model = model.at(reading.parameters, unread=unread)
            return Instant(model, input, reading.output, reading.measured, reading.doubt, rounding)

        return jax.vmap(instant)(models)

    def _kept(self, state: BankState) -> Bool[Array, " modes"]:
        """The modes whose sets the next step keeps up."""
        modes = np.arange(len(state.alive))
        if self.options.kept_modes is None or self.method.input_rule.reads_excluded_modes:
            return jnp.ones(len(modes), bool)
        return state.tested | np.isin(modes, self.options.kept_modes)

    def _evidence(
        self, alive: Bool[Array, " modes"], now: Sample, after: Sample, each: Evidence
    ) -> BankEvidence:
        own = [each.now, each.after]
        if self.problem.covers is not None:
            own = [self.instants(0, sample.reading, sample.input) for sample in (now, after)]
        return BankEvidence(self.problem, now.step, alive, own[0], own[1], each)

    @entry_point
    def init(self, reading: Reading | ArrayLike, input: ArrayLike | None = None) -> BankState:
        """The bank at step 0, from y(0). Only feedthrough needs u(0), such as `first_input`."""
        problem = self.problem
        reading = as_reading(reading, problem.models)
        first = Sample(jnp.int32(0), reading, as_input(input, problem.models))
        instants = self.instants(NO_ALARM, reading, first.input)
        start = jax.vmap(self.method.observer.init, (None, 0, None))
        observers = start(problem.initial_set, instants, problem.max_generators)
        alive = jnp.ones(len(problem.names), bool)
        each = Evidence(None, observers.estimate, instants, instants, Context())  # type: ignore[arg-type]
        test_memory = self.test.begin(self._evidence(alive, first, first, each))
        input_memory = self.input_rule.after_sample(self.input_rule.init(problem), None, first)
        flags = alive, ~alive, jnp.int32(NO_ALARM), jnp.array(True)
        boxes = None
        if self.method.is_certain:
            boxes = jax.vmap(first_boxes)(observers.estimate, instants)
        return BankState(first.step, reading, observers, test_memory, input_memory, *flags, boxes)

    def situation(self, state: BankState) -> Situation:
        """What the input rule is told."""
        no_input = jnp.zeros(self.problem.models.sizes[1])
        modes = self.problem.observed_modes
        is_late = self.problem.covers is not None
        return Situation(
            self.problem,
            state.step,
            state.alive & ~state.broken,
            state.observers.estimate,
            self.instants(state.alarm_step, state.reading, no_input),
            state.input_memory,
            modes=None if modes is None else np.array(modes),
            kept=self._kept(state),
            broken=state.alive & state.broken,
            alarm_step=state.alarm_step,
            active=state.active,
            own_models=self.instants(0, state.reading, no_input).model if is_late else None,
        )

    @entry_point
    def choose(self, state: BankState) -> Choice:
        """The `input` to apply now. In a closed loop it is the controller's, with a safe probe."""
        return self.input_rule(self.situation(state))

    @entry_point
    def first_input(self, parameters: ArrayLike | None = None) -> Float[Array, " inputs"] | None:
        """With feedthrough, the u(0) that the method chooses before any output is seen."""
        if self.problem.models.D is None:
            return None
        outputs = self.problem.models.sizes[2]
        blind = Reading(jnp.zeros(outputs), jnp.zeros(outputs, bool), parameters)  # type: ignore[arg-type]
        state = self.init(blind, resting_input(self.problem))
        return self.choose(state._replace(step=state.step - 1)).next_input

    @entry_point
    def step(
        self,
        state: BankState,
        choice: Choice | ArrayLike,
        reading: Reading | ArrayLike,
        next_input: ArrayLike | None = None,
    ) -> tuple[BankState, Report]:
        """Take in the output that followed the `choice`, or any plain input that was applied.

        A plain input leaves the input rule's memory as it was: `choice._replace(input=applied)`
        does not. With feedthrough the output has seen a `next_input`, by default the choice's.
        """
        models = self.problem.models
        choice = choice if isinstance(choice, Choice) else Choice(choice)  # type: ignore[arg-type]
        next_input = choice.next_input if next_input is None else next_input
        now = Sample(state.step, state.reading, as_input(choice.input, models))
        after = Sample(state.step + 1, as_reading(reading, models), as_input(next_input, models))
        instants = [self.instants(state.alarm_step, one.reading, one.input) for one in (now, after)]
        if (boxes := state.boxes) is not None:
            moves, instants[0] = jax.vmap(passages)(boxes, instants[0])

        kept = self._kept(state)
        needed = kept if self.options.exact_margins else state.tested
        modes = jnp.array(self.problem.observed_modes or range(len(kept)))
        context = Context(state.step, modes, needed, choice.advice, kept)

        def observe(*own: PyTree) -> tuple[Update, Factored]:
            factored = step_in_factors(self.method.observer, *own)
            return factored.written_out(), factored.residual

        now_and_after = instants[0], instants[1], context
        observe_all = jax.vmap(observe, (0, 0, 0, CONTEXT_AXES))
        update, factors = observe_all(state.observers, *now_and_after)
        each = Evidence(
            update, state.observers.estimate, *now_and_after, (update.residual, factors)
        )
        evidence = self._evidence(state.alive, now, after, each)
        margins, test_memory = self.test(evidence, state.test_memory)
        if jnp.shape(margins) != kept.shape:
            raise InputError(
                f"the test's margins have the shape {jnp.shape(margins)}. Give one a mode."
            )
        if boxes is not None:
            estimates = update.state.estimate
            boxes = jax.vmap(next_boxes)(boxes, moves, instants[0], instants[1], estimates)
            margins = jnp.where((boxes.margin > 1) & ~(margins > 1), boxes.margin, margins)
        input_memory = state.input_memory if choice.memory is None else choice.memory
        moved = state._replace(
            step=after.step,
            reading=after.reading,
            observers=update.state,
            boxes=boxes,
            test_memory=test_memory,
            input_memory=self.input_rule.after_sample(input_memory, now, after),
        )
        return judge(moved, margins), Report(margins, update.residual, update.gain, factors)


def judge(state: BankState, margins: Float[Array, " modes"]) -> BankState:
    """Exclude the tested modes whose margin passes 1. A NaN keeps the mode and marks it broken."""
    alive = state.alive & ~(state.tested & (margins > 1))
    broken = state.broken | (state.tested & jnp.isnan(margins))
    alarm_step = jnp.where((state.alarm_step == NO_ALARM) & ~alive[0], state.step, state.alarm_step)
    return state._replace(alive=alive, broken=broken, alarm_step=alarm_step)
