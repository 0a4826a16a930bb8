"""A tape as one list of numbers, without its zeros, for the native kernels. native/tape.h reads it.

It starts with the counts that bounds on rounding use, and the number of operations. Each operation
has its kind, its number of operands, any table, and a sum for each operand. A sum for each output
ends it. A sum has its number of terms, and for each an atom, a weight and a doubt.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from zonojax.maths.affine.lookup import Kind, Lookup

if TYPE_CHECKING:
    from zonojax.maths.affine.tape import Tape

KINDS = (
    *("sqrt", "signed_sqrt", "reciprocal", "square", "abs", "exp", "log", "sin", "tanh", "atan"),
    *("power", "lookup", "product", "max", "atan2", "choose"),
)
_OPERANDS: dict[Kind, int] = {"power": 2, "product": 2, "max": 2, "atan2": 2, "choose": 3}


def _heading(kind: Kind) -> list[float]:
    if isinstance(kind, Lookup):
        return [KINDS.index("lookup"), 1, len(kind.x), *kind.x, *kind.y, *kind.slopes()]
    return [KINDS.index(kind), _OPERANDS.get(kind, 1)]


def written(tape: "Tape", dtype: np.dtype) -> Float[np.ndarray, " words"]:
    """The tape's program. Its atoms are those of the tape, less the empty slots."""
    tables, atoms = tape.tables(dtype), np.r_[: tape.first, tape.used]

    def sum_of(weights: np.ndarray, doubts: np.ndarray) -> list[float]:
        terms = np.c_[np.arange(len(atoms)), weights[atoms], doubts[atoms]]
        # Every weight has a doubt.
        terms = terms[terms[:, 2] > 0]
        return [len(terms), *terms.ravel()]

    words: list[float] = [tape.terms, tape.atoms, len(tape.used)]
    for level, slot in np.argwhere(tape.slots >= 0):
        kind = tape.kinds[tape.slots[level, slot]]
        words += _heading(kind)
        for operand in range(_OPERANDS.get(kind, 1)):
            place = level, operand, slot
            words += sum_of(tables.weights[place], tables.doubts[place])
    for weights, doubts in zip(tables.results, tables.result_doubts):
        words += sum_of(weights, doubts)
    with np.errstate(over="ignore"):
        return np.array(words).astype(dtype)
