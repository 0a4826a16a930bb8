"""Gives the loops of a grid's cells one shape, so that one compiled program takes them all.

A gain of 0 leaves a cell's controller fewer states, and an infinite limit fewer watched signals.
What is added is zero, and has no limit, so each cell runs as it would alone.
"""

from collections.abc import Sequence

import jax
import numpy as np

from zonojax.core.control.following import MOST_ROWS
from zonojax.core.control.limits import FAR
from zonojax.core.control.loop import Loop
from zonojax.core.control.tubes import STRETCHES
from zonojax.maths.numerics.pytrees import namespace

# Of these arrays of a `Law` and of `Tubes`, the axis of the reference's steps. Its last is held.
_STEPS = {"references": -2, "feedforward": -2, "centres": -2, "reach": -3}
# The last axis of these arrays of `Tubes` goes through the signals for each stretch in turn.
_BY_STRETCH = ("maps", "map_radii", "reach")


def _no_limits(count: int) -> np.ndarray:
    return np.tile([[-FAR], [FAR]], count)


def _grown(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return namespace(array).pad(array, [(0, new - old) for new, old in zip(shape, array.shape)])


def _padded(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The array of the field with this name, in a larger shape."""
    if name == "ends":
        return np.hstack([array, _no_limits(shape[1] - array.shape[1])])
    if name in _STEPS:
        steps = np.minimum(np.arange(shape[_STEPS[name]]), array.shape[_STEPS[name]] - 1)
        array = array.take(steps, _STEPS[name])
    if name not in _BY_STRETCH:
        return _grown(array, shape)
    by_stretch = array.reshape(*array.shape[:-1], STRETCHES, -1)
    return _grown(by_stretch, (*shape[:-1], STRETCHES, shape[-1] // STRETCHES)).reshape(shape)


def _with_equal_arrays(loops: Sequence[Loop]) -> Sequence[Loop]:
    # The bounds of a very long reference do not go row by row, so no rows can be added to them.
    steps = {len(loop.law.references) for loop in loops}
    if len(steps) > 1 and max(steps) > MOST_ROWS:
        return loops
    shapes: dict[tuple, set[tuple[int, ...]]] = {}
    for loop in loops:
        for path, array in jax.tree.leaves_with_path(loop):
            shapes.setdefault(path, set()).add(np.shape(array))
    largest = {path: tuple(map(max, *own)) for path, own in shapes.items() if len(own) > 1}

    def padded(path: tuple, array: np.ndarray) -> np.ndarray:
        # Within a user's own state, the path goes through a tuple. That state stays as it is.
        if path not in largest or not all(hasattr(key, "name") for key in path):
            return array
        return _padded(path[-1].name, array, largest[path])

    return [jax.tree.map_with_path(padded, loop) for loop in loops] if largest else loops


def with_one_shape(loops: Sequence[Loop]) -> list[Loop]:
    """These loops, each with as many states, signals and rows as the largest."""
    loops = _with_equal_arrays(loops)
    unlimited = next((_no_limits(o.limits.shape[1]) for o in loops if o.limits is not None), None)
    unfiltered = next((loop.certificates for loop in loops if loop.certificates is not None), None)
    if unfiltered is not None:  # Certificates of the same shape that let every input pass.
        zeros = jax.tree.map(np.zeros_like, unfiltered)
        unfiltered = zeros._replace(ends=_no_limits(len(zeros.watched)))
    return [
        Loop(loop.law, loop.bounds, unlimited, unfiltered)  # type: ignore[arg-type]
        if loop.limits is None or (np.abs(loop.limits) == FAR).all()
        else loop
        for loop in loops
    ]
