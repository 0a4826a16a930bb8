"""The description of a Monte Carlo study."""

import dataclasses
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem, check_modes, has_feedthrough
from zonojax.core.statistical.deviations import told_of_deviations
from zonojax.core.systems.combining import with_combinations
from zonojax.core.systems.mode import Mode
from zonojax.core.systems.plant import Plant
from zonojax.core.systems.signals import state_count
from zonojax.core.truth.departures import Simulation
from zonojax.core.truth.truth import SAMPLINGS, UNBOUNDED, Truth
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import are_same, is_traced
from zonojax.maths.relations.relations import Relations
from zonojax.size_limits import check_limit, whole_number
from zonojax.studies.trials.axes import (
    NO_AXES,
    Cell,
    Count,
    follows_grid,
    has_functions,
    in_words,
    steps_in,
    value_at,
)
from zonojax.studies.trials.cell_table import grouped, structure_of
from zonojax.studies.trials.costs import CostModel, Trajectory, bounds_of
from zonojax.studies.trials.loops import with_equal_shapes

# A method, or a function that designs one from each cell's problem, and perhaps the cell.
MethodLike = Method | Callable[..., Method]

UNWATCHED = -1
SUMMARY_COLUMNS = (
    "method",
    "injected",
    "trials",
    "isolated",
    "wrong",
    "failed",
    "mean_step",
    "detected",
    "false_alarms",
    "mean_delay",
)
TRIAL_COLUMNS = ("cell", "trial", "status", "step", "alarm_step", "onset")
_BY_CELL = ("plant", "modes", "inputs", "onset", "controller", "limits", "simulation")
_COUNTS = ("steps", "max_generators")
_REMOVABLE = ("controller", "limits", "inputs", "simulation", "score", "relations")
_CHOICES = {
    "sampling": SAMPLINGS,
    "stop": ("isolated", "alarm"),
    "precision": ("float64", "float32"),
}


class Scenario(NamedTuple):
    """One cell of a study, as arrays."""

    problem: Problem
    truth: Truth
    # Each injected mode's index in the bank, or UNWATCHED.
    injected: Int[Array, " injected"]
    stops_at_alarm: Bool[Array, ""]
    cost_model: CostModel


@dataclass(frozen=True)
class ForSteps:
    """A function of the cell whose rows, such as a sine's, are made for the study's steps."""

    read: Callable[[Cell, int], Any]
    steps: Count

    def __call__(self, cell: Cell) -> Any:
        return self.read(cell, steps_in(self.steps, cell))


