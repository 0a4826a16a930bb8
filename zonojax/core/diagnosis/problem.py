"""What a bank of observers is told: the models, the initial set and the admissible inputs."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.core.control.loop import Loop
from zonojax.core.control.refusals import Start, check_starts
from zonojax.core.diagnosis.lookahead import UNIFORM_VARIANCE, Lookahead
from zonojax.core.diagnosis.showing import steps_to_show
from zonojax.core.gains.steady_state import enough_generators
from zonojax.core.systems.arguments import in_float64, shaped
from zonojax.core.systems.combining import with_combinations
from zonojax.core.systems.delayed_start import initial_set_of
from zonojax.core.systems.dynamics import flowing_of, in_continuous_time
from zonojax.core.systems.mode import Mode, with_feedthrough_for
from zonojax.core.systems.model import INTERVALS, Model, stack_models
from zonojax.core.systems.operating_point import (
    changed_matrices,
    may_be_nonzero,
    require_known_output_shifts,
)
from zonojax.core.systems.parameters import warn_of_lost_tolerances
from zonojax.core.systems.plant import Plant
from zonojax.core.truth.truth import NoTruth, Truth
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import is_traced, namespace, on_host, require_values, take
from zonojax.maths.numerics.records import Record
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.input_sets import InputSet, Polytope
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit

# The steps of a problem that watches a plant for as long as it runs.
ENDLESS = 2**31 - 1


class Problem(Record):
    """The models of all modes together, for designs that need them. `Problem.of` makes one.

    Attributes:
        models: the watched modes' models, stacked along a leading axis.
        covers: for a fault that may start late, models that hold both the first mode and each
            mode. The observers follow them until the alarm, so their sets hold for any onset.
        initial_set: a set that holds x(0), and then what any delay lines hold.
        input_set: the admissible inputs, if a method may choose them.
        given_inputs: the inputs of a passive study, one row a step; the last row is held.
        names, steps, max_generators: the modes' names, the horizon, and the size of the sets.
        loop: the controller and the limits, if there are any.
        noise_variance: the share of each noise bound's square that statistical tests assume.
        noise_bounds: the sets of the shared noise, the disturbance and the noise, before any
            matrix or sampling.
        operating_input: u₀; by default that of the first model.
        observed_modes: each observer's mode, by which parts look up their arrays, if a mode has
            several observers.
        truth: what `simulate` runs, where the plant or the modes say more of it than the models.
        three_sigmas: where a study gives standard deviations, the generators of each mode's
            disturbance and noise at three of them. Kalman filters take these for the bounds.
        lookahead: how the default inputs look ahead, where none are given and one step is too short
            to see their effect. It is None otherwise, and for traced numbers.
        with_profile: the names of the modes that have a profile.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])]
        >>> zj.Problem.of(plant, modes, steps=10).names
        ('healthy', 'weak')
    """

    models: Model
    covers: Model | None
    initial_set: Zonotope
    input_set: InputSet | None
    given_inputs: Float[Array, "steps inputs"] | None
    names: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    max_generators: int = eqx.field(static=True)
    loop: Loop | None = None
    noise_variance: float = eqx.field(default=UNIFORM_VARIANCE, static=True)
    noise_bounds: tuple[Zonotope, Zonotope, Zonotope] | None = None
    operating_input: Float[Array, " inputs"] | None = None
    observed_modes: tuple[int, ...] | None = eqx.field(default=None, static=True)
    truth: Truth | NoTruth | None = None
    three_sigmas: tuple[Float[Array, "modes n _"], Float[Array, "modes outputs _"]] | None = None
    lookahead: Lookahead | None = None
    with_profile: tuple[str, ...] = eqx.field(default=(), static=True)

    @classmethod
    def of(
        cls,
        plant: Plant,
        modes: Sequence[Mode] = (Mode("healthy"),),
        *,
        steps: int = 10,
        max_generators: int | None = None,
        given_inputs: Any = None,
        late_onset: bool = False,
        unevenness: float = 0,
        varying: Sequence[str] = (),
        controller: Any = None,
        limits: Any = None,
        simulated: bool = True,
    ) -> "Problem":
        """The problem of telling the watched `modes` of `plant` apart.

        For a sampled plant, a step's length may be off by the share `unevenness`. For a nonlinear
        one, `varying` names the parameters that stay data even if no mode changes them. In a closed
        loop a D of zeros is no feedthrough, unless `varying` has "D". Unless it is to be
        `simulated`, it gets no warning of limits that cannot be promised, and no `truth`.
        `simulate` then draws whatever the models allow.

        The numbers may be traced, unless there are limits. `max_generators` suits the healthy
        mode's Kalman filter by default. If that mode is traced, it follows from the shapes alone.
        Give it for problems to be stacked.
        """
        check_modes(modes)
        require_values("a size or a flag", steps, max_generators, late_onset, unevenness)
        plant = in_float64(plant)
        modes = with_combinations(plant, modes)
        has_loop = controller is not None or limits is not None
        if has_loop and "D" not in varying and plant.D and not has_feedthrough(plant):
            plant = eqx.tree_at(lambda own: own.D, plant, None)
        plant = with_feedthrough_for(plant, modes)
        watched = [mode for mode in modes if mode.watched]
        count, inputs = len(watched), plant.sizes[1]
        changed = [name for mode in modes for name in mode.parameters]
        plant = plant.with_varying([*varying, *changed], modes, given_inputs, controller)
        models = [
            Model.covering(plant, watched[0], mode, unevenness)
            if mode.profile
            else Model.of(plant, mode, unevenness)
            for mode in watched
        ]
        _warn_of_twins(watched, models)
        _warn_of_an_unmoved_operating_point(plant, modes)
        warn_of_lost_tolerances(plant, modes)
        if max_generators is None:
            max_generators = enough_generators(models[0])
        states = models[0].sizes[0]
        if max_generators < states:
            raise InputError(
                f"max_generators is {max_generators}. Give at least the {states} states."
            )
        check_limit("generators", max_generators, "Lower max_generators.")
        check_limit(
            "numbers in one trial's sets", count * states * max_generators, "Lower max_generators."
        )
        if late_onset and count > 1:
            models += [Model.covering(plant, watched[0], mode, unevenness) for mode in watched]
        both = stack_models(models)
        # A sampled mode on a plant that was rebuilt carries the disturbance in its fault.
        steady = [
            mode.steady and (mode.origin is None or plant.sampling is not None) for mode in watched
        ]
        if any(steady) and plant.equations is None:
            flags = np.pad(np.array(steady, float), (0, len(models) - count))
            both = dataclasses.replace(both, steady=flags)  # type: ignore[arg-type]
        if inputs == 0:
            given_inputs = np.zeros((1, 0))
        elif given_inputs is not None:
            rows = as_real(given_inputs, "inputs")
            given_inputs = shaped(namespace(rows).atleast_2d(rows), "inputs", None, inputs)
        own, admissible, loop = take(both, slice(count)), _input_set(plant), None
        covers = take(both, slice(count, None)) if len(models) > count else None
        if has_loop:
            loop = Loop.of(plant, controller, limits, admissible, own, covers)
            if loop.limits_an_output(plant.sizes[2]):
                require_known_output_shifts(plant, watched, covers is not None)
        problem = cls(
            own,
            covers,
            initial_set_of(plant, own, covers),
            admissible,
            given_inputs,
            tuple(mode.name for mode in watched),
            steps,
            max_generators,
            loop,
            noise_bounds=_noise_bounds(plant, watched, both, covers is not None),
            operating_input=None if plant.equations is None else plant.operating_input,
            with_profile=tuple(mode.name for mode in watched if mode.profile),
        )
        if given_inputs is None and (needed := steps_needed(problem)) > 1:
            lookahead = Lookahead.of(problem.model(0), needed)
            problem = dataclasses.replace(problem, lookahead=lookahead)
        if simulated:
            return _ready_to_simulate(problem, plant, watched)
        # A sampled plant that changes its mode late does not just go from one model to the other.
        unknown = NoTruth("make this problem with Problem.of and simulated=True.")
        needs_truth = (covers and plant.sampling) or own.channels
        return dataclasses.replace(problem, truth=unknown) if needs_truth else problem

    @property
    def awaits_fault(self) -> bool:
        """Whether a fault may begin late or grow, so that its mode holds the healthy one."""
        return self.covers is not None or bool(self.with_profile)

    def model(self, mode: int) -> Model:
        """The model of one mode."""
        return take(self.models, mode)

    def admissible_inputs(self) -> InputSet:
        """The input set, which a method that chooses inputs cannot do without."""
        if self.input_set is None:
            raise InputError(
                "the plant has no input set. "
                "Add plant.inputs, such as { radius = [1, 1] }, or give "
                "the inputs in an [inputs] table."
            )
        return self.input_set


def _ready_to_simulate(problem: Problem, plant: Plant, modes: Sequence[Mode]) -> Problem:
    if problem.loop is not None and problem.loop.limits is not None:
        precision = jnp.result_type(float).name
        try:
            check_starts([Start(problem.loop, problem.models, problem.names)], precision, True)
        except InputError as error:
            warnings.warn(f"nothing is promised of the {error}", stacklevel=3)
    late = problem.covers is not None
    says_more = any(mode.profile or mode.actual or mode.steady or mode.acts_on for mode in modes)
    says_more |= bool(plant.parameters) or (
        plant.sampling is not None and problem.models.A.radius is not None
    )
    says_more |= problem.models.channels is not None
    if not (says_more or plant.initial_state is not None or (late and plant.sampling)):
        return problem
    try:
        truth: Truth | NoTruth = Truth.of(plant, [modes[0], *modes], problem.steps, late)
    except InputError as error:  # The problem still serves for all else.
        truth = NoTruth(str(error))
    return dataclasses.replace(problem, truth=truth)


def steps_needed(problem: Problem) -> int:
    """The steps that a rule must look ahead to see the inputs' effect; 1 for traced numbers."""
    parts: tuple = problem.models, problem.initial_set.center, problem.input_set
    if problem.input_set is None or is_traced(parts):
        return 1
    models, start, inputs = parts if on_host(parts) else jax.device_get(parts)
    return steps_to_show(models, start, inputs, problem.steps)


