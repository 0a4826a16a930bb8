"""A nonlinear plant's equations: as the user gave them, and as the tapes that a model runs."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from zonojax.core.systems.stepping import States, follow, runge_kutta, with_gradient_of
from zonojax.errors import InputError
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.tape import Tape
from zonojax.maths.numerics.adaptive_loops import by_forward_mode
from zonojax.maths.numerics.precision import float64_enabled
from zonojax.maths.numerics.pytrees import namespace, on_host
from zonojax.maths.sets.interval import Interval

# A set has diverged once it is this many times the size of the initial one.
DIVERGED = 1e8


class Functions:
    """The next state or the rates, and the outputs, as they were when this was made."""

    def __init__(
        self, dynamics: Callable, outputs: Callable, sizes: tuple[int, int], names: tuple[str, ...]
    ) -> None:
        self.dynamics, self.outputs, self.sizes, self.names = dynamics, outputs, sizes, names
        self._graphs = self._graph(dynamics), self._graph(outputs)
        self._tapes: dict[tuple, list[Tape]] = {}
        if (count := len(self._graphs[0].outputs)) != sizes[0]:
            raise InputError(f"the equations give {count} values for {sizes[0]} states.")

    def call(self, function: Callable, x: Array, u: Array, parameters: Array) -> Array:
        """One of the two functions, as a vector."""
        arguments = (x, u, dict(zip(self.names, parameters))) if self.names else (x, u)
        return jnp.ravel(jnp.asarray(function(*arguments), x.dtype))

    def _graph(self, function: Callable) -> Graph:
        with float64_enabled():
            sizes = (*self.sizes, len(self.names))
            graph = Graph(lambda *vectors: self.call(function, *vectors), sizes, float)
        if graph.captured:
            raise InputError("the equations use a traced value. Make it one of the parameters.")
        return graph

    def tapes(self, fixed: tuple[tuple[int, float], ...]) -> list[Tape]:
        """Both functions, with these of their inputs built in."""
        if fixed not in self._tapes:
            self._tapes[fixed] = [Tape(graph, dict(fixed)) for graph in self._graphs]
        return self._tapes[fixed]


class Maps(eqx.Module):
    """A model's nonlinear part. Each tape takes the state, the input and the `parameters`."""

    # The next state or, with a `sample_time`, the rates.
    moving: Tape = eqx.field(static=True)
    sensing: Tape = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    sample_time: Float[Array, ""] | None
    parameters: Float[Array, "2 p"]
    domain: Float[Array, "2 n"] | None
    # The size of each state in the initial set.
    size: Float[Array, " n"]
    # 1 for each parameter that keeps its value within a sample; None if any may vary.
    held: Float[Array, " p"] | None = None
    # Whether gradients follow the adaptive steps and the boxes, as those in the plant's own numbers
    # must. Otherwise they take a few fixed steps, which is quicker.
    exact_gradients: bool = eqx.field(default=False, static=True)

    def at(self, tape: Tape, x: States, u: States, lenient: bool = True) -> States:
        """A tape's outputs at the parameters' centres. States and inputs may be columns."""
        xp = namespace(x, u, self.parameters)
        parameters = xp.broadcast_to(self.parameters[0], (*x.shape[1:], self.parameters.shape[1])).T
        return tape(xp.concatenate([x, u, parameters]), lenient)

    def _rates(self, u: States, added: ArrayLike) -> Callable:
        step = self.sample_time
        assert step is not None
        return lambda x: self.at(self.moving, x, u) + added / step

    def followed(self, x: States, u: States, added: ArrayLike) -> States:
        """The state after a sample, in as many steps as it takes."""
        size = self.size.reshape(-1, *[1] * (x.ndim - 1))
        return follow(self._rates(u, added), x, self.sample_time, self.substeps, size)

    def _in_fixed_steps(self, x: States, u: States, added: ArrayLike) -> States:
        return x + runge_kutta(self._rates(u, added), x, self.sample_time, 4 * self.substeps)[0]

    def moved(self, x: States, u: States, added: ArrayLike, lenient: bool = True) -> States:
        """The next state. In continuous time, what the signals add is spread over the sample."""
        if self.sample_time is None:
            return self.at(self.moving, x, u, lenient) + added
        if on_host(self, x, u, added):
            return self.followed(x, u, added)
        if self.exact_gradients:
            return by_forward_mode(Maps.followed)(self, jnp.asarray(x), u, added)
        return with_gradient_of(Maps.followed, Maps._in_fixed_steps)(self, jnp.asarray(x), u, added)


def differences(function: Callable, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value of a function of columns at a point, and its central differences there."""
    xp = namespace(point, steps)
    values = function(point[:, None] + xp.c_[0 * steps, xp.diag(steps), -xp.diag(steps)])
    ahead, behind = xp.split(values[:, 1:], 2, axis=1)
    return values[:, 0], xp.nan_to_num((ahead - behind) / (2 * steps))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """A plant's nonlinear part. Parameters that are not `varying` are built into the tapes.

    As a pytree it is a constant, unless it was made from traced numbers.
    """

    functions: Functions = dataclasses.field(repr=False)
    parameters: Mapping[str, float]
    varying: tuple[str, ...]
    domain: Float[np.ndarray, "2 n"] | None
    size: Float[np.ndarray, " n"]
    sample_time: float | None
    substeps: int
    # Of the parameters that lie within a range. They are always left open.
    radii: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # If the plant or its modes have traced numbers: the parameters among those, which stay open.
    traced: tuple[str, ...] | None = None

    def tree_flatten(self) -> tuple[tuple, Any]:
        """The leaves, and all else."""
        if self.traced is None:
            return (), self
        constants = tuple((k, None if k in self.traced else v) for k, v in self.parameters.items())
        leaves = {k: self.parameters[k] for k in self.traced}, self.radii, self.domain, self.size
        return leaves, (self.functions, constants, self.varying, self.sample_time, self.substeps)

    @classmethod
    def tree_unflatten(cls, rest: Any, leaves: tuple) -> "Equations":
        """The inverse of that."""
        if isinstance(rest, cls):
            return rest
        functions, constants, varying, step, substeps = rest
        values, radii, domain, size = leaves
        parameters = dict(constants) | values
        return cls(functions, parameters, varying, domain, size, step, substeps, radii, (*values,))

    def with_varying(self, names: Iterable[str], amid_tracers: bool = False) -> "Equations":
        """The same with only these parameters left open, which makes shorter tapes."""
        names = {*names, *self.radii, *(self.traced or ())}
        varying = tuple(name for name in self.parameters if name in names)
        traced = (self.traced or ()) if amid_tracers else self.traced
        return dataclasses.replace(self, varying=varying, traced=traced)

    def maps(self, intervals: Mapping[str, Interval] = {}) -> Maps:
        """The maps with these bounds in place of the parameters' values."""
        first = sum(self.functions.sizes)
        values = enumerate(self.parameters.items(), start=first)
        fixed = tuple((index, value) for index, (name, value) in values if name not in self.varying)
        bounds = [intervals.get(name) or Interval(self.parameters[name]) for name in self.varying]
        pairs = [(own.center, own.spread) for own in bounds]
        table = namespace(pairs).array(pairs).reshape(-1, 2).T
        step = None if self.sample_time is None else np.array(self.sample_time)
        moving, sensing = self.functions.tapes(fixed)
        arrays: tuple[Any, Any, Any, Any] = step, table, self.domain, self.size
        is_exact = self.traced is not None and step is not None
        return Maps(moving, sensing, self.substeps, *arrays, exact_gradients=is_exact)
