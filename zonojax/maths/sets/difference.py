"""A zonotope within the Minkowski difference {x : x + inner lies in outer}.

If the inner generators are G Γ, they use up a share of each outer generator, and the rest is left.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zonojax.maths.numerics.precision import full_precision
from zonojax.maths.numerics.pytrees import all_finite
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute, divide, larger
from zonojax.maths.sets.generator_shares import (
    balanced,
    inner_radius,
    least_squares_shares,
    leftover,
    sparing_shares,
)


@jax.jit
@full_precision
def inner_difference(
    center: Float[Array, " n"],
    generators: Float[Array, "n m"],
    inner_center: Float[Array, " n"],
    inner_generators: Float[Array, "n k"],
    doubt: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Float[Array, "n m"], Bool[Array, ""]]:
    """The centre and generators of such a zonotope, and whether one was found."""
    (n, m), eps = generators.shape, epsilon(center)
    offset = center - inner_center
    sets = balanced(generators, inner_generators, doubt + eps * lax.stop_gradient(abs(offset)))
    find_shares = least_squares_shares if m <= n else sparing_shares
    shares = find_shares(sets.outer, sets.inner)

    # No generator can give more than it has. What that leaves uncovered counts as an error.
    used = absolute(shares).sum(axis=1) * (1 + (shares.shape[1] + 4) * eps)
    excess = larger(used, 1)
    kept = 1 - used / excess
    missed = lax.stop_gradient(leftover(sets.outer, sets.inner, shares / excess[:, None]))
    # Only that part has a gradient. The rest is rounding, whose sign XLA may work out twice, in
    # two ways, so that the gradients of its terms do not cancel.
    uncovered = absolute(sets.outer @ (shares * (1 - 1 / excess[:, None]))).sum(axis=1)
    missed += uncovered - lax.stop_gradient(uncovered)
    error = missed.sum() + sets.inner_error + 2 * sets.outer_error

    # What is left gives up the share of itself that holds the errors.
    rest = sets.outer * kept
    found = (error < inner_radius(lax.stop_gradient(rest))) & all_finite((error, rest))
    # A flat rest would give the whole batch a gradient of NaN.
    radius = inner_radius(jnp.where(found, rest, sets.outer))
    shrunk = kept[:m] * (1 - divide(error, radius))
    return offset, jnp.where(found, generators * shrunk, 0), found
