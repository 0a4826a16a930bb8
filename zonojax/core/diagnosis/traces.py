"""A whole trial or log under `jax.lax.scan`: `simulate` and `observe`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from zonojax.core.diagnosis.bank import Bank, BankState, Options, Report
from zonojax.core.diagnosis.input_wrappers import feedback_memory
from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.random_input import for_trial
from zonojax.core.diagnosis.reading import Reading, as_input
from zonojax.core.truth.simulator import PlantState, Simulator
from zonojax.core.truth.truth import NoTruth, Sampler, Truth
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.runtime.entry import entry_point
from zonojax.maths.sets.zonotope import Zonotope

S = TypeVar("S")
Move = tuple[Float[Array, " inputs"], Report]


class Trace(NamedTuple):
    """Everything in a trial or a log, with a leading axis of steps.

    `states`, `outputs`, `estimates` and `alive` start at step 0. `inputs[k]` and `gains[k]` lead
    from step k to k + 1, whose test gave `residuals[k]` and `margins[k]`.

    Attributes:
        states, true_outputs: the simulated plant's, with no noise and no sensor's gain. They are
            None from `observe`. Any delay lines are further states of the `estimates` alone.
        outputs: the readings, with NaN where one is missing.
        status, outcome: how a study's trial stood at each step, and how it ended.
        banks: the `BankState` at each step.
        pending: with feedthrough, the input that each output saw.
        probes: in a closed loop, what was added to the controller's input.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, inputs=1)
        >>> zj.simulate(zj.Problem.of(plant), zj.Method(), jax.random.key(0), 0).margins.shape
        (10, 1)
    """

    states: Float[Array, "steps+1 n"]
    outputs: Float[Array, "steps+1 outputs"]
    estimates: Zonotope
    alive: Bool[Array, "steps+1 modes"]
    status: Int[Array, " steps+1"] | None
    inputs: Float[Array, "steps inputs"]
    gains: Float[Array, "steps modes n outputs"]
    residuals: Zonotope
    margins: Float[Array, "steps modes"]
    outcome: PyTree
    banks: BankState
    pending: Float[Array, "steps+1 inputs"]
    true_outputs: Float[Array, "steps+1 outputs"]
    probes: Float[Array, "steps inputs"] | None


class Run(NamedTuple):
    """A bank, the input that its latest output saw, and any simulated plant that gave it."""

    bank: BankState
    pending: Float[Array, " inputs"]
    plant: PlantState
    true_output: Float[Array, " outputs"]


def begin(bank: Bank, simulator: Simulator) -> Run:
    """The simulated plant and the bank at step 0."""
    bank = for_trial(bank, simulator.key)
    state = simulator.init()
    plant = simulator.realised(state, jnp.int32(0))
    input = as_input(bank.first_input(plant.measured_parameters), bank.problem.models)
    output, measured, true_output = simulator.read(plant, state, jnp.int32(0), input)
    reading = Reading(output, measured, plant.measured_parameters)
    return Run(bank.init(reading, input), input, state, true_output)


def advance(bank: Bank, simulator: Simulator, run: Run) -> tuple[Run, Move]:
    """Both one step on, with the input that led there and the bank's report."""
    choice = for_trial(bank, simulator.key).choose(run.bank)
    pending = as_input(choice.next_input, bank.problem.models)
    input = as_input(choice.input, bank.problem.models)
    state = simulator.step(run.plant, run.bank.step, input)
    plant = simulator.realised(state, run.bank.step + 1)
    output, measured, true_output = simulator.read(plant, state, run.bank.step + 1, pending)
    reading = Reading(output, measured, plant.measured_parameters)
    moved, report = bank.step(run.bank, choice, reading)
    return Run(moved, pending, state, true_output), (input, report)


