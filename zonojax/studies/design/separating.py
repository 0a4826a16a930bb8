"""The smallest open-loop input that guarantees isolation, by gradient from many starts.

The problem is that of Scott, Findeisen, Braatz and Raimondo, "Input design for guaranteed fault
diagnosis using zonotopes". Descent runs on the input and one test direction for each pair of modes.
"""

import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zonojax.core.diagnosis.inputs import InputSequence
from zonojax.core.diagnosis.problem import Problem
from zonojax.core.diagnosis.separation import OutputSets, pair_differences
from zonojax.errors import InputError, unknown
from zonojax.maths.numerics.linear_algebra import inverse_root
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.numerics.safe_gradients import absolute, larger, norm, smaller, unit
from zonojax.maths.numerics.user_arrays import as_real
from zonojax.maths.sets.input_sets import InputSet
from zonojax.studies.design.descent import minimise
from zonojax.studies.exact.separating import smallest_separating_input

_ITERATIONS = 800
_PENALTY = 4.0
NOT_IN_A_LOOP = (
    "a separating input guarantees isolation only in an open loop. A controller adds to it and "
    "limits shrink it, so use probing here."
)


class SeparatingInput(NamedTuple):
    """An input sequence, its norm, and the least gauge over all pairs of modes, checked.

    If `certified`, no output sequence fits two modes, so the window test isolates the true one.
    """

    inputs: Float[np.ndarray, "steps inputs"]
    cost: float
    separation: float

    @property
    def certified(self) -> bool:
        """Whether the gauge proves every pair of modes apart."""
        return self.separation > 1


class SeparatingSequence(InputSequence):
    """A separating input as a part, with what it was designed for, which `verify` checks."""

    certified: Bool[Array, ""]
    horizon: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    first_output: bool = eqx.field(static=True)

    def __init__(
        self, design: SeparatingInput, horizon: int, order: int, first_output: bool
    ) -> None:
        self.inputs, self.certified = as_real(design.inputs, "inputs"), np.asarray(design.certified)  # type: ignore[assignment]
        self.horizon, self.order, self.first_output = horizon, order, first_output


@functools.partial(jax.jit, static_argnums=(3, 4))
def _descend(
    pairs: OutputSets, inputs: InputSet, target: Float[Array, ""], order: int, starts: int
) -> Array:
    import optax

    width, radius = len(inputs.center), jnp.maximum(inputs.radius, 1e-100)
    steps = pairs.response.shape[-1] // width
    spread = jnp.concatenate(
        [pairs.generators, 0.5 * radius * pairs.segments.reshape(*pairs.offset.shape, -1)], axis=-1
    )
    whiten = jax.vmap(lambda G: inverse_root(G @ G.T, 1e-12))(spread)
    pairs = jax.tree.map(lambda leaf: jnp.einsum("pij,pj...->pi...", whiten, leaf), pairs)

    def cost(u: Array) -> Array:
        return norm(u) if order == 2 else absolute(u).sum()

    def loss(design: tuple[Array, Array]) -> Array:
        u, directions = design[0].ravel() * radius, design[1]
        along = jax.tree.map(lambda leaf: jnp.einsum("pi,pi...->p...", directions, leaf), pairs)
        by_gains = absolute(along.segments * u).sum(axis=(1, 2))
        support = absolute(along.generators).sum(axis=1) + by_gains
        gauges = absolute(along.offset + along.response @ u) / larger(support, 1e-9)
        shortfall = larger(1 - gauges / target, 0).sum()
        # In the logarithm, one penalty suits inputs of every size. The jump, which has no
        # gradient, ranks every separating input before every other.
        size = jnp.log(cost(design[0]) + 1e-6)
        rank = jnp.where(shortfall > 0, 1e3 * (1 + shortfall), 0)
        shortfall = -jnp.log(smaller(gauges / target, 1) + 1e-9).sum()
        return size + _PENALTY * shortfall + jax.lax.stop_gradient(rank)

    def project(design: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.vmap(inputs.project)(design[0] * radius) / radius, jax.vmap(unit)(design[1])

    def start(key: Array) -> tuple[Array, Array]:
        held, varying = jax.random.normal(key, (2, steps, width))
        u = jax.vmap(inputs.project)(inputs.center + radius * (held[0] * held[-1, 0] + varying) / 2)
        return project((u / radius, pairs.offset + pairs.response @ u.ravel()))

    schedule = optax.exponential_decay(0.05, _ITERATIONS, 1e-3)
    keys = jax.random.split(jax.random.key(0), starts)
    adam = optax.adam(schedule, b1=0.8)
    best = minimise(loss, jax.vmap(start)(keys), adam, _ITERATIONS, project)[0]
    return best[0] * radius


def separating_input(
    problem: Problem,
    horizon: int | None = None,
    *,
    order: int = 2,
    solver: str = "gradient",
    margin: float = 1e-4,
    first_output: bool = True,
    starts: int | None = None,
    time_limit: float = 60.0,
) -> SeparatingInput:
    """The input sequence of least norm after which at most one mode fits the outputs.

    If the gradient solver finds none, it returns the input that comes nearest, uncertified.

    Args:
        problem: the modes and the input set.
        horizon: the number of steps; by default the problem's.
        order: 1 or 2, the norm to minimise.
        solver: "gradient", or "exact" for a mixed-integer programme.
        margin: every pair's gauge must reach 1 + margin.
        first_output: whether y(0) counts.
        starts: the number of starts; by default 16 to 256, fewer for a larger problem.
        time_limit: the exact solver's limit, in seconds.

    Examples:
        >>> plant = zj.Plant(0.5, 1, 1, disturbance=0.1, noise=0.1, initial_set=0.1, inputs=5)
        >>> modes = [zj.Mode("healthy"), zj.Mode("weak", actuator_gain=[0.5])]
        >>> zj.separating_input(zj.Problem.of(plant, modes, steps=1), starts=4).certified
        True
    """
    if order not in (1, 2):
        raise InputError(f"order is {order!r}. Give 1 or 2.")
    if solver not in ("gradient", "exact"):
        raise unknown("solver", solver, ("gradient", "exact"))
    if problem.loop is not None:
        warnings.warn(NOT_IN_A_LOOP, stacklevel=2)
    inputs, horizon = problem.admissible_inputs(), horizon or problem.steps
    if len(problem.names) == 1:
        return SeparatingInput(np.tile(inputs.center, (horizon, 1)), 0.0, np.inf)
    pairs = pair_differences(problem, horizon, first_output)
    if solver == "exact":
        found = smallest_separating_input(pairs, inputs, order, margin, time_limit).inputs
    else:
        count = starts or int(np.clip(1e6 / pairs.generators.size, 16, 256))
        found = call_in_own_precision(
            lambda *data: _descend(*data, order, count), pairs, inputs, np.array(1 + margin)
        )
    return SeparatingInput(
        found, float(np.linalg.norm(found.ravel(), order)), float(pairs.gauges(found).min())
    )
