"""A nonlinear plant's tapes against the user's own functions, and SciPy's integrator."""

import functools
import itertools
from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Array

from zonojax.core.systems.enclosures import state_line
from zonojax.core.systems.equations import Equations, Maps
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.studies.verification.checks import Check, at_most
from zonojax.studies.verification.comparison import spread
from zonojax.studies.verification.moments import Moment

_POINTS = 12
_MOST_CALLS = 3000


class _TooRough(Exception):
    """SciPy's integrator chatters where the rates jump."""


def _by_scipy(rates: Callable, x: np.ndarray, span: float) -> np.ndarray | None:
    from scipy.integrate import solve_ivp

    calls = itertools.count()

    def counted(_: float, x: np.ndarray) -> np.ndarray:
        if next(calls) > _MOST_CALLS:
            raise _TooRough
        return rates(x)

    with suppress(_TooRough):
        found = solve_ivp(counted, (0, span), x, "DOP853", rtol=1e-11, atol=1e-13 * np.abs(x).max())
        return found.y[:, -1] if found.success else None
    return None


@jax.jit
def _bounds_of_step(maps: Maps, x: Array, u: Array) -> tuple[Array, Array]:
    """The centre and the radius of the bound on one step from a known state."""
    point = Zonotope(x, 0 * x[:, None])
    line = state_line(maps, point, point, u, 0 * u, 0 * point)
    return line.matrix @ x + line.center, abs(line.columns).sum(axis=1) + line.box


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
            if (moved := _by_scipy(rates, x, equations.sample_time)) is not None:
                center, radius = call_in_own_precision(_bounds_of_step, maps, x, u)
                held.append(not (np.abs(moved - center) > radius + 1e-9 * np.abs(x).max()).any())
    checks = [at_most("steps follow the equations", "largest relative difference", worst, 1e-9)]
    if held:
        finding = f"SciPy's step is within the bound in {sum(held)} of {len(held)} steps"
        checks.append(Check("integration error bounded", finding, all(held)))
    return checks
