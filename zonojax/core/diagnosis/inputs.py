"""Input rules: how a method excites the plant."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from zonojax.core.control.loop import ControlStep
from zonojax.core.diagnosis.lookahead import SOFTNESS, Lookahead, best_candidate, extremes
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.reading import Sample
from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.systems.enclosures import corrected
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.maths.numerics.linear_algebra import matmul, matvec
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.input_sets import InputSet
from zonojax.maths.sets.zonotope import Zonotope

T = TypeVar("T")
NO_ALARM = -1


class Situation(NamedTuple):
    """What an input rule knows at step k. Estimates and instants have a leading axis of modes.

    Attributes:
        problem, step, memory: the problem, k, and what the rule has kept.
        alive: the modes that are left and can still be excluded.
        estimates, instants: each mode's set, and its model with y(k). The input is still 0.
        control: in a closed loop, the controller's input `alone`, and the filter `safe`.
        modes: each observer's mode, if the bank has several for one.
        kept: false where nothing will read an observer's next set.
        broken, alarm_step, active: as in the `BankState`.
        own_models: with a late onset, the modes' own models. Until the alarm, the instants have
            models that hold the healthy mode too.
        seeks_onset: false while a monitor still tells apart the modes that held from its start.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> bank = zj.Bank(zj.Problem.of(plant), zj.Method())
        >>> bank.situation(bank.init(0.2)).alive.tolist()
        [True]
    """

    problem: Problem
    step: Int[Array, ""]
    alive: Bool[Array, " modes"]
    estimates: Zonotope
    instants: Instant
    memory: PyTree
    control: ControlStep | None = None
    modes: Int[np.ndarray, " modes"] | None = None
    kept: Bool[Array, " modes"] | bool = True
    broken: Bool[Array, " modes"] | bool = False
    alarm_step: Int[Array, ""] | int = NO_ALARM
    active: Bool[Array, ""] | bool = True
    own_models: Model | None = None
    seeks_onset: Bool[Array, ""] | bool = True

    @property
    def steering(self) -> ControlStep | None:
        """The former name of `control`."""
        return self.control


def each_mode(situation: Situation, function: Callable[..., T], *more: PyTree) -> T:
    """`function(estimate, now, context, *more)` for all modes.

    A forecast in that context gets its Kalman gain from the same call as the observer's.
    """

    def one(estimate: Zonotope, now: Instant, kept: Array, *own: PyTree) -> T:
        return function(estimate, now, Context(kept=kept), *own)

    kept = jnp.broadcast_to(situation.kept, situation.alive.shape)
    return jax.vmap(one)(situation.estimates, situation.instants, kept, *more)


class Delayed(NamedTuple):
    """With feedthrough, the input that was chosen a step ahead, and the rule's own memory."""

    input: Float[Array, " inputs"]
    inner: PyTree


class Choice(NamedTuple):
    """What an input rule returns: the input, its own next memory, and advice for the gain rules.

    Examples:
        >>> zj.Choice(np.array([0.5, -0.5])).input.tolist()
        [0.5, -0.5]
    """

    input: Float[Array, " inputs"]
    memory: PyTree = None
    advice: PyTree = None

    @property
    def next_input(self) -> Float[Array, " inputs"] | None:
        """Of a bank's choice with feedthrough: the input that the next output is to see."""
        return self.memory.input if isinstance(self.memory, Delayed) else None


