"""A family of studies: a function from parameters to a study, and the bounds on the parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from zonojax.errors import InputError
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import as_bytes, namespace
from zonojax.maths.runtime.devices import has_float64
from zonojax.maths.runtime.identity import forget_conversions
from zonojax.studies.trials.study import Scenario, Study

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def checked_parameters(parameters: PyTree) -> PyTree:
    """The parameters, with each number and array as one of float64."""

    def checked(path: tuple, leaf: Any) -> Any:
        name = f"parameters{jax.tree_util.keystr(path)}"
        if callable(leaf):  # Such as a network's activation.
            return leaf
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)) or np.iscomplexobj(leaf):
            raise InputError(
                f"{name} is {leaf!r}. Give floats, such as 2.0, and keep whatever is not to be "
                "tuned inside the function."
            )
        if not np.isfinite(leaf).all():
            raise InputError(f"{name} is not finite.")
        return np.array(leaf, float)

    if not jax.tree.leaves(parameters):
        raise InputError("the study is a function, so give its first argument as parameters.")
    return jax.tree.map_with_path(checked, parameters)


def _like(arrays: PyTree, bound: Any, default: float) -> PyTree:
    """One side of the bounds, for each entry of the parameters."""

    def filled(leaf: np.ndarray, own: Any) -> np.ndarray:
        return np.array(np.broadcast_to(default if own is None else own, leaf.shape), float)

    if bound is None or (eqx.is_array_like(bound) and np.ndim(bound) == 0):
        return jax.tree.map(lambda leaf: filled(leaf, bound), arrays)
    if type(arrays) in (list, tuple):
        bound = type(arrays)(bound)
    return jax.tree.map(filled, arrays, bound)


def checked_bounds(parameters: PyTree, bounds: Any) -> tuple[PyTree, PyTree]:
    """The lower and the upper bound of each entry, which are infinite where there is none."""
    arrays = eqx.filter(parameters, eqx.is_array)
    try:
        lower, upper = (None, None) if bounds is None else bounds
        lower, upper = _like(arrays, lower, -np.inf), _like(arrays, upper, np.inf)
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a pair (lower, upper), each one number or laid out like parameters."
        ) from None
    named = jax.tree.leaves_with_path(arrays)
    for (path, leaf), low, high in zip(named, jax.tree.leaves(lower), jax.tree.leaves(upper)):
        if not ((low <= leaf) & (leaf <= high)).all():
            raise InputError(
                f"parameters{jax.tree_util.keystr(path)} is {leaf}, outside its bounds of {low} "
                f"and {high}. Start within them."
            )
    return lower, upper


class Family(eqx.Module):
    """The study for any parameters within the bounds."""

    function: Callable[[PyTree], Study] = eqx.field(static=True)
    lower: PyTree
    upper: PyTree

    @classmethod
    def of(
        cls,
        function: Callable[[PyTree], Study],
        parameters: PyTree,
        bounds: Any,
        changes: Mapping[str, object],
    ) -> "Family":
        """The family of the user's function, whose studies get these changes."""

        def changed(parameters: PyTree) -> Study:
            study = function(parameters)
            if not isinstance(study, Study):
                raise InputError(f"the function returns a {type(study).__name__}. Return a Study.")
            return study.replace(**changes)

        return cls(changed, *checked_bounds(parameters, bounds))

    def study(self, parameters: PyTree) -> Study:
        """The study of plain numbers, worked out in float64."""
        forget_conversions()
        with float64_enabled(has_float64()):
            return self.function(jax.tree.map(_as_jax, parameters))

    def scenarios(self, parameters: PyTree, first: Scenario) -> list[Scenario]:
        """The cells for traced parameters. What needs their values is the `first` study's."""
        try:
            study = self.function(parameters)
            scenarios = study.replace(max_generators=first.problem.max_generators).scenarios
        except _NEEDS_A_VALUE as error:
            raise InputError(
                "the function needs the value of a parameter, as NumPy, `float` and `if` do. "
                "Write it with jax.numpy, so that it has a gradient."
            ) from error
        except InputError as error:
            reason, is_of_tracing, _ = str(error).partition(" cannot take traced numbers")
            if not is_of_tracing:
                raise
            raise InputError(
                f"{reason} cannot depend on the parameters. Keep that constant, or compare some "
                "values in a grid. A study with limits cannot depend on them at all."
            ) from error
        problems = (
            dataclasses.replace(s.problem, lookahead=first.problem.lookahead) for s in scenarios
        )
        return [one._replace(problem=problem) for one, problem in zip(scenarios, problems)]

    def moves_input_set(self, parameters: PyTree) -> bool:
        """Whether the admissible inputs are others at parameters close by, on either side."""
        arrays, rest = eqx.partition(parameters, eqx.is_array)
        random = np.random.default_rng(0)
        nudge = jax.tree.map(
            lambda own: random.uniform(1e-4, 2e-4, own.shape) * (abs(own) + (own == 0) * 1e-6),
            arrays,
        )
        found = set()
        for moved in jax.tree.map(np.add, arrays, nudge), jax.tree.map(np.subtract, arrays, nudge):
            study = self.study(self.clipped(eqx.combine(moved, rest)))
            found.add(as_bytes([one.problem.input_set for one in study.scenarios]))
        return len(found) > 1

    @property
    def has_ranges(self) -> bool:
        """Whether some entry has two bounds."""
        pairs = zip(jax.tree.leaves(self.lower), jax.tree.leaves(self.upper))
        return any(np.isfinite(np.asarray(high) - np.asarray(low)).any() for low, high in pairs)

    def clipped(self, parameters: PyTree) -> PyTree:
        """The nearest parameters within the bounds."""
        arrays, rest = eqx.partition(parameters, eqx.is_array)
        arrays = jax.tree.map(namespace(arrays, self.lower).clip, arrays, self.lower, self.upper)
        return eqx.combine(arrays, rest)

    def drawn(self, parameters: PyTree, random: np.random.Generator) -> PyTree:
        """The parameters, with each entry that has two bounds drawn evenly between them."""

        def entry(leaf: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            low, high = np.asarray(low), np.asarray(high)
            has_both = np.isfinite(high - low)
            return np.asarray(random.uniform(*np.where(has_both, [low, high], leaf)))

        arrays, rest = eqx.partition(parameters, eqx.is_array)
        return eqx.combine(jax.tree.map(entry, arrays, self.lower, self.upper), rest)


def _as_jax(leaf: Any) -> Any:
    """The function gets JAX arrays in the descent, and so may use what only they have."""
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf
