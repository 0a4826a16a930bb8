"""Plants from nonlinear equations."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.linalg

from zonojax.errors import InputError, inside
from zonojax.limits import whole_number
from zonojax.sets.zonotope import Zonotope
from zonojax.systems.continuous import positive_time
from zonojax.systems.equations import Equations, Functions, Maps
from zonojax.systems.plant import Plant, shaped

_DIVERGED = 1e8
_PROBES = 32


def _domain(ends: Any, states: int) -> Any:
    if ends is None:
        return None
    with inside("domain"):
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError("give a pair of lower and upper bounds.")
        sized = [np.full(states, end) if np.ndim(end) == 0 else end for end in ends]
        lower, upper = (shaped(end, name, states) for end, name in zip(sized, ("lower", "upper")))
        if np.any(lower >= upper):
            raise InputError("give lower < upper.")
    return np.array([lower, upper])


def _mixing(A: np.ndarray) -> np.ndarray:
    """The largest |exp(Js) - I| within a step, where A = exp(JT) is known only at its end."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        parts = [scipy.linalg.fractional_matrix_power(A, share) for share in (0.1, 0.25, 0.5, 0.75)]
    return np.nanmax(np.abs(np.real([A, *parts]) - np.eye(len(A))), axis=0)


def _warn_of_long_steps(plant: Plant, maps: Maps, u: np.ndarray, sample_time: float) -> None:
    """Compare the step with half steps, at corners of the initial set and of the inputs."""
    random, initial = np.random.default_rng(0), plant.initial_set
    x = initial.center[:, None] + initial.generators @ random.choice(
        [-1, 1], (initial.generators.shape[1], _PROBES)
    )
    inputs = u[:, None] + _input_size(plant.inputs, u)[:, None] * random.choice(
        [-1, 1], (len(u), _PROBES)
    )
    error = np.fmax.reduce(np.abs(maps.at(maps.error, np.array(x), inputs)), axis=1)  # type: ignore[arg-type]
    allowed = np.maximum(sample_time * (plant.E @ plant.disturbance).radius, 1e-3 * initial.radius)
    if np.any(error > allowed + 1e-12 * np.abs(x).max()):
        warnings.warn(
            f"the step is too long for these equations: its error of about {error.max():.2g} "
            "passes the disturbance. The bounds grow by it, but may not hold. Raise substeps.",
            stacklevel=3,
        )


def _input_size(inputs: Any, u: np.ndarray) -> np.ndarray:
    return np.zeros(len(u)) + getattr(inputs, "radius", 0)


def nonlinear_plant(
    *,
    outputs: Callable,
    next: Callable | None = None,
    rates: Callable | None = None,
    parameters: Mapping[str, float] | None = None,
    sample_time: float | None = None,
    substeps: int = 1,
    domain: Any = None,
    operating_input: Any = None,
    **bounds: Any,
) -> Plant:
    """The plant x⁺ = next(x, u) + E w, or dx/dt = rates(x, u) + E w, with y = outputs(x, u) + F v.

    Its A, B and C are a linearisation, from which fixed gains are designed. No bound rests on them.

    Args:
        outputs, next, rates: plain `jax.numpy` functions. With `parameters`, each takes a dict of
            them as a third argument.
        parameters: the values of named numbers, on which modes may put intervals.
        sample_time, substeps: for `rates`, the step and the Runge-Kutta steps within it.
        domain: lower and upper bounds that the state is known never to leave.
        operating_input: a typical input, by default the centre of `inputs`. One of the two says
            how many inputs there are; with neither, there is none.
        **bounds: as for a `Plant`: `initial_set`, `disturbance`, `noise`, `inputs`, `E` and so on.
    """
    if (next is None) == (rates is None) or (rates is None) != (sample_time is None):
        raise InputError("give either next, or rates with a sample_time.")
    initial, inputs = bounds.get("initial_set"), bounds.get("inputs")
    if not isinstance(initial, Zonotope):
        raise InputError("initial_set must be a Zonotope, which says how many states there are.")
    for key in bounds.keys() & {
        "scheduling",
        "means",
        "operating_output",
        *["shared_noise"] * bool(rates),
    }:
        raise InputError(f"{key} does not apply to these equations. Remove it.")
    u = getattr(inputs, "center", []) if operating_input is None else operating_input
    u = shaped(u, "operating_input", None) if np.size(u) else np.zeros(0)
    x, radius = np.asarray(initial.center, float), np.asarray(initial.radius, float)
    values = {name: float(shaped(v, name, 1)[0]) for name, v in (parameters or {}).items()}
    step = None if sample_time is None else positive_time(sample_time)
    count = whole_number(substeps, "substeps", 1)
    if count > 100:
        raise InputError(f"substeps is {count}. Give 100 at most, or a shorter sample_time.")
    functions = Functions(next or rates, outputs, (len(x), len(u)), (*values,), step, count)  # type: ignore[arg-type]
    size, ends = np.abs(x) + radius, _domain(domain, len(x))
    limit = _DIVERGED * np.where(size > 0, size, size.max() or 1)
    equations = Equations(functions, values, (*values,), ends, limit)
    maps = equations.with_varying(()).maps()
    steps = 1e-5 * np.r_[limit / _DIVERGED, np.where(u != 0, np.abs(u), 1)]
    (moved, AB), (seen, CD) = (maps.linearised(t, x, u, steps) for t in (maps.moving, maps.sensing))
    if not np.isfinite(moved.sum() + seen.sum()):
        raise InputError("the equations are undefined at the centre of initial_set. Mend either.")
    (A, B), (C, D) = (np.split(slopes, [len(x)], axis=1) for slopes in (AB, CD))
    feeds_through = maps.sensing.reads(slice(len(x), None))
    equations = dataclasses.replace(equations, mixing=_mixing(A) if step else None)
    plant = Plant(
        A, B if len(u) else None, C, D if feeds_through else None, equations=equations, **bounds
    )
    if step:
        _warn_of_long_steps(plant, maps, u, step)
    return plant