class AbstractInputRule(eqx.Module):
    """Chooses the input. Subclass it and write `__call__`, from a `Situation` to a `Choice`.

    Examples:
        >>> class Alternating(zj.AbstractInputRule):
        ...     def __call__(self, situation):
        ...         return zj.Choice(jnp.array([0.5, -0.5]) * jnp.where(situation.step % 2, 1, -1))
        >>> method = zj.Method(input_rule=Alternating())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    # Rules that read only live modes' estimates set this to False. Studies then stop advancing
    # the sets of excluded modes.
    reads_excluded_modes: ClassVar[bool] = True
    # In a closed loop a rule's input is a probe, which is added to the controller's and filtered.
    # Rules that return the whole input, and have made it safe, set this to True.
    filters_itself: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, situation: Situation) -> Choice:
        """The input for this step."""

    def init(self, problem: Problem) -> PyTree:
        """The memory at step 0."""
        return None

    def after_sample(self, memory: PyTree, before: Sample | None, latest: Sample) -> PyTree:
        """The memory once the `latest` sample has come.

        The sample `before` it has the input that was really applied, and is None at step 0. With
        feedthrough the latest input has acted already, so that sample is given as both.
        """
        return memory

    def is_open_loop(self, problem: Problem) -> bool:
        """Whether the inputs ignore the outputs, which lets trials share work."""
        return False


class InputSequence(AbstractInputRule):
    """Inputs that are fixed in advance, with one row for each step. Past its end it repeats.

    Examples:
        >>> method = zj.Method(input_rule=zj.InputSequence([[0.6, 0.0], [0.0, 0.6]]))
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    inputs: Float[Array, "steps inputs"]
    reads_excluded_modes: ClassVar[bool] = False

    def __init__(self, inputs: ArrayLike) -> None:
        inputs = as_real(inputs, "inputs")
        self.inputs = inputs.reshape(-1, inputs.shape[-1])

    def __call__(self, situation: Situation) -> Choice:
        return Choice(jnp.asarray(self.inputs)[situation.step % len(self.inputs)])

    def is_open_loop(self, problem: Problem) -> bool:
        return True


def _secant(estimate: Zonotope, now: Instant, inputs: InputSet) -> Float[Array, "outputs inputs+1"]:
    """[S, c] for a nonlinear model's next output centre, across the input set."""
    model, maps, step = now.model, now.model.maps, inputs.radius + 1e-6
    assert maps is not None
    # Any delay lines are left out, as if the input acted and showed at once.
    n = len(maps.size)
    x = corrected(estimate, now.measurement(estimate), now.output).center[:n]
    u = inputs.center[:, None] + step * jnp.eye(len(now.input), len(now.input) + 1, dtype=x.dtype)
    added = (model.disturbance.center[:n] + model.shared.center[:n])[:, None]
    moved = maps.moved(
        jnp.tile(x[:, None], u.shape[1]), model.actuator_gain.center[:, None] * u, added
    )
    outputs = model.sensor_gain.center[:, None] * maps.at(maps.sensing, moved, u)
    slopes = (outputs[:, :-1] - outputs[:, -1:]) / step
    center = outputs[:, -1] - slopes @ inputs.center + model.shared.center[len(estimate.center) :]
    return jnp.nan_to_num(jnp.column_stack([slopes, center]))


def _past_the_delays(model: Model, effect: Array, state: Array) -> tuple[Array, Array]:
    """The next state is `effect` u + `state`. The same for when a held u shows in every output."""
    added = jnp.column_stack([effect, model.disturbance.center + model.shared.center[: len(state)]])
    both = jnp.column_stack([effect, state])
    both = lax.fori_loop(0, model.lag, lambda _, last: matmul(model.A.center, last) + added, both)
    return both[:, :-1], both[:, -1]