def traced(
    bank: Bank, step: Callable[[Run, S], tuple[Run, S, Move]], first: Run, more: S, steps: int
) -> tuple[Trace, S]:
    """The trace of so many steps, and whatever `more` the step carries, at each."""

    def recorded(run: Run) -> Run:
        memory = bank.test.recorded(run.bank.test_memory, run.bank.step)
        return run._replace(bank=run.bank._replace(test_memory=memory))

    def body(carry: tuple[Run, S], _: None) -> tuple[tuple[Run, S], tuple]:
        run, more, (input, report) = step(*carry)
        return (run, more), ((recorded(run), more), input, *report[:3])

    found = lax.scan(body, (first, more), length=steps)[1]
    later, inputs, margins, residuals, gains = found
    start = recorded(first), more
    runs, more = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, later)
    probes = None
    if (feedback := feedback_memory(runs.bank.input_memory)) is not None:
        # A step records the probe of the input that led to it or, with feedthrough, of its own.
        probes = feedback.probe[1:] if bank.problem.models.D is None else feedback.probe[:-1]
    outputs, measured = runs.bank.reading[:2]
    trace = Trace(
        states=runs.plant and runs.plant.x,
        outputs=outputs if measured is None else jnp.where(measured, outputs, jnp.nan),
        estimates=runs.bank.observers.estimate,
        alive=runs.bank.alive,
        status=None,
        inputs=inputs,
        gains=gains,
        residuals=residuals,
        margins=margins,
        outcome=None,
        banks=runs.bank,
        pending=runs.pending,
        true_outputs=runs.true_output,
        probes=probes,
    )
    return trace, more


def _index(given: ArrayLike, name: str, most: int) -> Int[ArrayLike, ""]:
    """A whole number from 0 to `most`. A traced one cannot be checked for its range."""
    index = given if isinstance(given, jax.core.Tracer) else np.asarray(given)
    is_whole = index.shape == () and np.issubdtype(index.dtype, np.integer)
    if not is_whole or (isinstance(index, np.ndarray) and not 0 <= index <= most):
        raise InputError(f"{name} is {given!r}. Give one whole number from 0 to {most}.")
    return index.astype(np.int32)


def simulate(
    problem: Problem,
    method: Method,
    key: PRNGKeyArray,
    injected: ArrayLike,
    *,
    onset: ArrayLike = 0,
    sampling: str | Sampler = "uniform",
    truth: Problem | None = None,
    options: Options = Options(),
) -> Trace:
    """One simulated trial of a method, through all of the problem's steps.

    It is pure, and works under `jit`, `vmap`, `scan`, `grad` and `shard_map`. Under the exclusion
    gains, which come from a linear programme, a gradient takes that programme's solution as fixed.

    Args:
        problem, method: what the bank is told, and its parts.
        key: a JAX random key, from which all of the trial's noise is drawn.
        injected: the true mode's index in `problem.names`, or in those of the `truth`.
        onset: the fault's first step. One after 0 needs a problem with `late_onset=True`.
        sampling: the noise's law as a `Study` names it, or a `Simulation`'s sampler.
        truth: another problem, whose plant and modes are simulated in place of the model's. To
            inject a mode that is not watched, watch it there.
        options: what the bank works out.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1, inputs=1)
        >>> problem = zj.Problem.of(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)])
        >>> trial = jax.vmap(lambda key: zj.simulate(problem, zj.Method(), key, 1))
        >>> trial(jax.random.split(jax.random.key(0), 100)).alive[:, -1].sum(axis=0).tolist()
        [0, 100]
    """
    bank = Bank(problem, method, options)
    bank = dataclasses.replace(bank, problem=dataclasses.replace(problem, truth=None))
    if not eqx.is_array(key) or jax.random.key_data(key).ndim != 1:
        raise InputError("key must be one jax.random.key. Use jax.vmap for several.")
    world = problem if truth is None else truth
    if not isinstance(world, Problem) or world.models.sizes[1:] != problem.models.sizes[1:]:
        raise InputError("truth must be a Problem with the same inputs and outputs.")
    if world.models.D is not None and problem.models.D is None:
        raise InputError("truth has feedthrough, so the problem needs it too. Give it a D.")
    injected = _index(injected, "injected", len(world.names) - 1)
    onset = _index(onset, "onset", problem.steps)
    may_be_late = isinstance(onset, jax.core.Tracer) or onset != 0
    if may_be_late and any(one.covers is None and len(one.names) > 1 for one in (problem, world)):
        raise InputError("a later onset needs late_onset=True, in the problem and in any truth.")
    if isinstance(world.truth, NoTruth):
        raise InputError(world.truth.reason)
    plant = (world.truth or Truth.of_models(world.models)).with_sampling(sampling)
    plant = dataclasses.replace(plant, onset=jnp.stack([onset, onset]))
    if isinstance(injected, jax.core.Tracer):  # Out of its range, it gives outputs of NaN.
        is_a_mode = (injected >= 0) & (injected < len(world.names))
        plant = dataclasses.replace(plant, noise_scale=jnp.where(is_a_mode, 1.0, jnp.nan))
    return simulated(bank, Simulator(plant, world.initial_set, jnp.asarray(injected), key))


