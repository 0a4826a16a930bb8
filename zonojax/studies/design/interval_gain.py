"""A gain that keeps an interval observer's box small, by linear programming."""

import numpy as np
from jaxtyping import Float

from zonojax.core.gains.safeguard import corners
from zonojax.core.systems.model import Model
from zonojax.errors import InfeasibleError
from zonojax.maths.numerics.highs import solve_linear
from zonojax.maths.numerics.linear_algebra import spectral_radius


def interval_gain(model: Model) -> Float[np.ndarray, "n outputs"]:
    """The gain that minimises the sum of the box's steady radii.

    With weights p and M = diag(p) L, the radii contract if each column of
    |diag(p) A - M C| + 2 diag(p) rad(A) + |M| rad(C) sums to at most its weight less 1.
    """
    from scipy import sparse

    plants = corners(model)
    centre = model if model.scheduling is None else model.at(model.scheduling.lower)
    A_radius = 2 * centre.A.spread
    C_radius = centre.C.spread * centre.sensor_gain.magnitude[:, None]
    largest_C = np.max([np.abs(plant.C) for plant in plants], axis=0)
    C_radius += centre.sensor_gain.spread[:, None] * largest_C
    # In units of their own uncertainty, no state or output is lost in the solver's tolerances.
    x, y = plants[0].scales()
    far_apart = max(x.max(), y.max()) > 1e3 * min(x.min(), y.min())
    x, y = (x, y) if far_apart else (np.ones_like(x), np.ones_like(y))
    plants = [plant.rescaled(x, y) for plant in plants]
    A_radius, C_radius = A_radius * x / x[:, None], C_radius * x / y[:, None]
    n, _, outputs = model.sizes
    eye, kron, ones = sparse.eye, sparse.kron, np.ones((1, n))
    # The unknowns are p, M, a bound on |M|, and for each corner a bound on |diag(p) A - M C|.
    rows, limits = [], []

    def constrain(blocks: list, corner: int | None, block: object, limit: float) -> None:
        rows.append(blocks + [block if index == corner else None for index in range(len(plants))])
        limits.append(np.full(next(b for b in blocks if b is not None).shape[0], limit))

    for sign in (1, -1):
        constrain([None, sign * eye(n * outputs), -eye(n * outputs)], None, None, 0)
        for index, plant in enumerate(plants):
            by_row = sparse.block_diag(list(plant.A[:, :, None]))
            constrain([sign * by_row, -sign * kron(eye(n), plant.C.T), None], index, -eye(n * n), 0)
    for index in range(len(plants)):
        constrain(
            [sparse.csr_matrix(A_radius.T - np.eye(n)), None, kron(ones, C_radius.T)],
            index,
            kron(ones, eye(n)),
            -1,
        )
    disturbance, noise = (np.abs(matrix).sum(axis=1) for matrix in plants[0][3:])
    entries, at_corners = n * outputs, len(plants) * n * n
    cost = np.r_[disturbance, np.zeros(entries), np.tile(noise, n), np.zeros(at_corners)]
    bounds = [(0, None)] * n + [(None, None)] * entries + [(0, None)] * (entries + at_corners)
    found = solve_linear(
        cost / (cost.max() or 1) + 1e-9 * (np.arange(len(cost)) < n),
        A_ub=sparse.bmat(rows),
        b_ub=np.concatenate(limits),
        bounds=bounds,
    )
    if found is not None:
        gain = found[n : n + n * outputs].reshape(n, outputs) / found[:n, None]
        spread = A_radius + np.abs(gain) @ C_radius
        if all(spectral_radius(np.abs(plant.A - gain @ plant.C) + spread) < 1 for plant in plants):
            return x[:, None] * gain / y
    raise InfeasibleError(
        "no gain makes |A - LC| stable, so a box grows without bound. Use a zonotopic observer."
    )
