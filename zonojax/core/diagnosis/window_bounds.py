"""The bounds on the state that a window's equations give, by linear programmes on the host."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from zonojax.core.diagnosis.horizon import Columns, stacked_outputs
from zonojax.core.diagnosis.window import LastInstants
from zonojax.errors import RunError
from zonojax.maths.kernels.ring import Ring
from zonojax.maths.numerics.highs import solution_of
from zonojax.maths.numerics.pytrees import take


def window_in(recorded: LastInstants, step: int, mode: int) -> Ring:
    """One mode's window at a step of a trace: in order, in float64, and only its known instants."""
    rings = take(recorded.ring, (slice(None), mode))
    # Step k + 1 has instant k complete in its first place, and the newest instant in its second.
    steps = np.arange(step + 2 - int(rings.known[step]), step + 1)
    # Step 0 is first written at step 1.
    at, newest = (step, 1) if step else (1, 0)
    equations = np.concatenate([rings.equations[steps, 0], rings.equations[at, newest, None]])
    data = np.concatenate([rings.data[steps, 0], rings.data[at, newest, None]])
    parts = rings.start[at], rings.origin[at], equations, data, len(steps), len(data)
    return Ring._make(np.asarray(part, float) for part in parts)


def _constrained(window: Ring) -> tuple:
    """The newest state's set {center + generators ξ : |ξ| <= 1, rows ξ = sides}."""
    n = len(window.origin)

    # The first column is the centre. Each equation's slack is one more unknown.
    def step(instant: int, state: Columns) -> tuple[Columns, Columns]:
        maps, columns = np.split(window.equations[instant].T, [n], axis=1)
        target, slack, _ = window.data[instant]
        ahead = np.c_[maps @ state, columns, np.diag(slack)]
        ahead[:, 0] -= target
        return ahead[:-n], ahead[-n:]

    misses, state = stacked_outputs(np.c_[window.origin, window.start.T], len(window.data), step)
    return state[:, 0], state[:, 1:], misses[:, 1:], -misses[:, 0]


def state_bounds(window: Ring, places: Sequence[int] | None = None) -> Float[np.ndarray, "2 n"]:
    """The least and the greatest value of each of the newest states; infinite if unknown.

    They count from the observer's centre. Each bound is worked out from the programme's dual
    values, for which any numbers are sound. With `places`, only those states are bounded, and
    a programme that fails is not tried again: near a single point, that can take minutes.
    """
    center, generators, rows, sides = _constrained(window)
    if places is not None:
        center, generators = center[list(places)], generators[list(places)]
    bounds, widths = np.full((2, len(center)), np.nan), np.abs(rows).sum(axis=1)
    if not np.isfinite(generators.sum() + rows.sum() + sides.sum()):
        return np.outer([-1, 1], np.full(len(center), np.inf))
    used = widths > 0
    rows, sides = rows[used] / widths[used, None], sides[used] / widths[used]
    # The solver does without columns of zeros, of which a fixed layout has many.
    acts = rows.any(axis=0) | generators.any(axis=0)
    rows, generators = rows[:, acts], generators[:, acts]
    for (side, state), _ in np.ndenumerate(bounds):
        sign, scale = 1 - 2 * side, np.abs(generators[state]).max(initial=0) or 1
        cost = sign * generators[state] / scale
        found = None
        with suppress(RunError):
            found = solution_of(cost, places is None, A_eq=rows, b_eq=sides, bounds=(-1, 1))
        if found is None:
            bounds[side, state] = -sign * np.inf
            continue
        duals = found.eqlin.marginals
        least = duals @ sides - np.abs(cost - duals @ rows).sum()
        least -= 1e-14 * (len(cost) + np.abs(duals).sum())
        bounds[side, state] = center[state] + sign * scale * least
    return bounds
