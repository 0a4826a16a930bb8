"""A nonlinear plant's tapes against the user's own functions, and SciPy's integrator."""

from typing import Any

import jax
import numpy as np

from zonojax.kernels.arithmetic import call_in_own_precision
from zonojax.systems.equations import Equations
from zonojax.verification.checks import Check
from zonojax.verification.comparison import spread
from zonojax.verification.moments import Moment

_POINTS = 12


def equation_checks(equations: Equations, moments: list[Moment]) -> list[Check]:
    """Compare the two at some traced states. An integration error must stay within its estimate."""
    from scipy.integrate import solve_ivp

    functions, maps = equations.functions, equations.maps()
    values = np.array(list(equations.parameters.values()))
    compiled = jax.jit(functions.call, static_argnums=0)

    def own(function: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return call_in_own_precision(lambda *given: compiled(function, *given), x, u, values)

    def rates(_: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return own(functions.dynamics, x, u)

    worst = 0.0
    for case, step, _ in spread(moments, _POINTS):
        x, u = (np.asarray(part[step], float) for part in (case.trace.states, case.trace.inputs))
        moved, estimate = own(functions.dynamics, x, u), 0 * x
        if functions.sample_time and maps.error:
            tight = {"rtol": 1e-12, "atol": 1e-12 * np.abs(x).max()}
            moved = solve_ivp(rates, (0, functions.sample_time), x, "DOP853", args=(u,), **tight).y[
                :, -1
            ]
            estimate = np.abs(maps.at(maps.error, x, u))
        for tape, exact, room in (
            (maps.moving, moved, estimate),
            (maps.sensing, own(functions.outputs, x, u), 0),
        ):
            excess = np.abs(maps.at(tape, x, u) - exact) - room
            worst = max(worst, excess.max() / (np.abs(exact).max() + 1e-300))
    finding = f"largest relative difference {worst:.1e}, beyond the estimated integration error"
    return [Check("steps follow the equations", finding, bool(worst <= 1e-9))]
