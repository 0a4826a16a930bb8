"""What a descent moves: a method's arrays and floats, and any parameters of the study."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from zonojax.core.diagnosis.method import Method
from zonojax.core.diagnosis.residual_tests import DirectionTest
from zonojax.core.diagnosis.window import WindowTest
from zonojax.core.gains.safeguard import Contraction
from zonojax.maths.numerics.pytrees import acting_class


class Tunable(NamedTuple):
    """A method, and the argument of a function that gives the study."""

    method: Any
    parameters: PyTree = None

    def for_optimizer(self) -> PyTree:
        """The pytree that an optimiser and its masks see: the method, or the plain pair."""
        return self.method if self.parameters is None else tuple(self)

    def like(self, tree: PyTree) -> "Tunable":
        """The inverse of `for_optimizer`."""
        return Tunable(tree) if self.parameters is None else Tunable(*tree)


def _is_condition(node: object) -> bool:
    return isinstance(node, Contraction)


def split(tunable: Tunable) -> tuple[Tunable, Tunable]:
    """The arrays and floats to tune, and the rest. A safeguard's condition is not tuned."""
    tunable = jax.tree.map(lambda own: np.array(own) if isinstance(own, float) else own, tunable)
    return eqx.partition(tunable, eqx.is_inexact_array, is_leaf=_is_condition)


def join(arrays: Tunable, rest: Tunable) -> Tunable:
    """The inverse of `split`."""
    return eqx.combine(arrays, rest, is_leaf=_is_condition)


def has_directions(method: Method) -> bool:
    """Whether its test is one of ours along given directions."""
    is_ours = acting_class(method.test) in (WindowTest, DirectionTest)
    return is_ours and method.test.directions is not None  # type: ignore[union-attr]


def has_exact_window(method: Method) -> bool:
    """Whether its test is the window's linear programme."""
    return acting_class(method.test) is WindowTest and not has_directions(method)


def array_names(arrays: Tunable) -> list[str]:
    """The name of each leaf, such as `method.observer.gain.share`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(arrays)]
    return [jax.tree_util.keystr(path).lstrip(".") for path in paths]


def whole_floats(part: object, name: str) -> Iterator[str]:
    """The fields that are declared as floats and hold an int, which has no gradient."""
    if not isinstance(part, eqx.Module):
        return
    for field in dataclasses.fields(part):
        value, own = getattr(part, field.name), f"{name}.{field.name}"
        is_users = not type(part).__module__.startswith("zonojax.")
        is_float = field.type in (float, "float") and not field.metadata.get("static")
        if is_users and is_float and type(value) is int:
            yield own
        yield from whole_floats(value, own)
