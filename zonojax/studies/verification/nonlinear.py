"""A nonlinear plant's tapes against the user's own functions, and SciPy's integrator."""

import functools
import itertools
from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zonojax.core.systems.enclosures import passage_from, state_line
from zonojax.core.systems.equations import Equations, Maps
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.sets.interval import Interval
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.comparison import spread
from zonojax.studies.verification.moments import Moment

_POINTS = 12
_MOST_CALLS = 3000


class _TooRough(Exception):
    """SciPy's integrator chatters where the rates jump."""


def _by_scipy(rates: Callable, x: np.ndarray, span: float, size: float) -> np.ndarray | None:
    from scipy.integrate import solve_ivp

    calls = itertools.count()

    def counted(_: float, x: np.ndarray) -> np.ndarray:
        if next(calls) > _MOST_CALLS:
            raise _TooRough
        return rates(x)

    with suppress(_TooRough):
        found = solve_ivp(counted, (0, span), x, "DOP853", rtol=1e-11, atol=1e-13 * size)
        return found.y[:, -1] if found.success else None
    return None


@jax.jit
def _bounds_of_step(maps: Maps, x: Array, u: Array) -> tuple[Array, Array]:
    """Centres and radii of two bounds on one step from a known state: a zonotope's and a box's."""
    point = Zonotope(x, 0 * x[:, None])
    line = state_line(maps, point, point, u, 0 * u, 0 * point)
    box = passage_from(maps, Interval(x, 0 * x), u, 0 * u, 0 * point).end
    centers = jnp.stack([line.matrix @ x + line.center, box.center])
    return centers, jnp.stack([abs(line.columns).sum(axis=1) + line.box, box.spread])


def _leaves_the_domain(maps: Maps, x: np.ndarray) -> bool:
    """A healthy step from a faulty plant's state may, and then no bound is promised."""
    return maps.domain is not None and bool(((x < maps.domain[0]) | (x > maps.domain[1])).any())


def equation_checks(equations: Equations, moments: list[Moment]) -> list[Check]:
    """Compare the two at some traced states."""
    functions, maps = equations.functions, equations.maps()
    values = np.array(list(equations.parameters.values()))
    compiled = jax.jit(functions.call, static_argnums=0)

    def own(function: Callable, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        return call_in_own_precision(lambda *given: compiled(function, *given), x, u, values)

    worst, held = 0.0, []
    for case, step, _ in spread(moments, _POINTS):
        x, u = (np.asarray(part[step], float) for part in (case.trace.states, case.trace.inputs))
        for tape, function in (maps.moving, functions.dynamics), (maps.sensing, functions.outputs):
            exact = own(function, u, x)
            size = np.abs(np.r_[exact, x]).max() + 1e-300
            worst = max(worst, np.abs(maps.at(tape, x, u) - exact).max() / size)
        if equations.sample_time:
            rates = functools.partial(own, functions.dynamics, u)
            size = np.abs(x).max() or equations.size.max()
            moved = _by_scipy(rates, x, equations.sample_time, size)
            if moved is not None and not _leaves_the_domain(maps, moved):
                center, radius = call_in_own_precision(_bounds_of_step, maps, x, u)
                held.append(not (np.abs(moved - center) > radius + 1e-9 * size).any())
    checks = [at_most("steps follow the equations", "largest relative difference", worst, 1e-9)]
    if held:
        finding = f"SciPy's step is within the bound in {sum(held)} of {len(held)} steps"
        checks.append(Check("integration error bounded", finding, all(held)))
    return checks
