"""Limits on a plant's true outputs and states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from zonojax.core.systems.model import Model
from zonojax.errors import InputError, inside, unknown
from zonojax.maths.numerics.pytrees import Description
from zonojax.maths.sets.zonotope import Zonotope

# Stands for no limit in arrays, where an infinity would spoil gradients.
FAR = 1e30


@dataclass(frozen=True, eq=False)
class Limits(Description):
    """Bounds that a plant must keep to. Each is a pair (lower, upper), or a dict with those keys.

    An end may be infinite or left out, and one number may serve all entries.

    Attributes:
        outputs: for the true outputs, which have no noise and no sensor's gain.
        states: for the states.

    Examples:
        >>> zj.Limits(outputs=(-0.1, [0.1, float("inf")])).states is None
        True
    """

    outputs: Sequence | Mapping | ArrayLike | None = None
    states: Sequence | Mapping | ArrayLike | None = None

    @classmethod
    def of(cls, given: object) -> "Limits":
        """The limits of a dict of arguments, or themselves."""
        if isinstance(given, Limits):
            return given
        if not isinstance(given, Mapping):
            raise InputError("give Limits, such as Limits(outputs=(-1, 1)).")
        for key in given.keys() - {"outputs", "states"}:
            raise unknown("key", key, ("outputs", "states"))
        return cls(**given)

    def ends(self, outputs: int, states: int) -> Float[np.ndarray, "2 outputs+states"]:
        """The lower and the upper limits, of the outputs and then the states."""
        if self.outputs is None and self.states is None:
            raise InputError("is empty. Give limits on outputs or states, or leave it out.")
        parts = []
        for name, count in ("outputs", outputs), ("states", states):
            with inside(name):
                parts.append(_ends(getattr(self, name), count))
        return np.hstack(parts)


def _ends(given: Any, count: int) -> Float[np.ndarray, "2 count"]:
    if isinstance(given, Mapping):
        for key in given.keys() - {"lower", "upper"}:
            raise unknown("key", key, ("lower", "upper"))
        given = given.get("lower"), given.get("upper")
    if given is None:
        given = -FAR, FAR
    if not hasattr(given, "__len__") or len(given) != 2:
        raise InputError("give a lower and an upper limit.")
    if all(end is None for end in given):
        raise InputError("is empty, so it limits nothing. Give lower, upper or both.")
    ends = []
    for name, end, default in zip(("lower", "upper"), given, (-FAR, FAR)):
        try:
            values = np.array(default if end is None else end, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers, of which any may be inf.") from None
        if np.isnan(values).any():
            raise InputError(f"{name} has NaN. Write inf for no limit.")
        if values.shape not in ((), (count,)):
            raise InputError(
                f"{name} needs {count} numbers, or one for all. Write inf for no limit."
            )
        ends.append(np.broadcast_to(np.clip(values, -FAR, FAR), count))
    if (ends[0] >= ends[1]).any():
        raise InputError("give lower < upper.")
    return np.array(ends)


def signal_names(outputs: int, states: int) -> list[str]:
    """What messages and figures call the entries of `Limits.ends`."""
    return [f"output {i + 1}" for i in range(outputs)] + [f"state {i + 1}" for i in range(states)]


def check_start(ends: np.ndarray, model: Model, initial_set: Zonotope) -> None:
    """Refuse limits that the initial set does not lie within."""
    (states, _, outputs), linear = model.sizes, model.maps is None and model.D is None
    start = np.vstack([model.C.center, np.eye(states)]) @ initial_set + np.pad(
        model.bias, (0, states)
    )
    for index, name in enumerate(signal_names(outputs, states)):
        low, high = (float(start.center[index] + side * start.radius[index]) for side in (-1, 1))
        room = 1e-12 * max(abs(low), abs(high))
        if (linear or index >= outputs) and (
            low < ends[0, index] - room or high > ends[1, index] + room
        ):
            raise InputError(
                f"they exclude the start: {name} may begin anywhere from {low:.6g} to {high:.6g}. "
                "Widen its limits, or narrow initial_set."
            )
