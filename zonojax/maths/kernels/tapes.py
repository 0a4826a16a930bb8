"""The kernels of a nonlinear function's tape: its enclosure over a set, and its values at points.

The native forms read the tape as a `program`, one list of numbers with none of its zeros:

- the terms of a sum and the atoms that the bounds on rounding count with, and how many operations;
- for each operation its kind, its number of operands, any lookup table, and each operand's sum;
- each output's sum.

A table has its number of points, their x, their y, and its slopes. A sum has its number of terms,
and for each an atom, a weight and a doubt. The atoms are the number 1, the inputs and the
operations. The twins need the tape as code, so the callers in affine/ give them, as `in_jax`.
"""

from collections.abc import Callable

from jaxtyping import Array, Float

from zonojax.maths.kernels.dispatch import Kernel, Needed
from zonojax.maths.kernels.generators import Block, Extra, Matrix, written_out
from zonojax.maths.kernels.native.signature import Signature

# Each kind's number of operands, in the order of native/tape.h.
OPERANDS = {
    **dict.fromkeys(("sqrt", "signed_sqrt", "reciprocal", "square", "abs"), 1),
    **dict.fromkeys(("exp", "log", "sin", "tanh", "atan"), 1),
    **{"power": 2, "lookup": 1, "product": 2, "max": 2, "atan2": 2, "choose": 3},
}
KINDS = tuple(OPERANDS)


def _enclosure(
    _: Needed,
    matrix: Matrix,
    block: Block,
    extra: Extra,
    center: Float[Array, " rows"],
    others: Float[Array, "2 others"],
    domain: Float[Array, "ends rows"],
    _program: Array,
    lenient: bool,
    in_jax: Callable | None = None,
    **_sizes: int,
) -> tuple:
    """The outputs' slopes by each atom but 1, and rows of their centres, errors, lows and highs.

    The `others` are centres and radii. The `domain` has two ends, or no rows.
    """
    assert in_jax is not None
    return tuple(in_jax(center, written_out(matrix, block, extra), others, domain, lenient))


def _at_points(
    _: Needed,
    points: Float[Array, "inputs count"],
    _program: Array,
    lenient: bool,
    in_jax: Callable | None = None,
    **_sizes: int,
) -> tuple:
    """The outputs at each column; NaN where they are undefined."""
    assert in_jax is not None
    return (in_jax(points, lenient),)


_OPTIONS = {"outputs": 0, "symbols": 0, "lenient": False}
enclosure = Kernel(
    _enclosure,
    Signature(
        {"matrix": "rows n", "block": "n q", "extra": "rows k", "center": "rows"}
        | {"others": "two others", "domain": "ends rows", "program": "words"},
        ["outputs symbols", "parts outputs"],
        _OPTIONS | {"parts": 4},
        {
            "others has {two} rows. Give 2": lambda size: size.two == 2,
            "domain has {ends} rows. Give 2": lambda size: size.ends in (0, 2),
        },
    ),
)
at_points = Kernel(
    _at_points,
    Signature({"points": "inputs count", "program": "words"}, ["outputs count"], _OPTIONS),
)
