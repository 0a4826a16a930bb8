"""The bounds on the state that a window's equations give, by linear programmes on the host."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from zonojax.diagnosis.window import Window
from zonojax.numerics.highs import solution_of
from zonojax.numerics.pytrees import take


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
    """The least and the greatest value of each of the newest states; NaN if the mode is refuted.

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
        found = solution_of(cost, A_eq=rows, b_eq=sides, bounds=(-1, 1))
        if found is None:
            return bounds * np.nan
        duals = found.eqlin.marginals
        least = duals @ sides - np.abs(cost - duals @ rows).sum()
        least -= 1e-14 * (len(cost) + np.abs(duals).sum())
        bounds[side, state] = center[state] + sign * scale * least
    return bounds