@dataclass(frozen=True, eq=False)
class Study:
    """A plant, its modes, and the simulations to run on them.

    Each method gets `trials` trials of each injected (simulated) mode in each cell, which is one
    point of the `grid`. `plant`, `modes`, `inputs`, `onset`, `controller`, `limits` and
    `simulation` may each be a function of the cell, a dict from the grid's axes to their values.
    So may `steps`, `max_generators` and each number in `settings`, which may also name an axis.
    The other attributes are the keys of a study file.

    Attributes:
        plant, modes: a `Plant`, and its `Mode`s with the healthy one first.
        methods: names, or a dict from labels to names, `Method`s or functions from a `Problem`
            to a `Method`. A function of two arguments also gets the cell.
        inject: the names of the modes to simulate; by default all but the first.
        grid: the values of each axis.
        inputs: given inputs, one row a step, for methods that do not choose their own.
        onset: the step at which the fault starts, or the first and last such step to draw from.
        stop: end a trial when the mode is "isolated", or at the first "alarm".
        sampling: the noise: "uniform", at a "vertex", "held" at one, "gaussian" or "student".
        simulation: a `Simulation`, for a true plant that differs from the model.
        precision: "float64" or "float32"; by default float64 where the device is fast in it.
        max_generators: the size of the observers' sets; by default enough to lose next to nothing.
        controller: a `Controller`, or a python-control or SciPy system from the error to the input.
        limits: the `Limits` that the plant must keep to.
        score: your own number for each trial, as a `jax.numpy` function of its `Trajectory`:
            `states`, true `outputs` and `inputs` by step, up to the verdict's `step`.
        settings, log, analysis: a study file's [method.*], [log] and [analysis] tables.
        relations: what `fit` has found to hold between the signals. `diagnose` checks them.
        source, document: the file that the study came from, and its tables as they were read.

    Examples:
        >>> plant = zj.Plant(0.9, 1, 1, disturbance=0.1, noise=0.1, initial_set=1)
        >>> def modes(cell):
        ...     return [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[cell["gain"]])]
        >>> study = zj.Study(plant, modes, inputs=[1], grid={"gain": [0.5, 0.8]}, trials=200)
        >>> len(study.cells), study.injected
        (2, ['weak'])
    """

    plant: Plant | Callable[[Cell], Plant]
    modes: Sequence[Mode] | Callable[[Cell], Sequence[Mode]] = (Mode("healthy"),)
    _: KW_ONLY
    steps: Count = 10
    trials: int = 100
    seed: int = 0
    methods: Sequence[str] | Mapping[str, str | MethodLike] = (
        "aafd",
        "exclusion-radius",
        "exclusion-norm",
    )
    inject: Sequence[str] | None = None
    grid: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    inputs: Any = None
    onset: Any = 0
    stop: str = "isolated"
    sampling: str = "uniform"
    precision: str | None = None
    max_generators: Count | None = None
    settings: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    log: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    analysis: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    controller: Any = None
    limits: Any = None
    simulation: Any = None
    score: Callable[[Trajectory], ArrayLike] | None = None
    relations: Relations | None = dataclasses.field(default=None, repr=False)
    source: str | None = None
    document: Mapping[str, Any] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("trials", 1), ("seed", 0), ("max_generators", 1)):
            value = getattr(self, name)
            if name in NO_AXES and follows_grid(value) and (callable(value) or value in self.grid):
                raise InputError(f"{name} cannot follow the grid. {NO_AXES[name]}")
            if name in NO_AXES or not (follows_grid(value) or value is None):
                object.__setattr__(self, name, whole_number(value, name, least))
        if self.seed >= 2**64:
            raise InputError("seed is too large. Give one below 2**64.")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices and (name, self.precision) != ("precision", None):
                raise unknown(name, getattr(self, name), choices)
        listed = {
            axis: v.tolist() if isinstance(v, jax.Array) else v for axis, v in self.grid.items()
        }
        object.__setattr__(self, "grid", listed)
        for axis, values in self.grid.items():
            if axis in SUMMARY_COLUMNS + TRIAL_COLUMNS:
                raise InputError(
                    f"grid.{axis}: the results have a column of that name. Rename the axis."
                )
            if np.ndim(values) != 1 or not 0 < len(values) == len(set(np.asarray(values))):
                raise InputError(f"grid.{axis} must be a list of different numbers.")
        for name in _BY_CELL:
            if isinstance(part := getattr(self, name), ForSteps):
                object.__setattr__(self, name, ForSteps(part.read, self.steps))
        cells = math.prod(map(len, self.grid.values()))
        check_limit("grid cells", cells, "Use a coarser grid.")
        self.steps_at(0)
        self.max_generators_at(0)
        check_modes(self.modes_at(0))
        if not self.injected or len(set(self.injected)) < len(self.injected):
            raise InputError("inject must name at least one mode, and each only once.")
        methods = 1 if isinstance(self.methods, str) else max(1, len(self.methods))
        in_all = self.trials * cells * len(self.injected) * methods
        check_limit(
            "trials", in_all, "That counts every cell, injected mode and method. Use fewer."
        )

    def replace(self, **changes: Any) -> "Study":
        """A copy with some attributes changed. A change to None is ignored: see `without`."""
        for name in _REMOVABLE:
            if changes.get(name, True) is None and getattr(self, name) is not None:
                warnings.warn(
                    f"{name}=None changes nothing, so the study keeps its {name}. "
                    f"Use study.without({name!r}) to remove that.",
                    stacklevel=2,
                )
        return self._changed({name: value for name, value in changes.items() if value is not None})

    def without(self, *names: str) -> "Study":
        """A copy with no "controller", "limits", "inputs", "simulation", "score" or "relations"."""
        for name in names:
            if name not in _REMOVABLE:
                raise unknown("part to remove", name, _REMOVABLE)
        return self._changed(dict.fromkeys(names))

    def _changed(self, changes: dict[str, Any]) -> "Study":
        for name in changes.keys() - {field.name for field in dataclasses.fields(self)}:
            raise unknown("setting", name, (field.name for field in dataclasses.fields(self)))
        numbers = (*_COUNTS, "settings")
        if changes.keys() & set(_BY_CELL) or any(has_functions(changes.get(n)) for n in numbers):
            changes["document"] = None
        copy = dataclasses.replace(self, **changes)
        not_in_scenarios = {"trials", "seed", "methods", "precision", "settings"}
        # A user's function of the cell may have been edited since.
        may_be_edited = any(callable(getattr(self, name)) for name in _BY_CELL + _COUNTS)
        is_fixed = self.document is not None or not may_be_edited
        if is_fixed and "scenarios" in vars(self) and changes.keys() <= not_in_scenarios:
            vars(copy)["scenarios"] = self.scenarios
        return copy

    @contextmanager
    def naming_errors(self, cell: int | None = None) -> Iterator[None]:
        """Put the file, and any cell past the first, in front of the errors of a `with` block."""
        with inside(self.source) if self.source else nullcontext():
            values = in_words(self.cells[cell] if cell else {})
            with inside(f"at {values}") if values else nullcontext():
                yield

    @functools.cached_property
    def cells(self) -> list[dict[str, float]]:
        """Every combination of the grid's values, with the last axis running fastest."""
        return [
            dict(zip(self.grid, map(float, values)))
            for values in itertools.product(*self.grid.values())
        ]

    def _at(self, value: Any, cell: int) -> Any:
        return value(self.cells[cell]) if callable(value) else value

    def steps_at(self, cell: int) -> int:
        """The number of steps in the cell with this index."""
        return steps_in(self.steps, self.cells[cell])

    def max_generators_at(self, cell: int) -> int | None:
        """The size of the sets in the cell with this index, or None for the default."""
        size = value_at(self.max_generators, "max_generators", self.cells[cell])
        return None if size is None else whole_number(size, "max_generators", 1)

    def plant_at(self, cell: int) -> Plant:
        """The plant in the cell with this index."""
        return self._at(self.plant, cell)

    def modes_at(self, cell: int) -> Sequence[Mode]:
        """The modes in the cell with this index."""
        modes = self._at(self.modes, cell)
        if any(mode.combines for mode in modes):
            return with_combinations(self.plant_at(cell), modes)
        return modes

    def loop_at(self, cell: int) -> dict[str, Any]:
        """The `controller` and the `limits` in that cell, as arguments for a `Monitor`."""
        controller = self.controller
        if _is_function_of_cell(controller):
            controller = controller(self.cells[cell])
        return {"controller": controller, "limits": self._at(self.limits, cell)}

    @functools.cached_property
    def injected(self) -> list[str]:
        """The names of the injected modes."""
        names = [mode.name for mode in self.modes_at(0)]
        if self.inject is None:
            return names[1:] or names
        injected = [self.inject] if isinstance(self.inject, str) else list(self.inject)
        for name in injected:
            if name not in names:
                raise InputError(f"inject: {unknown('mode', name, names)}")
        return injected

    def _onset_at(self, cell: int) -> list[int]:
        ends = [
            whole_number(end, "onset", 0)
            for end in np.ravel(np.array(self._at(self.onset, cell), object))
        ]
        steps = self.steps_at(cell)
        if len(ends) not in (1, 2) or ends != sorted(ends) or ends[-1] > steps:
            raise InputError(
                f"onset must be a step, or [first, last], no later than steps = {steps}."
            )
        return [ends[0], ends[-1]]

    @functools.cached_property
    def _varying(self) -> list[str]:
        """The named parameters that differ between cells or modes, or a D that some cell has."""
        first = self.plant_at(0)
        if (equations := first.equations) is None:
            plants = map(self.plant_at, range(len(self.cells)))
            return ["D"] if first.D is not None and any(map(has_feedthrough, plants)) else []
        names = set()
        for cell in range(len(self.cells)):
            with self.naming_errors(cell):
                own = getattr(self.plant_at(cell).equations, "parameters", {})
                usual = equations.parameters
                names |= {name for name, v in own.items() if not are_same(v, usual.get(name))}
                names |= {name for mode in self.modes_at(cell) for name in mode.parameters}
                names |= set(Simulation.of(self._at(self.simulation, cell)).parameters)
        return sorted(names)

    def _scenario(self, cell: int, late_onset: bool, defaults: dict[int, int]) -> Scenario:
        """The first cell with so many states adds its size of the sets to the `defaults`."""
        modes = self.modes_at(cell)
        inputs = self._at(self.inputs, cell)
        loop = self.loop_at(cell)
        plant = self.plant_at(cell).with_varying(self._varying, modes, inputs, loop)
        steps, states = self.steps_at(cell), state_count(plant)
        max_generators = self.max_generators_at(cell)
        problem = Problem.of(
            plant,
            modes,
            steps=steps,
            max_generators=max_generators or defaults.get(states),
            given_inputs=inputs,
            late_onset=late_onset,
            varying=self._varying,
            simulated=False,
            **loop,
        )
        if max_generators is None:
            defaults[states] = problem.max_generators
        if self.sampling in UNBOUNDED:
            problem = dataclasses.replace(problem, noise_variance=1 / 9)
        problem = told_of_deviations(
            problem, plant, modes, self._at(self.simulation, cell), self.sampling
        )
        by_name = {mode.name: mode for mode in modes}
        for name in set(self.injected) - by_name.keys():
            raise InputError(f"inject: {unknown('mode', name, by_name)}")
        simulated = [by_name[name] for name in (modes[0].name, *self.injected)]
        truth = Truth.of(plant, simulated, steps, late_onset, self._at(self.simulation, cell))
        truth = truth.with_sampling(self.sampling)
        truth = dataclasses.replace(truth, onset=np.array(self._onset_at(cell)))
        injected = [
            problem.names.index(name) if name in problem.names else UNWATCHED
            for name in self.injected
        ]
        cost_model = CostModel(bounds_of(problem.input_set), plant.operating_output, self.score)
        stops_at_alarm = np.array(self.stop == "alarm")
        return Scenario(problem, truth, np.array(injected), stops_at_alarm, cost_model)  # type: ignore[arg-type]

    @functools.cached_property
    def scenarios(self) -> list[Scenario]:
        """Every cell's arrays, padded where cells can so share a program. This checks them all.

        They are NumPy's arrays, or else all JAX's if the study has traced numbers.
        """
        cells, scenarios = range(len(self.cells)), list[Scenario]()
        self._warn_of_idle_axes()
        late_onset = False
        for cell in cells:
            with self.naming_errors(cell):
                late_onset |= self._onset_at(cell)[1] > 0
        defaults: dict[int, int] = {}
        for cell in cells:
            with self.naming_errors(cell):
                scenarios.append(self._scenario(cell, late_onset, defaults))
                _check_roles(scenarios[-1], scenarios[0])
                if cell == 0:
                    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(scenarios[0]))
                    check_limit(
                        "numbers in a study's tables", numbers * len(cells), "Use a coarser grid."
                    )
        for kin in grouped(cells, map(_structure_without_padding, scenarios)):
            for cell, padded in zip(kin, _padded([scenarios[cell] for cell in kin])):
                scenarios[cell] = padded
        if is_traced(scenarios):  # A trial picks from their arrays by traced indices.
            return jax.tree.map(jnp.asarray, scenarios)
        return scenarios

    def _warn_of_idle_axes(self) -> None:
        for name in _COUNTS:
            if name in self.grid and not follows_grid(getattr(self, name)):
                warnings.warn(
                    f"grid.{name} does not set the study's {name} by its name alone. "
                    f'For that, add {name} = "{name}".',
                    stacklevel=2,
                )


