"""Chooses where the descents start: the best of some candidates, or shaken copies of a method."""

from collections.abc import Sequence

import jax
import numpy as np

from zonojax.studies.design.scaling import spread_of, units_of
from zonojax.studies.design.starts import Design, candidate_designs, surveyed_designs
from zonojax.studies.design.stepper import FOR_STARTS, Stepper
from zonojax.studies.design.tunable import Tunable
from zonojax.studies.design.tuning import Recipe, feasible
from zonojax.studies.trials.study import Study

_SHAKE = 0.2
_FEWEST_TRIALS = 20
_FEWEST_DRAWS = 8


def _best_of(stepper: Stepper, candidates: Sequence[Tunable], count: int) -> list[Tunable]:
    """The candidates of least loss on common trials, best first."""
    batches = range(FOR_STARTS, FOR_STARTS - (-_FEWEST_TRIALS // stepper.batch_size))
    order = np.argsort(stepper.losses(candidates, batches).mean(axis=1), kind="stable")
    return [candidates[index] for index in np.resize(order, count).tolist()]


def _shaken(stepper: Stepper, start: Tunable, count: int, seed: int) -> list[Tunable]:
    """Noisy copies. An array that two steps leave alone stays: the user may have frozen it."""
    state = stepper.state(start)
    moved = stepper.step(stepper.step(state, FOR_STARTS)[0], FOR_STARTS)[0]
    pair = jax.device_get((state.scaled, moved.scaled))
    random = np.random.default_rng(seed)

    def copy(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        if np.allclose(before, after, rtol=1e-6, atol=0):
            return before
        return np.asarray(before + _SHAKE * random.normal(size=before.shape), before.dtype)

    return [stepper.tunable(jax.tree.map(copy, *pair)) for _ in range(count)]


def _with_other_parameters(stepper: Stepper, starts: list[Tunable], seed: int) -> list[Tunable]:
    """The starts, with the best of some random parameters in all but the first.

    Where sensors should go has many local optima, and a descent stays in the basin of its start.
    """
    family, first = jax.device_get(stepper.descent.family), starts[0]
    if family is None or len(starts) == 1:
        return starts
    others = _shaken(stepper, first, len(starts) - 1, seed)
    if family.has_ranges:
        random = np.random.default_rng(seed)
        count = max(_FEWEST_DRAWS, int(stepper.descent.iterations) // 4)
        drawn = [family.drawn(first.parameters, random) for _ in range(count)]
        others = _best_of(stepper, [Tunable(first.method, own) for own in drawn], len(others))
    parameters = [family.clipped(other.parameters) for other in others]
    return [first, *(Tunable(own.method, new) for own, new in zip(starts[1:], parameters))]


def _designs(
    study: Study, blank: Tunable, design: Design, recipe: Recipe, count: int, stepper: Stepper
) -> list[Tunable]:
    designs = candidate_designs(study, design, recipe.aim, count)
    if design.directions is not None:
        settings = recipe.aim, count, recipe.precision, recipe.iterations
        designs = surveyed_designs(study, designs, *settings)
    starts = [blank._replace(method=feasible(study, one.method())) for one in designs]
    return starts if len(starts) == count else _best_of(stepper, starts, count)


def _in_its_units(study: Study, start: Tunable, stepper: Stepper) -> Stepper:
    def margins(tunable: Tunable) -> np.ndarray:
        return np.asarray(stepper.measure(stepper.state(tunable), [FOR_STARTS]).margins)

    constraints, family = jax.device_get((stepper.descent.constraints, stepper.descent.family))
    units = units_of(start, study.scenarios[0].problem, constraints, family, margins)
    return stepper.replace(units=units, spread=spread_of(start))


def chosen_starts(
    study: Study,
    blank: Tunable,
    design: Design | None,
    recipe: Recipe,
    count: int,
    stepper: Stepper,
) -> tuple[Stepper, list[Tunable]]:
    """The stepper in units that suit the first start, and so many starts.

    They are like the `design` if there is one. If not, the first is the user's `blank`.
    """
    if design is None:
        starts = [blank._replace(method=feasible(study, blank.method))]
    else:
        starts = _designs(study, blank, design, recipe, count, stepper)
    if recipe.scale:
        stepper = _in_its_units(study, starts[0], stepper)
    if len(starts) < count:
        copies = _shaken(stepper, starts[0], count - 1, study.seed)
        starts += [one._replace(method=feasible(study, one.method)) for one in copies]
    return stepper, _with_other_parameters(stepper, starts, study.seed)