def has_feedthrough(plant: Plant) -> bool:
    """Whether the plant's D can be anything but zero."""
    if plant.D is None:
        return False
    if plant.equations is not None or not on_host(plant.D):
        return True
    moves = any(own and own.D is not None for own in (plant.scheduling, *plant.parameters.values()))
    return moves or bool(np.any(plant.D.magnitude))


def resting_input(problem: Problem) -> Float[Array, " inputs"]:
    """The input from which probes and energy count. A nonlinear model's equations need none."""
    if problem.operating_input is not None:
        return jnp.asarray(problem.operating_input)
    return jnp.asarray(problem.models.operating_input)[0]


def _noise_bounds(
    plant: Plant, modes: Sequence[Mode], models: Model, late: bool
) -> tuple[Zonotope, Zonotope, Zonotope]:
    shared = Zonotope(np.zeros(1), []) if plant.shared_noise is None else plant.shared_noise.bounds
    disturbance = plant.disturbance
    if plant.sampling is not None:
        count = plant.sampling.E.shape[1]
        disturbance = Zonotope(disturbance.center[:count], disturbance.generators[:count])
    has_covers = late or any(mode.profile for mode in modes)
    given = [mode.origin or mode for mode in modes]
    differs = any(
        own.disturbance is not None or (has_covers and own.E is not None) for own in given
    )
    # What an uncertain A alters of a fault or of a mean is among the generators, and is no noise.
    flows = [flowing_of(plant, mode) for mode in modes if models.A.radius is not None]
    radii = [own.sampling.radii["A"] for own in flows if own and own.sampling.radii]
    if differs or may_be_nonzero(*radii):
        # No one law serves all generators. One entry whose mean may be at its bound assumes none.
        count = models.disturbance.generators.shape[-1]
        disturbance = Zonotope(np.full(1, float(count)), np.ones((1, count)))
    return shared, disturbance, plant.noise


