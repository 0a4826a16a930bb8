"""Keeping a set's best generators and boxing the rest, in JAX."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from zonojax.maths.numerics.linear_algebra import column_sums, row_sums
from zonojax.maths.numerics.rounding import epsilon
from zonojax.maths.numerics.safe_gradients import absolute

# To take up to this many generators from a set, picking them one by one beats sorting all.
_FEW = 10


def length_scores(
    generators: Float[Array, "n m"], weight: Float[Array, "n n"] | None
) -> Float[Array, " m"]:
    """gᵀ weight g for each generator g."""
    return column_sums(generators * (generators if weight is None else weight @ generators))


def off_axis_scores(generators: Float[Array, "n m"]) -> Float[Array, " m"]:
    """|g|₁ - |g|∞ for each generator g."""
    sizes = jnp.abs(generators)
    return sizes.sum(axis=0) - sizes.max(axis=0)


def rising_keys(scores: Float[Array, " m"]) -> tuple[Int[Array, " m"], int]:
    """Distinct integers that rise with the non-negative scores, and the mask of their index.

    Such floats sort as their bits do. With the index in the last bits, one integer sort does what
    `argsort` takes ten times as long for on a CPU.
    """
    integer = jnp.int64 if scores.dtype == jnp.float64 else jnp.int32
    mask = 2 ** len(scores).bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(scores)), integer)
    return (bits & ~mask) | jnp.arange(len(scores), dtype=integer), mask


def _keys(scores: Float[Array, " m"]) -> tuple[Int[Array, " m"], int]:
    """Keys that rise as the scores fall."""
    keys, mask = rising_keys(scores)
    return keys ^ ~mask, mask


def best_index(scores: Float[Array, " m"]) -> Int[Array, ""]:
    """Where the non-negative scores are largest, but for their last bits. Faster than `argmax`."""
    keys, mask = _keys(scores)
    return keys.min() & mask


def split_by_score(
    generators: Float[Array, "n m"], scores: Float[Array, " m"], count: int
) -> tuple[Float[Array, "n kept"], Float[Array, "n rest"]]:
    """The generators with the best scores, leaving room for n more, and the rest."""
    (keys, mask), kept = _keys(scores), count - len(generators)
    rest = len(scores) - kept
    if rest > _FEW or kept < 8 * rest:
        order = lax.sort(keys, is_stable=False) & mask
        columns = generators.at[:, order].get(mode="promise_in_bounds")
        return columns[:, :kept], columns[:, kept:]

    # In rows of 32 a maximum is one kernel on a CPU, where a longer row takes three.
    lowest = jnp.iinfo(keys.dtype).min
    rows = jnp.pad(keys, (0, -len(keys) % 32), constant_values=lowest).reshape(-1, 32)
    picks = []
    for _ in range(rest):
        picks.append(rows.max() & mask)
        # By index, not by value: a score that XLA recomputes may be rounded differently.
        rows = jnp.where(jnp.arange(rows.size).reshape(rows.shape) == picks[-1], lowest, rows)
    dropped = jnp.stack(picks)
    # The last generators that stay fill the holes that the dropped ones leave, in turn.
    stays, is_hole = (jnp.arange(kept, len(keys))[:, None] != dropped).all(axis=1), dropped < kept
    fills = stays[:, None] & is_hole & (jnp.cumsum(stays)[:, None] == jnp.cumsum(is_hole))
    places = jnp.where(fills, dropped, kept).min(axis=1)
    filled = generators[:, :kept].at[:, places].set(generators[:, kept:], mode="drop")
    return filled, generators.at[:, dropped].get(mode="promise_in_bounds")


def keep_and_box(
    generators: Float[Array, "n m"], scores: Float[Array, " m"], count: int
) -> Float[Array, "n count"]:
    """The generators with the best scores, then a box around the rest, rounded outwards."""
    kept, rest = split_by_score(generators, scores, count)
    rounded_up = 1 + rest.shape[1] * epsilon(rest)
    return jnp.hstack([kept, jnp.diag(row_sums(absolute(rest)) * rounded_up)])