@entry_point
def simulated(bank: Bank, simulator: Simulator) -> Trace:
    """The trace of a bank on a simulated plant."""

    def step(run: Run, _: None) -> tuple[Run, None, Move]:
        run, move = advance(bank, simulator, run)
        return run, None, move

    return traced(bank, step, begin(bank, simulator), None, bank.problem.steps)[0]


def _rows(given: ArrayLike, name: str, width: int) -> Float[Array, "rows width"]:
    rows = jnp.asarray(given, float)
    rows = rows[:, None] if rows.ndim == 1 and width == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != width:
        raise InputError(f"{name} has the shape {rows.shape}. Give one row of {width} a step.")
    return rows


def observe(
    problem: Problem,
    method: Method,
    inputs: ArrayLike,
    outputs: ArrayLike,
    *,
    parameters: ArrayLike | None = None,
    options: Options = Options(),
) -> Trace:
    """A method's trace on given inputs and outputs. It is pure, as `simulate` is.

    Args:
        problem, method: what the bank is told, and its parts. The data set the number of steps.
        inputs: u(0) to u(steps - 1), one a row. With feedthrough, u(steps) too.
        outputs: y(0) to y(steps). A NaN is a missing measurement.
        parameters: for a scheduled plant, its parameters at each output.
        options: what the bank works out.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.01, noise=0.01, initial_set=0.01)
        >>> problem = zj.Problem.of(plant, [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=0.5)])
        >>> zj.observe(problem, zj.Method(), [1.0, 1.0], [0.0, 0.5, 0.75]).alive[-1].tolist()
        [False, True]
    """
    Bank(problem, method, options)  # This checks their types.
    models = problem.models
    outputs = _rows(outputs, "outputs", models.sizes[2])
    inputs = _rows(inputs, "inputs", models.sizes[1])
    steps = len(outputs) - 1
    if steps < 1 or len(inputs) not in (steps, steps + 1):
        raise InputError(
            f"there are {len(inputs)} inputs and {len(outputs)} outputs. Give an output before "
            "each input, and one after the last."
        )
    if len(inputs) == steps:
        inputs = jnp.pad(inputs, ((0, 1), (0, 0)), mode="edge")
        if models.D is not None:
            warnings.warn("with feedthrough, the last output is left out: give its input.", None, 2)
            outputs = outputs.at[-1].set(jnp.nan)
    if parameters is not None:
        count = 0 if models.scheduling is None else models.scheduling.lower.shape[-1]
        parameters = _rows(parameters, "parameters", count)
        if len(parameters) != len(outputs):
            raise InputError(f"give the parameters at each of the {len(outputs)} outputs.")
    # A rule is still asked, for its advice to the gains. With inputs given, it needs no input set.
    given = inputs if problem.given_inputs is None else problem.given_inputs
    # A risk is stated for the problem's own steps.
    horizon = steps if method.is_certain else problem.steps
    problem = dataclasses.replace(problem, steps=horizon, given_inputs=given, truth=None)
    readings = Reading(outputs, ~jnp.isnan(outputs), parameters)
    return _observed(Bank(problem, method, options), inputs, readings)


@entry_point
def _observed(bank: Bank, inputs: Float[Array, "rows inputs"], readings: Reading) -> Trace:
    def step(run: Run, _: None) -> tuple[Run, None, Move]:
        choice = bank.choose(run.bank)._replace(input=run.pending)
        input, reading = take((inputs, readings), run.bank.step + 1)
        state, report = bank.step(run.bank, choice, reading, input)
        return run._replace(bank=state, pending=input), None, (run.pending, report)

    first = Run(bank.init(take(readings, 0), inputs[0]), inputs[0], None, None)  # type: ignore[arg-type]
    return traced(bank, step, first, None, len(inputs) - 1)[0]
