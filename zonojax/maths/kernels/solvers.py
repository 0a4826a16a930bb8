"""Kernels that solve the gauge's linear programme. Nothing here is trusted: callers check it.

The native form is a dual simplex method, and the twins here use the interior-point method. On an
accelerator, small programmes go to a simplex method in JAX first.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zonojax.maths.kernels import interior_point, simplex
from zonojax.maths.kernels.dispatch import Kernel, Needed
from zonojax.maths.kernels.generators import (
    FACTORS,
    Block,
    Extra,
    Matrix,
    fit_by_least_squares,
    written_out,
)
from zonojax.maths.kernels.native.signature import Condition, Signature
from zonojax.maths.numerics.linear_algebra import row_sums
from zonojax.maths.numerics.pytrees import select
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import divide
from zonojax.maths.runtime.batching import only_if, whole_batch
from zonojax.maths.runtime.devices import on_cpu

Vector = Float[Array, " rows"]

# How much of a batch each stage takes at once: about what is usually left for it.
_OPEN_SHARE, _GIVEN_UP_SHARE = 1 / 4, 1 / 128


def default_tolerance(like: Float[Array, "..."]) -> float:
    """The relative gap that both solvers reach reliably in the array's type."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


def joint_normal(normals: Float[Array, "rows rows"], point: Vector) -> Vector:
    """The mix of a flat set's normals that points from its span towards the point."""
    off_span = normals @ point
    return divide(off_span, jnp.abs(off_span).max()) @ normals


def _never_empty(generators: Float[Array, "rows m"]) -> Float[Array, "rows columns"]:
    """The solvers need a column, so a single point gets one of zeros."""
    return generators if generators.size else jnp.zeros((len(generators), 1), generators.dtype)


def _search(
    needed: Needed,
    generators: Array,
    point: Vector,
    verdict_only: bool,
    tolerance: float | None,
    share: float = 1,
) -> interior_point.Solution:
    tolerance = default_tolerance(point) if tolerance is None else tolerance
    solve = functools.partial(
        interior_point.solve_batch, tolerance, bool(verdict_only), share=share
    )
    return whole_batch(solve)(generators, point, needed)


def _witnesses(
    needed: Needed,
    generators: Float[Array, "rows m"],
    point: Vector,
    slack: Vector,
    verdict_only: bool,
    tolerance: float | None = None,
) -> tuple:
    """The best direction within the set's span, normals of the set, the point's coefficients,
    and the sum of each row's absolute values.

    Row i of the normals is zero unless row i of the generators depends on the others. With
    `verdict_only`, the solver stops once it can tell on which side of 1 the gauge lies.
    """
    count, generators = generators.shape[1], _never_empty(generators)
    direction, normals, coefficients = _search(needed, generators, point, verdict_only, tolerance)[
        :3
    ]
    return direction, normals, coefficients[:count], row_sums(jnp.abs(generators))


def _by_interior_point(
    verdict_only: bool,
    tolerance: float,
    needed: Needed,
    generators: Array,
    point: Vector,
    slack: Vector,
) -> tuple:
    found = _search(needed, generators, point, verdict_only, tolerance)
    return _best_direction(found, generators, point, slack), found.upper


def _best_direction(
    found: interior_point.Solution, generators: Array, point: Vector, slack: Vector
) -> Vector:
    """The direction within the span or a normal, whichever is likely to prove more."""
    normal = joint_normal(found.normals, point)
    noise = (len(point) + 1) * epsilon(point) * row_sums(jnp.abs(generators))
    reach = jnp.abs(normal @ point) - jnp.abs(normal) @ slack
    outside = reach > jnp.maximum(found.upper, 1) * (jnp.abs(normal) @ noise)
    return jnp.where(outside, normal, found.direction)


def direction_and_unknowns(
    needed: Needed,
    generators: Float[Array, "rows m"],
    point: Vector,
    slack: Vector,
    verdict_only: bool,
    gap: float,
    share: float,
) -> tuple[Vector, Float[Array, " m"]]:
    """The best direction, and the point's coefficients. `share` is as in `solve_batch`."""
    found = _search(needed, _never_empty(generators), point, verdict_only, gap, share)
    return _best_direction(found, generators, point, slack), found.coefficients[
        : generators.shape[1]
    ]


def _by_simplex(
    verdict_only: bool,
    tolerance: float,
    needed: Bool[Array, ""],
    factors: tuple,
    point: Vector,
    slack: Vector,
    guess: Vector | None,
) -> tuple:
    """The interior-point method takes over the few programmes that the simplex method gives up."""

    def pivoting(factors: tuple, point: Vector, guess: Vector | None) -> tuple:
        generators = written_out(*factors)
        guess = fit_by_least_squares(generators, point)[0] if guess is None else guess
        return simplex.solve(generators, point, guess, verdict_only, tolerance)

    def careful(factors: tuple, *problem: Vector) -> tuple:
        return _by_interior_point(verdict_only, tolerance, True, written_out(*factors), *problem)

    direction, upper, holds = only_if(needed, pivoting, factors, point, guess, share=_OPEN_SHARE)
    rescued = only_if(needed & ~holds, careful, factors, point, slack, share=_GIVEN_UP_SHARE)
    return select(holds, (direction, upper), rescued)


def _direction(
    needed: Needed,
    matrix: Matrix,
    block: Block,
    extra: Extra,
    point: Vector,
    slack: Vector,
    verdict_only: bool,
    tolerance: float | None = None,
) -> tuple:
    """The direction that proves most, and an unchecked upper bound on the gauge within the span.

    `verdict_only` is as for the witnesses.
    """
    extra = extra if block.shape[1] else _never_empty(extra)
    factors, guess, quick = (matrix, block, extra), None, jnp.array(jnp.inf, point.dtype)
    generators, few_rows = written_out(*factors), len(point) <= 8
    settings = bool(verdict_only), default_tolerance(point) if tolerance is None else tolerance
    if verdict_only and few_rows:
        # Least squares shows most inner points to be inside. A wrong answer only keeps a mode.
        guess, weighted = fit_by_least_squares(generators, point)
        coefficients = guess @ weighted
        error = jnp.abs(generators @ coefficients - point)
        fits = (error <= epsilon(point) ** 0.5 * jnp.abs(point)).all()
        quick = jnp.where(fits, jnp.abs(coefficients).max(), jnp.inf)
        needed = jnp.logical_and(needed, ~(quick <= 1))
    if few_rows and generators.shape[1] <= simplex.MOST_COLUMNS and not on_cpu():
        direction, upper = _by_simplex(*settings, jnp.asarray(needed), factors, point, slack, guess)
    else:
        direction, upper = _by_interior_point(*settings, needed, generators, point, slack)
    return direction, jnp.where(needed, upper, quick)


_POINT = {"point": "rows", "slack": "rows"}
_VERDICT_ONLY = {"verdict_only": False}
_HAS_ROWS: dict[str, Condition] = {
    "point is empty. Give it at least one coordinate": lambda size: size.rows > 0
}
witnesses = Kernel(
    _witnesses,
    Signature(
        {"generators": "rows m"} | _POINT,
        ["rows", "rows rows", "m", "rows"],
        _VERDICT_ONLY,
        _HAS_ROWS,
    ),
)
direction = Kernel(_direction, Signature(FACTORS | _POINT, ["rows", ""], _VERDICT_ONLY, _HAS_ROWS))
