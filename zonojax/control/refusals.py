"""Checks that the controller alone keeps the limits, or says which limits would do."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zonojax.control.limits import FAR, signal_names
from zonojax.control.loop import Loop, reason_for_no_promise
from zonojax.control.tubes import STRETCHES
from zonojax.errors import InfeasibleError
from zonojax.numerics.pytrees import take
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.model import Model


class Start(NamedTuple):
    """A loop with its initial set, its modes' names, and words that say which cell it is."""

    loop: Loop
    initial_set: Zonotope
    names: Sequence[str]
    place: str = ""


def ranges(start: Start, precision: str) -> Float[np.ndarray, "modes 2 signals"]:
    """The lowest and highest value that each watched signal can ever take, with no probe."""
    own, initial, found = start.loop.certificates, start.initial_set, []
    assert own is not None
    for mode in range(len(start.names)):
        tubes: Any = take(own.of_covers or own.of_models, mode)
        idle = (0, len(tubes.maps) - len(initial.center))
        offset, generators = (
            np.pad(initial.center, idle) - tubes.centres[0],
            np.pad(initial.generators, (idle, (0, 0))),
        )
        width = (np.abs(offset) + np.abs(generators).sum(axis=1)) @ tubes.doubts
        width += (
            np.abs(generators.T @ tubes.maps).sum(axis=0) + np.finfo(precision).eps * tubes.rounding
        )
        reach = tubes.reach[0] + width + np.outer([-1, 1], offset @ tubes.maps)
        found.append(reach.reshape(2, STRETCHES, -1).max(axis=1) * [[-1], [1]])
    return np.array(found)


def _outwards(value: float, width: float, side: int) -> str:
    """The value, rounded outwards to about a thousandth of the width."""
    unit = 10.0 ** math.floor(math.log10(max(width, 1e-12 * abs(value), 1e-290)) - 2.5)
    return f"{side * (math.floor(side * value / unit) + 1) * unit:.12g}"


def _name(row: np.ndarray, names: list[str]) -> str:
    (used,) = np.nonzero(row)
    if len(used) == 1 and row[used[0]] == 1:
        return names[used[0]]
    return " ".join(f"{row[index]:+.3g} × {names[index]}" for index in used)


def check_certified(starts: Sequence[Start], precision: str = "float64") -> None:
    """Refuse loops in which some mode may break a limit, or saturate, with no probe at all."""
    if (first := starts[0].loop).certificates is None:
        return
    found = np.array([ranges(start, precision) for start in starts])
    ends = np.array([start.loop.certificates.ends for start in starts])[:, None]  # type: ignore[union-attr]
    fails = ~((found[:, :, 0] >= ends[:, :, 0]) & (found[:, :, 1] <= ends[:, :, 1]))
    if not fails.any():
        return
    unbounded = ~(np.abs(found) < FAR / 2).all(axis=(2, 3))
    cell, mode = np.argwhere(unbounded if unbounded.any() else fails.any(axis=2))[0]
    late = ", if it may start late" if first.certificates.of_covers is not None and mode else ""
    where = f"the mode {starts[cell].names[mode]!r}{starts[cell].place}{late}"
    otherwise = "Or set filter = false for each method, to count the violations with no promise."
    if unbounded.any():
        raise InfeasibleError(
            f"limits: the controller alone cannot be shown to keep the loop stable in {where}, so "
            f"no limits would do. Change the controller, or narrow that mode. {otherwise}"
        )
    outputs, inputs = first.law.D.shape[::-1]
    states = first.certificates.watched.shape[1] - outputs - inputs
    names, needs = signal_names(outputs, states) + [f"input {i + 1}" for i in range(inputs)], []
    for signal in np.flatnonzero(fails.any(axis=(0, 1))):
        low, high = found[..., 0, signal].min(), found[..., 1, signal].max()
        name = _name(np.asarray(first.certificates.watched[signal]), names)
        needs.append(
            f"{name} from {_outwards(low, high - low, -1)} to {_outwards(high, high - low, 1)}"
        )
    raise InfeasibleError(
        f"limits: the controller alone cannot be shown to keep them without saturating in "
        f"{where}. The narrowest limits that can be proved are: {'; '.join(needs)}. {otherwise}"
    )


def warn_of_no_promise(loop: Loop, models: Model) -> None:
    """Say so if there are limits that no filter can keep."""
    if loop.limits is not None and (reason := reason_for_no_promise(loop, models)):
        warnings.warn(
            f"nothing is promised of the limits, because {reason}. Inputs are not filtered; "
            "a study counts the violations.",
            stacklevel=2,
        )
