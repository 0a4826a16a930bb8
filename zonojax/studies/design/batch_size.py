"""How many trials a batch of tuning has, and how they are spread over the cells."""

from typing import NamedTuple

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.problem import Problem
from zonojax.maths.numerics.pytrees import as_bytes
from zonojax.maths.runtime.devices import on_cpu
from zonojax.size_limits import check_limit
from zonojax.studies.design.tunable import has_directions, has_exact_window
from zonojax.studies.trials.schedules import shares_sets
from zonojax.studies.trials.study import Study

_TRIAL_STEPS = 5120
_FEWEST_SHARED_DRAWS = 16
# Where each trial has sets of its own: enough for a network, unless that costs too much.
_FEWEST_TRIALS, _USUAL_TRIALS = 8, 64
# Multiplications in a batch's observers. With their gradient, some tenths of a second on a core.
_WORK = 8_000_000


class BatchShape(NamedTuple):
    """A batch has so many `draws` of each injected mode in each of so many random `cells`."""

    cells: int
    draws: int


def _shapes_sets(problem: Problem) -> bytes:
    m = problem.models
    sets = (m.disturbance, m.noise, m.shared, problem.initial_set)
    parts = (m.A, m.B, m.C, m.sensor_gain, m.actuator_gain.radius, [s.generators for s in sets])
    return as_bytes(parts)


def _spread_over_cells(study: Study, shared: bool, draws: int) -> int:
    """The number of cells for so many draws in all. Few, if each costs its own shared sets."""
    cells_differ = len({_shapes_sets(scenario.problem) for scenario in study.scenarios}) > 1
    most = 4 if shared and cells_differ else 32
    return min(most, 4 * len(study.cells) - 3, max(2, draws // 2))


def shape_for_cost(study: Study, method: Method, trial_steps: int = _TRIAL_STEPS) -> BatchShape:
    """The batch that costs about as much as so many steps on shared sets."""
    shared = shares_sets(study.scenarios[0].problem, method)
    trial_steps *= 1 if on_cpu() else 8
    draws = trial_steps // (1 if shared else 16) // (study.steps_at(0) * len(study.injected))
    draws = max(draws, _FEWEST_SHARED_DRAWS if shared else 0)
    cells = _spread_over_cells(study, shared, draws)
    return BatchShape(cells, max(2, draws // cells))


def _affordable_trials(problem: Problem, method: Method, in_sets: int) -> int:
    states, _, outputs = problem.models.sizes
    work = in_sets * (states + outputs)
    if has_exact_window(method):
        rows = method.test.instants(problem.steps, outputs) * outputs  # type: ignore[union-attr]
        work += len(problem.names) * rows**3 // 8
    if (maps := problem.models.maps) is not None:
        # Equations cost more than matrices, and far more if a sample has many steps to enclose.
        work *= 4 if maps.sample_time is None else 256
    trials = min(_USUAL_TRIALS, max(_FEWEST_TRIALS, _WORK // work))
    return trials if on_cpu() else 8 * trials


def batch_shape(
    study: Study, method: Method, generators: int | None, trials: int | None
) -> BatchShape:
    """The descent's batch, of at least so many `trials`, or by default of as many as are cheap."""
    problem, injected = study.scenarios[0].problem, len(study.injected)
    shared = shares_sets(problem, method)
    if trials is None and shared and not has_exact_window(method):
        return shape_for_cost(study, method, _TRIAL_STEPS // (1 if has_directions(method) else 4))
    own = getattr(method.observer, "max_generators", None)
    generators = generators or own or problem.max_generators
    in_sets = problem.steps * len(problem.names) * problem.models.sizes[0] * generators
    draws = -(-(trials or _affordable_trials(problem, method, in_sets)) // injected)
    cells = min(draws, _spread_over_cells(study, shared, draws))
    shape = BatchShape(cells, -(-draws // cells))
    sets = cells * (1 if shared else shape.draws * injected) * in_sets
    outputs = cells * shape.draws * injected * problem.steps * len(problem.names)
    mend = "Lower batch_size, steps or max_generators."
    check_limit("numbers in a batch of tuning", sets + outputs * sum(problem.models.sizes), mend)
    return shape
