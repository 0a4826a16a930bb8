"""Kernels on generators of the form [matrix @ block | extra], in which only the block is wide.

Each function here is a twin. Generators that are written out already go in `extra`, beside an
empty matrix and block.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zonojax.maths.kernels.dispatch import Kernel, Needed
from zonojax.maths.kernels.native.signature import Signature
from zonojax.maths.kernels.selection import keep_and_box, length_scores, off_axis_scores
from zonojax.maths.numerics.linear_algebra import column_sums, gram_inverse, matmul, row_sums
from zonojax.maths.numerics.safe_gradients import absolute, divide

Matrix = Float[Array, "rows n"]
Block = Float[Array, "n q"]
Extra = Float[Array, "rows k"]


def written_out(matrix: Matrix, block: Block, extra: Extra) -> Float[Array, "rows q+k"]:
    """The generators as one matrix."""
    if not block.size:
        return jnp.pad(extra, ((0, 0), (block.shape[1], 0))) if block.shape[1] else extra
    return jnp.hstack([matmul(matrix, block), extra])


def _radius(_: Needed, matrix: Matrix, block: Block, extra: Extra) -> tuple:
    """The sum of each row's absolute values."""
    return (row_sums(absolute(written_out(matrix, block, extra))),)


def _gram(_: Needed, matrix: Matrix, block: Block, extra: Extra) -> tuple:
    """G Gᵀ."""
    generators = written_out(matrix, block, extra)
    return (generators @ generators.T,)


def _kalman(_: Needed, C: Matrix, block: Block, noise: Extra, A: Array, shared: Array) -> tuple:
    """The L of least |X - L Y|_F, for X = [A block | shared | 0] and Y = [C block | noise]."""
    sensed = matmul(C, block)
    cross = matmul(A, block @ sensed.T) + shared @ noise[:, : shared.shape[1]].T
    return (cross @ gram_inverse(sensed @ sensed.T + noise @ noise.T),)


def _advance(
    _: Needed, matrix: Matrix, block: Block, extra: Extra, weight: Array, count: int, off_axis: bool
) -> tuple:
    """Reduce to `count` generators: by their length, or if `off_axis` by Girard's score.

    An empty `weight` stands for the identity.
    """
    generators = written_out(matrix, block, extra)
    if off_axis:
        scores = off_axis_scores(generators)
    else:
        scores = length_scores(generators, weight if weight.size else None)
    return (keep_and_box(generators, scores, count),)


def fit_by_least_squares(
    generators: Float[Array, "n m"], point: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
    """A good direction w for the gauge, and the weighted generators W with G Wᵀw = point.

    The weights load long and short generators alike.
    """
    weighted = generators * divide(1, column_sums(jnp.abs(generators)))
    return gram_inverse(weighted @ generators.T) @ point, weighted


def _least_squares(_: Needed, matrix: Matrix, block: Block, extra: Extra, point: Array) -> tuple:
    """A good direction for the gauge of the point, from one weighted solve."""
    return fit_by_least_squares(written_out(matrix, block, extra), point)[:1]


FACTORS = {"matrix": "rows n", "block": "n q", "extra": "rows k"}
radius = Kernel(_radius, Signature(FACTORS, ["rows"]))
gram = Kernel(_gram, Signature(FACTORS, ["rows rows"]))
least_squares = Kernel(_least_squares, Signature(FACTORS | {"point": "rows"}, ["rows"]))
kalman = Kernel(
    _kalman,
    Signature(
        {"C": "p n", "block": "n q", "noise": "p k", "A": "states n", "shared": "states common"},
        ["states p"],
        conditions={"shared has more columns than noise": lambda size: size.common <= size.k},
    ),
)
advance = Kernel(
    _advance,
    Signature(
        FACTORS | {"weight": "w w"},
        ["rows count"],
        options={"count": 0, "off_axis": False},
        conditions={
            "weight is {w}×{w}. Give {rows}×{rows}": lambda size: size.w in (0, size.rows),
            "count is {count}. Give at least {rows}, and fewer than there are generators": (
                lambda size: size.rows <= size.count < size.q + size.k
            ),
        },
    ),
)
