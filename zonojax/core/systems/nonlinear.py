"""Plants from nonlinear equations."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from zonojax.core.systems.arguments import as_interval, in_float64, positive_time, shaped
from zonojax.core.systems.equations import Equations, Functions, Maps, differences
from zonojax.core.systems.integration import FINEST_SPLIT
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.adaptive_loops import by_forward_mode
from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import is_traced, namespace
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import whole_number

_MOST_SUBSTEPS = 100


class PureFunction:
    """Marks a function that is nothing but its own data, so that equal ones are traced once."""


_traced_once = functools.lru_cache(maxsize=16)(Functions)


def _traced(dynamics: Callable, outputs: Callable, *sizes_and_names: tuple) -> Functions:
    """Other functions may read values that have changed since they were last seen."""
    pure = isinstance(dynamics, PureFunction) and isinstance(outputs, PureFunction)
    return (_traced_once if pure else Functions)(dynamics, outputs, *sizes_and_names)


def _is_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def _number(values: Any) -> Any:
    """The only entry, as a float unless it is traced."""
    return values[0] if is_traced(values) else float(values[0])


def _domain(ends: object, states: int) -> np.ndarray | None:
    if ends is None:
        return None
    with inside("domain"):
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError("give a pair of lower and upper bounds.")
        sized = [namespace(end).full(states, end) if _is_number(end) else end for end in ends]
        lower, upper = (shaped(end, name, states) for end, name in zip(sized, ("lower", "upper")))
        if not is_traced(lower, upper) and np.any(lower >= upper):
            raise InputError("give lower < upper.")
    return namespace(lower, upper).array([lower, upper])


def _has_long_steps(maps: Maps, x: np.ndarray, u: np.ndarray) -> bool:
    """Warn if the plant is so fast at its start that the shortest steps lose accuracy."""
    inputs, size = np.tile(u[:, None], 1 + 2 * len(x)), np.asarray(maps.size)
    slopes = differences(lambda x: maps.at(maps.moving, x, inputs), x, 1e-5 * size)[1]
    # Across a jump a difference says nothing of the speed, and it grows as its step shrinks.
    closer = differences(lambda x: maps.at(maps.moving, x, inputs), x, 1e-6 * size)[1]
    slopes = np.where(np.abs(closer) > 2 * np.abs(slopes), 0, slopes)
    fastest = np.abs(np.linalg.eigvals(slopes)).max() * maps.sample_time
    if (needed := int(np.ceil(fastest / FINEST_SPLIT))) > maps.substeps:
        mend = f"Raise substeps to {needed}."
        if needed > _MOST_SUBSTEPS:
            mend = "Shorten sample_time, or replace the fastest state by its equilibrium."
        warnings.warn(
            "the step is too long for these equations: the bounds will be wide, or break down. "
            + mend,
            stacklevel=3,
        )
    return needed > maps.substeps


def _linearised(maps: Maps, x: np.ndarray, u: np.ndarray, is_stiff: bool) -> list[np.ndarray]:
    """A, B, C and D at this state and input."""
    n, steps = len(x), 1e-5 * np.r_[maps.size, np.where(u != 0, np.abs(u), 1)]
    moved, AB = differences(lambda at: maps.moved(at[:n], at[n:], 0), np.r_[x, u], steps)
    seen, CD = differences(lambda at: maps.at(maps.sensing, at[:n], at[n:]), np.r_[x, u], steps)
    if not np.isfinite(seen.sum() + maps.at(maps.moving, x, u).sum()):
        raise InputError("the equations are undefined at the centre of initial_set. Mend either.")
    if not np.isfinite(moved.sum()):
        raise InputError(
            "from the centre of initial_set, the equations cannot be followed for one sample. "
            "Check them, or shorten sample_time."
        )
    if is_stiff:  # The integrator's own slopes may be as large as 1e300.
        rates = differences(lambda at: maps.at(maps.moving, at[:n], at[n:]), np.r_[x, u], steps)[1]
        AB = scipy.linalg.expm(np.pad(rates, ((0, len(u)), (0, 0))) * maps.sample_time)[:n]
    return [*np.split(AB, [n], axis=1), *np.split(CD, [n], axis=1)]


@jax.jit
@functools.partial(by_forward_mode, finite=True)
@full_precision
def _linearised_in_jax(maps: Maps, x: Any, u: Any) -> list[Any]:
    """The same from traced numbers, which cannot be checked."""
    n = len(x)
    point = jnp.r_[x, u].astype(float)
    share = 1e-5 if point.dtype == np.float64 else 3e-3
    steps = share * jnp.r_[maps.size, jnp.where(u != 0, jnp.abs(u), 1)]
    move = maps.moved if maps.sample_time is None else maps.followed
    AB = differences(lambda at: move(at[:n], at[n:], 0), point, steps)[1]  # type: ignore[arg-type]
    CD = differences(lambda at: maps.at(maps.sensing, at[:n], at[n:]), point, steps)[1]  # type: ignore[arg-type]
    return [*jnp.split(AB, [n], axis=1), *jnp.split(CD, [n], axis=1)]


def nonlinear_plant(
    *,
    outputs: Callable,
    next: Callable | None = None,
    rates: Callable | None = None,
    parameters: Mapping[str, float | Interval] | None = None,
    sample_time: float | None = None,
    substeps: int = 1,
    domain: Sequence[ArrayLike] | None = None,
    operating_input: ArrayLike | None = None,
    **bounds: Any,
) -> Plant:
    """The plant x⁺ = next(x, u) + E w, or dx/dt = rates(x, u) + E w, with y = outputs(x, u) + F v.

    Its A, B and C are a linearisation, from which fixed gains are designed. No bound rests on them.

    Args:
        outputs, next, rates: plain `jax.numpy` functions. With `parameters`, each takes a dict of
            them as a third argument.
        parameters: named numbers, each a value or an `Interval`. Modes may replace them.
            A traced number can enter the equations only as one of these.
        sample_time, substeps: for `rates`, the sample, and the least number of steps within it.
        domain: lower and upper bounds that the state is known never to leave.
        operating_input: the input u₀, from which a controller, probes and energy count; 0
            by default. The plant is linearised there, or else at the centre of `inputs`. One of
            the two says how many inputs there are; with neither, there is none.
        **bounds: as for a `Plant`: `initial_set`, `disturbance`, `noise`, `inputs`, `E` and so on.

    Examples:
        >>> tank = zj.nonlinear_plant(
        ...     next=lambda x, u: x + u - 0.2 * jnp.sqrt(x),
        ...     outputs=lambda x, u: x,
        ...     initial_set=zj.Zonotope.box([0.1], center=[1]),
        ...     operating_input=[0.2],
        ...     disturbance=0.001,
        ...     noise=0.005,
        ... )
        >>> tank.sizes
        (1, 1, 1)
    """
    dynamics = next or rates
    if dynamics is None or (next and rates) or (rates is None) != (sample_time is None):
        raise InputError("give either next, or rates with a sample_time.")
    initial, inputs = bounds.get("initial_set"), bounds.get("inputs")
    if not isinstance(initial, Zonotope):
        raise InputError("initial_set must be a Zonotope, which says how many states there are.")
    for key in bounds:
        if key in ("scheduling", "means", "operating_output") or (rates and key == "shared_noise"):
            raise InputError(f"{key} does not apply to these equations. Remove it.")
    u = getattr(inputs, "center", []) if operating_input is None else operating_input
    u = shaped(u, "operating_input", None) if is_traced(u) or np.size(u) else np.zeros(0)
    x: Any = in_float64(initial.center)
    radius = in_float64(initial.radius)
    ranges = {name: as_interval(given, name, 1) for name, given in (parameters or {}).items()}
    values = {name: _number(own.center) for name, own in ranges.items()}
    radii = {name: _number(own.spread) for name, own in ranges.items() if own.radius is not None}
    step = None if sample_time is None else positive_time(sample_time)
    count = whole_number(substeps, "substeps", 1)
    if count > _MOST_SUBSTEPS:
        raise InputError(
            f"substeps is {count}. Give {_MOST_SUBSTEPS} at most, or a shorter sample_time."
        )
    functions = _traced(dynamics, outputs, (len(x), len(u)), (*values,))
    size = abs(x) + radius
    xp = namespace(size)
    size = xp.where(size > 0, size, xp.where(size.any(), size.max(), 1))
    ends = _domain(domain, len(x))
    traced = None
    if is_traced(values, radii, ends, size, u, bounds):
        traced = tuple(sorted(name for name, value in values.items() if is_traced(value)))
    equations = Equations(functions, values, (*values,), ends, size, step, count, radii, traced)
    maps = equations.with_varying(()).maps()
    if is_traced(maps, u):
        A, B, C, D = _linearised_in_jax(maps, x, u)
    else:
        is_stiff = step is not None and _has_long_steps(maps, x, u)
        A, B, C, D = _linearised(maps, x, u, is_stiff)
    feeds_through = maps.sensing.reads(slice(len(x), len(x) + len(u)))
    if operating_input is not None and len(u):
        bounds["operating_input"] = u
    return Plant(
        A, B if len(u) else None, C, D if feeds_through else None, equations=equations, **bounds
    )
