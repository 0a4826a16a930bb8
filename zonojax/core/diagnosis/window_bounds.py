"""The bounds on the state that a window's equations give, by linear programmes on the host."""

from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.history import Glimpse
from zonojax.core.diagnosis.window import Window
from zonojax.core.systems.instant import Inclusion
from zonojax.errors import RunError
from zonojax.maths.numerics.highs import solution_of
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.sets.zonotope import Zonotope


def window_in(tests: Window | Glimpse, step: int, mode: int, shared: int) -> tuple[Window, int]:
    """One mode's window at a step, from a trace's tests, and its shared generators.

    From glimpses, its states count from the observer's centres.
    """
    if isinstance(tests, Window):
        return take(tests, (step, mode)), shared
    rings = take(tests.ring, (slice(None), mode))
    # An instant is complete one step later. Step 0 is first written at step 1.
    steps = np.arange(step + 2 - int(rings.known[step]), step + 1)
    newest, at = (slice(1, 2), step) if step else (slice(1), 1)
    equations, data = (
        np.concatenate([part[steps, 0], part[at, newest]]) for part in (rings.equations, rings.data)
    )
    n, p, eps = rings.origin.shape[-1], rings.outputs, np.finfo(data.dtype).eps

    def relations(rows: slice, center: np.ndarray) -> Inclusion:
        matrix, generators = np.split(equations[..., rows].swapaxes(1, 2), [n], axis=2)
        spread = jax.tree.unflatten(jax.tree.structure(start), [center, generators])
        return Inclusion(matrix, spread, 0 * matrix, data[:, 1, rows] / eps, 1)  # type: ignore[arg-type]

    start, outputs = Zonotope(rings.origin[at], rings.start[at].T), data[:, 0, :p]
    sensing, moving = relations(slice(p), 0 * outputs), relations(slice(p, None), -data[:, 0, p:])
    return Window(outputs, sensing, moving, None, start), equations.shape[1] - n  # type: ignore[arg-type]


def _constrained(window: Window, shared: int) -> tuple:
    """The newest state's set {center + generators ξ : |ξ| <= 1, rows ξ = sides}."""
    eps = float(np.finfo(window.outputs.dtype).eps)
    own: Window = jax.tree.map(lambda leaf: np.asarray(leaf, float), window)
    start = own.initial_set if own.estimates is None else take(own.estimates, 0)
    center, generators, rows, sides = start.center, start.generators, [], []

    def unknowns(relation: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its image of the present ones with the shared, and its own with its rounding."""
        size = relation.matrix_size @ (np.abs(center) + np.abs(generators).sum(axis=1))
        rounding = np.diag(relation.terms * eps * (size + relation.spread_size))
        spread = relation.spread.generators
        common = np.c_[relation.matrix @ generators, spread[:, :shared]]
        return common, np.c_[spread[:, shared:], rounding]

    for instant, output in enumerate(own.outputs):
        sensing, moving = take(own.measurements, instant), take(own.transitions, instant)
        common, noise = unknowns(sensing)
        rows.append(np.c_[common, noise])
        sides.append(output - sensing.matrix @ center - sensing.spread.center)
        if instant < len(own.outputs) - 1:
            common, disturbance = unknowns(moving)
            generators = np.c_[common, np.zeros((len(center), noise.shape[1])), disturbance]
            center = moving.matrix @ center + moving.spread.center
    width = rows[-1].shape[1]
    padded = [np.pad(m, ((0, 0), (0, width - m.shape[1]))) for m in (generators, *rows)]
    return center, padded[0], np.vstack(padded[1:]), np.concatenate(sides)


def state_bounds(window: Window, shared: int) -> Float[np.ndarray, "2 n"]:
    """The least and the greatest value of each of the newest states; infinite if unknown.

    Each bound is worked out from the programme's dual values, for which any numbers are sound.
    """
    center, generators, rows, sides = _constrained(window, shared)
    bounds, widths = np.full((2, len(center)), np.nan), np.abs(rows).sum(axis=1)
    if not np.isfinite(generators.sum() + rows.sum() + sides.sum()):
        return np.outer([-1, 1], np.full(len(center), np.inf))
    used = widths > 0
    rows, sides = rows[used] / widths[used, None], sides[used] / widths[used]
    for (side, state), _ in np.ndenumerate(bounds):
        sign, scale = 1 - 2 * side, np.abs(generators[state]).max() or 1
        cost = sign * generators[state] / scale
        found = None
        with suppress(RunError):
            found = solution_of(cost, A_eq=rows, b_eq=sides, bounds=(-1, 1))
        if found is None:
            bounds[side, state] = -sign * np.inf
            continue
        duals = found.eqlin.marginals
        least = duals @ sides - np.abs(cost - duals @ rows).sum()
        least -= 1e-14 * (len(cost) + np.abs(duals).sum())
        bounds[side, state] = center[state] + sign * scale * least
    return bounds