def check_modes(modes: Sequence[Mode]) -> None:
    """Refuse a list of modes that no bank can be built for."""
    check_limit("modes", len(modes))
    if not modes or not modes[0].watched:
        raise InputError("modes must start with a watched mode, the healthy one.")
    if modes[0].profile:
        raise InputError("the first mode is the healthy one, and cannot have a profile.")
    names = [mode.name for mode in modes]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two modes are named {name!r}. Rename one.")


def _warn_of_twins(modes: Sequence[Mode], models: Sequence[Model]) -> None:
    seen: dict[bytes, str] = {}
    for mode, model in zip(modes, models):
        intervals = [getattr(model, name) for name in INTERVALS if getattr(model, name)]
        parts = [part for interval in intervals for part in (interval.center, interval.spread)]
        parts += [] if model.maps is None else [model.maps.parameters]
        if on_host(parts, model.bias, sets := (model.shared, model.disturbance)):
            parts += [model.bias, *(own.center for own in sets)]
            parts += [own.generators[:, own.generators.any(axis=0)] for own in sets]
            twin = seen.setdefault(b"".join((part + 0.0).tobytes() for part in parts), mode.name)
            if twin != mode.name:
                warnings.warn(
                    f"the modes {twin!r} and {mode.name!r} are the same, so nothing can tell them "
                    "apart. Change or remove one.",
                    stacklevel=3,
                )


