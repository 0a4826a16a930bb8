"""The unit in which each array is stepped, so that one learning rate suits them all."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.systems.nominal import Nominal
from zonojax.studies.design.constraints import Constraints
from zonojax.studies.design.family import Family
from zonojax.studies.design.tunable import Tunable, has_directions, join, split

LEARNING_RATE = 0.04
# A step may change the margins by this share of their size.
_GENTLE = 0.25
_RUNG = 3
_LEAST_UNIT = 1e-12

Margins = Float[np.ndarray, "..."]


def _size(leaf: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(leaf)))) if np.size(leaf) else 0.0


def _usual_unit(leaf: np.ndarray) -> float:
    """√(2/inputs) is the size of a layer's weights. An array that starts larger keeps its own."""
    inputs = max([2, *np.shape(leaf)[-1:]])
    return max(_size(leaf), (2 / inputs) ** 0.5)


def _change(before: Margins, after: Margins) -> float:
    """The mean change, as a share of the mean margin. Those far above 1 count as 2."""
    before, after = (np.nan_to_num(np.minimum(own, 2), nan=-2) for own in (before, after))
    return float(np.abs(after - before).mean() / (np.abs(before).mean() + 1e-30))


def _gentle_unit(
    leaf: np.ndarray, margins_with: Callable[[np.ndarray], Margins], before: Margins
) -> float:
    """The usual unit, lowered towards the array's own size until a step in it is gentle.

    An array may be small because it starts near 0, or because its physical unit is large. Only its
    effect tells which.
    """
    unit, least = _usual_unit(leaf), max(_size(leaf), _LEAST_UNIT)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], np.shape(leaf))
    while unit > _RUNG * least:
        if _change(before, margins_with(np.asarray(leaf + LEARNING_RATE * unit * signs))) < _GENTLE:
            break
        unit /= _RUNG
    return unit


def _known_units(
    arrays: Tunable, problem: Problem, constraints: Constraints, family: Family | None
) -> Tunable:
    """The units that follow from the problem and the bounds, and NaN for the other arrays."""
    units = jax.tree.map(lambda _: np.nan, arrays)
    if constraints.inputs is not None:
        size = 3 * constraints.inputs.radius + 1e-30
        units = eqx.tree_at(lambda own: own.method.input_rule.inputs, units, size)
    if constraints.stability is not None:
        states, outputs = Nominal.of(problem.model(0)).scales()
        ratios = states[:, None] / outputs
        size = ratios * (_size(constraints.stability.anchor / ratios) or 1.0)
        units = eqx.tree_at(lambda own: own.method.observer.gain.gains, units, size)
    if has_directions(arrays.method):  # `spread_of` sizes these.
        units = eqx.tree_at(lambda own: own.method.test.directions, units, 1.0)
    if family is not None:

        def half_range(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            half = np.where(high > low, (high - low) / 2, 1)
            return np.where(np.isfinite(half), half, np.nan)

        units = units._replace(parameters=jax.tree.map(half_range, family.lower, family.upper))
    return units


def units_of(
    start: Tunable,
    problem: Problem,
    constraints: Constraints,
    family: Family | None,
    margins: Callable[[Tunable], Margins] | None,
) -> Tunable:
    """Each array's unit. Without a way to get a batch's `margins`, none is lowered."""
    arrays, rest = split(start)
    leaves = jax.tree.leaves(arrays)
    structure: Any = jax.tree.structure(arrays)
    known = structure.flatten_up_to(_known_units(arrays, problem, constraints, family))
    before = margins(start) if margins and any(np.isnan(own).any() for own in known) else None

    def unit(index: int) -> np.ndarray:
        def margins_with(leaf: np.ndarray) -> Margins:
            assert margins is not None
            changed = [*leaves[:index], leaf, *leaves[index + 1 :]]
            return margins(join(structure.unflatten(changed), rest))

        own = _usual_unit(leaves[index])
        if before is not None and np.isnan(known[index]).any():
            own = _gentle_unit(np.asarray(leaves[index]), margins_with, before)
        return np.where(np.isnan(known[index]), own, known[index])

    return structure.unflatten([unit(index) for index in range(len(leaves))])


def spread_of(start: Tunable) -> Float[np.ndarray, "2 rows rows"] | None:
    """The root of the directions' second moment, and its inverse.

    Good directions cancel the large unknowns, such as the initial state. Steps in these
    coordinates keep the cancellations, whatever the outputs' units.
    """
    if not has_directions(start.method):
        return None
    test = start.method.test
    directions = np.reshape(test.directions, (-1, np.shape(test.directions)[-1]))
    sizes = np.sqrt(np.mean(directions**2, axis=0))
    sizes = np.where(sizes > 0, sizes, _size(sizes) or 1.0)
    moment = (directions / sizes).T @ (directions / sizes) / len(directions)
    values, axes = np.linalg.eigh(moment)
    # Where there are too few directions to show a spread, they must still be free to turn.
    floor = 0.1 if len(directions) < 4 * len(sizes) else 1e-6
    # A window's directions sit at sharp corners of its support, which long steps fall off.
    step = 0.06 if isinstance(test, WindowTest) else 0.3
    root = step * (axes * np.sqrt(np.maximum(values, floor))) @ axes.T * sizes
    return np.array([root, np.linalg.inv(root)])