class AAFDInput(AbstractInputRule):
    """Chooses the input that spreads the remaining modes' predicted outputs farthest apart.

    From Xu's asymptotic active fault diagnosis. It maximises the sum of the squared distances
    between the centres of the next output sets, as the Kalman gain predicts them. With delays, it
    takes the input as held, and looks at the first outputs that they all let it reach.

    Examples:
        >>> method = zj.Method(input_rule=zj.AAFDInput())
        >>> study = zj.load_study("four-tank").replace(methods={"mine": method})
    """

    reads_excluded_modes: ClassVar[bool] = False

    def __call__(self, situation: Situation) -> Choice:
        def next_center(
            estimate: Zonotope, now: Instant, context: Context
        ) -> Float[Array, "outputs inputs+1"]:
            """[S, c], for the centre S u + c."""
            if now.model.maps is not None:
                return _secant(estimate, now, situation.problem.admissible_inputs())
            forecast, model = Forecast.of(estimate, now, context=context), now.model
            sensing = model.sensor_gain.center[:, None] * model.C.center
            state = forecast.state.center + forecast.kalman_gain() @ forecast.innovation
            effect = model.B.center * model.actuator_gain.center
            if model.lag:
                effect, state = _past_the_delays(model, effect, state)
            center = matvec(sensing, state) + model.noise.center + model.shared.center[len(state) :]
            return jnp.column_stack([matmul(sensing, effect), center])

        alive = situation.alive[:, None, None]
        centers = jnp.where(alive, each_mode(situation, next_center), 0)
        # Differences from one live mode are exactly 0 where modes agree, so ties stay ties.
        centers = jnp.where(alive, centers - centers[situation.alive.argmax()], 0)
        apart = jnp.where(alive, centers - centers.sum(axis=0) / jnp.maximum(alive.sum(), 1), 0)
        form = (apart[..., None] * apart[..., None, :]).sum(axis=(0, 1))
        return Choice(situation.problem.admissible_inputs().maximise(form[:-1, :-1], form[-1, :-1]))


def distances_ahead(
    situation: Situation, lookahead: Lookahead, tried: Float[Array, "count inputs"]
) -> Float[Array, "pairs count"]:
    """How far apart each input, if held, puts each pair of modes. Pairs that can wait are at ∞."""
    alive = situation.alive
    states = situation.estimates.center
    models = situation.own_models or situation.instants.model
    problem = situation.problem
    if not problem.awaits_fault:
        return lookahead.distances(models, states, alive, tried)
    # A mode that holds the healthy one is only excluded once another mode's fault shows.
    # So while one is left, each fault is taken to begin now, in one state.
    is_waiting = (situation.alarm_step == NO_ALARM) & alive[0] & situation.seeks_onset
    has_profile = np.array([name in problem.with_profile for name in problem.names])
    begins_now = is_waiting | (alive & has_profile).any()
    states = jnp.where(begins_now, states[alive.argmax()], states)
    distances = lookahead.distances(models, states, alive, tried, begins_now)
    first, second = np.triu_indices(len(alive), 1)
    from_healthy = jnp.vstack([jnp.full(len(tried), jnp.inf), distances[first == 0]])
    for true, rival in (first, second), (second, first):
        shown = jnp.where(has_profile[rival, None], from_healthy[true], jnp.inf)
        distances = jnp.minimum(distances, shown)
    # Only an alarm can come first.
    return jnp.where(is_waiting & (first > 0)[:, None], jnp.inf, distances)


def _looking_ahead(situation: Situation, lookahead: Lookahead) -> Float[Array, " inputs"]:
    alive, tried = situation.alive, extremes(situation.problem.admissible_inputs())
    distances = distances_ahead(situation, lookahead, tried)
    return tried[best_candidate(distances, alive, jnp.ones(len(alive), tried.dtype), SOFTNESS)]


class StudyInput(AbstractInputRule):
    """The study's given inputs if it has any, and `AAFDInput` if not. It is the default.

    Where one step is too short to see the inputs' effect, it takes the problem's `lookahead`
    instead, and chooses the extreme input that, if held, best tells the remaining modes apart.

    Examples:
        >>> isinstance(zj.Method().input_rule, zj.StudyInput)
        True
    """

    reads_excluded_modes: ClassVar[bool] = False

    def __call__(self, situation: Situation) -> Choice:
        given, control = situation.problem.given_inputs, situation.control
        if given is None and situation.problem.input_set is None and control is not None:
            return Choice(jnp.asarray(control.loop.law.operating_input))
        if given is None and situation.problem.lookahead is not None:
            return Choice(_looking_ahead(situation, situation.problem.lookahead))
        if given is None:
            return AAFDInput()(situation)
        return Choice(jnp.asarray(given)[jnp.minimum(situation.step, len(given) - 1)])

    def is_open_loop(self, problem: Problem) -> bool:
        return problem.given_inputs is not None
