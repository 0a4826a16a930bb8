"""A nonlinear plant's equations: as the user gave them, and as the tapes that a model runs."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zonojax.affine.graph import Graph
from zonojax.affine.tape import Tape
from zonojax.errors import InputError
from zonojax.kernels.arithmetic import float64_enabled, namespace
from zonojax.sets.interval import Interval

# The estimate of the integration error is this many times its difference from half steps.
_CAUTION = 4


def _runge_kutta(rates: Callable, x: Any, step: float, count: int) -> Any:
    for _ in range(count):
        first = rates(x)
        second = rates(x + step / 2 * first)
        third = rates(x + step / 2 * second)
        x = x + step / 6 * (first + 2 * second + 2 * third + rates(x + step * third))
    return x


@dataclasses.dataclass(frozen=True)
class Functions:
    """The next state, or with a `sample_time` the rates, and the outputs."""

    dynamics: Callable
    outputs: Callable
    sizes: tuple[int, int]
    names: tuple[str, ...]
    sample_time: float | None
    substeps: int

    def call(self, function: Callable, x: Any, u: Any, parameters: Any) -> Any:
        """One of the two functions, as a vector."""
        named = [dict(zip(self.names, parameters))] * bool(self.names)
        return jnp.ravel(jnp.asarray(function(x, u, *named), x.dtype))

    def _next(self, x: Any, u: Any, parameters: Any, finer: int = 1) -> Any:
        def moved(x: Any) -> Any:
            found = self.call(self.dynamics, x, u, parameters)
            if found.shape != x.shape:
                raise InputError(f"the equations give {len(found)} values for {len(x)} states.")
            return found

        count = finer * self.substeps
        return (
            _runge_kutta(moved, x, self.sample_time / count, count)
            if self.sample_time
            else moved(x)
        )


@functools.lru_cache(maxsize=16)
def _graphs(functions: Functions) -> list[Graph]:
    """Those of the next state, the outputs and any integration error."""

    def error(x: Any, u: Any, p: Any) -> Any:
        return _CAUTION * (functions._next(x, u, p) - functions._next(x, u, p, finer=2))

    traced = [functions._next, functools.partial(functions.call, functions.outputs), error]
    sizes = (*functions.sizes, len(functions.names))
    with float64_enabled():
        graphs = [Graph(one, sizes, float) for one in traced[: 3 if functions.sample_time else 2]]  # type: ignore[arg-type]
    if any(graph.captured for graph in graphs):
        raise InputError("the equations use a traced value. Make it one of the parameters.")
    return graphs


@functools.lru_cache(maxsize=64)
def _tapes(functions: Functions, fixed: tuple[tuple[int, float], ...]) -> list[Tape]:
    return [Tape(graph, dict(fixed), index < 2) for index, graph in enumerate(_graphs(functions))]


class Maps(eqx.Module):
    """A model's nonlinear part. Each tape takes the state, the input and the `parameters`."""

    moving: Tape = eqx.field(static=True)
    sensing: Tape = eqx.field(static=True)
    # In continuous time: the estimate of the integration error.
    error: Tape | None = eqx.field(static=True)
    parameters: Float[Array, "2 p"]
    domain: Float[Array, "2 n"] | None
    # A set whose radius passes this has diverged.
    limit: Float[Array, " n"]
    # In continuous time: the most that the flow changes a small offset by, within a step.
    mixing: Float[Array, "n n"] | None

    def at(self, tape: Tape, x: Any, u: Any, lenient: bool = True) -> Any:
        """A tape's outputs at the parameters' centres. States and inputs may be columns."""
        xp = namespace(x, u, self.parameters)
        parameters = xp.broadcast_to(self.parameters[0], (*x.shape[1:], self.parameters.shape[1])).T
        return tape(xp.concatenate([x, u, parameters]), lenient)

    def linearised(self, tape: Tape, x: Any, u: Any, steps: Any) -> tuple[np.ndarray, np.ndarray]:
        """On the host, its outputs and their central differences by each state and input."""
        shifts = np.c_[0 * steps, np.diag(steps), -np.diag(steps)]
        points = np.r_[x, u][:, None] + shifts
        values = self.at(tape, points[: len(x)], points[len(x) :])
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], np.nan_to_num((ahead - behind) / (2 * steps))


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """A plant's nonlinear part. Parameters that are not `varying` are built into the tapes."""

    functions: Functions
    parameters: Mapping[str, float]
    varying: tuple[str, ...]
    domain: Any
    limit: Any
    mixing: Any = None

    def with_varying(self, names: Iterable[str]) -> "Equations":
        """The same with only these parameters left open, which makes shorter tapes."""
        names = set(names)
        return dataclasses.replace(self, varying=tuple(n for n in self.parameters if n in names))

    def maps(self, intervals: Mapping[str, Interval] = {}) -> Maps:
        """The maps with these bounds in place of the parameters' values."""
        first = sum(self.functions.sizes)
        values = enumerate(self.parameters.items(), start=first)
        fixed = tuple((index, value) for index, (name, value) in values if name not in self.varying)
        bounds = [intervals.get(name) or Interval(self.parameters[name]) for name in self.varying]
        table: Any = np.reshape([(own.center, own.spread) for own in bounds], (-1, 2)).T
        moving, sensing, error, *_ = *_tapes(self.functions, fixed), None
        return Maps(moving, sensing, error, table, self.domain, self.limit, self.mixing)  # type: ignore[arg-type]