def groups_of(study: Study) -> list[list[int]]:
    """The indices of the cells, in groups whose scenarios have one structure."""
    return grouped(range(len(study.cells)), map(structure_of, study.scenarios))


def most_steps(study: Study) -> int:
    """The steps of the longest trials."""
    if follows_grid(study.steps):
        return max(map(study.steps_at, range(len(study.cells))))
    return study.steps_at(0)


def _check_roles(scenario: Scenario, first: Scenario) -> None:
    """The results count an injected mode in one way: as healthy, as watched, or as unwatched."""
    if (np.sign(scenario.injected) != np.sign(first.injected)).any():
        raise InputError(
            "an injected mode must be watched in all cells or in none, and the first mode in all "
            "or in none. Run these cells as separate studies."
        )


def _structure_without_padding(scenario: Scenario) -> Hashable:
    """The structure of all that `_padded` leaves as it is."""
    problem, truth = scenario.problem, scenario.truth
    rest = dataclasses.replace(problem, input_set=None, loop=None, lookahead=None)
    kinds: Any = type(problem.input_set), jax.tree.structure(problem.loop and problem.loop.law)
    return kinds, structure_of((rest, truth.models))


def _padded(scenarios: list[Scenario]) -> list[Scenario]:
    problems = with_equal_shapes([scenario.problem for scenario in scenarios])
    scenarios = [one._replace(problem=own) for one, own in zip(scenarios, problems)]
    return _with_equal_levels(_with_equal_facet_counts(scenarios))


