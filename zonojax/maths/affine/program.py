"""Writes a tape as the program that its native kernels read. kernels/tapes.py has the layout."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from zonojax.maths.affine.lookup import Kind, Lookup
from zonojax.maths.kernels.tapes import KINDS, OPERANDS

if TYPE_CHECKING:
    from zonojax.maths.affine.tape import Tape


def _heading(kind: Kind) -> list[float]:
    if isinstance(kind, Lookup):
        return [KINDS.index("lookup"), 1, len(kind.x), *kind.x, *kind.y, *kind.slopes()]
    return [KINDS.index(kind), OPERANDS[kind]]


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
        heading = _heading(tape.kinds[tape.slots[level, slot]])
        words += heading
        for operand in range(int(heading[1])):
            place = level, operand, slot
            words += sum_of(tables.weights[place], tables.doubts[place])
    for weights, doubts in zip(tables.results, tables.result_doubts):
        words += sum_of(weights, doubts)
    with np.errstate(over="ignore"):
        return np.array(words).astype(dtype)