def _warn_of_an_unmoved_operating_point(plant: Plant, modes: Sequence[Mode]) -> None:
    """A real leak also moves the operating point, which a mode's own A does only if told to."""
    point = plant.operating_input, plant.operating_output
    if plant.equations is not None or not on_host(point) or not any(map(np.any, point)):
        return
    for mode in modes[1:]:
        given = (mode.origin and in_continuous_time(plant, mode)) or mode
        own = " and ".join(name for name in changed_matrices(plant, given) if name != "B")
        if own and given.fault is None and given.acts_on is None:
            warnings.warn(
                f"mode {mode.name!r} has its own {own}, which acts only on the deviation from the "
                "operating point. If the fault also moves that point, as a leak does, set "
                'acts_on = "absolute". If it does not, set acts_on = "deviation".',
                stacklevel=3,
            )


@functools.lru_cache(maxsize=4)  # A grid's cells mostly have the same inputs.
def _polytope_of(rows: tuple[tuple[float, ...], ...]) -> Polytope:
    """The zonotope whose centre is the first column, by its vertices."""
    columns = np.array(rows)
    vertices = Zonotope(columns[:, 0], columns[:, 1:]).vertices()
    # In descending order, the all-positive corner wins ties.
    return Polytope(vertices[np.lexsort(-vertices.T[::-1])])


def _input_set(plant: Plant) -> InputSet | None:
    if not isinstance(plant.inputs, Zonotope):
        return plant.inputs
    with inside("inputs"):
        if not is_traced(plant.inputs):
            rows = np.c_[plant.inputs.center, plant.inputs.generators].tolist()
            return jax.tree.map(np.copy, _polytope_of(tuple(map(tuple, rows))))
        # Which corners are vertices is not known, and the others do no harm.
        generators = plant.inputs.generators
        check_limit("vertices of an input set", 2 ** generators.shape[1])
        signs = np.array(list(itertools.product([1, -1], repeat=generators.shape[1])))
        corners = Polytope(plant.inputs.center + (signs[:, None] * generators).sum(axis=2))
        return eqx.tree_at(lambda own: own.is_box, corners, ((generators != 0).sum(0) <= 1).all())