def _is_function_of_cell(controller: object) -> bool:
    """A system can be called too, and a user's own controller takes three arguments."""
    if not callable(controller) or hasattr(controller, "dt"):
        return False
    parameters = inspect.signature(controller).parameters.values()
    return sum(parameter.default is parameter.empty for parameter in parameters) == 1


def _with_equal_levels(scenarios: list[Scenario]) -> list[Scenario]:
    """Pad the tables of true steps where a cell's ramp is shorter than another's."""
    most = max(one.truth.course.levels for one in scenarios)
    return [
        one._replace(
            truth=dataclasses.replace(one.truth, course=one.truth.course.with_levels(most))
        )
        for one in scenarios
    ]


def _with_equal_facet_counts(scenarios: list[Scenario]) -> list[Scenario]:
    """Add facets of zeros where a cell's input set has fewer than another's."""
    counts = [len(s.cost_model.bounds.facets) for s in scenarios if s.cost_model.bounds is not None]
    if len(counts) < len(scenarios) or len(set(counts)) == 1:
        return scenarios

    def padded(facets: np.ndarray) -> np.ndarray:
        return np.pad(facets, ((0, max(counts) - len(facets)), (0, 0)))

    return [
        eqx.tree_at(lambda s: s.cost_model.bounds.facets, one, replace_fn=padded)
        for one in scenarios
    ]
