"""A graph as levels of nonlinear operations on linear combinations of earlier results.

One compiled loop runs all the levels, so the time to compile does not grow with the function.
"""

import hashlib
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from zonojax.errors import InputError
from zonojax.maths.affine.combinations import COMBINATIONS
from zonojax.maths.affine.curves import CURVES
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.lookup import Lookup
from zonojax.maths.affine.lowering import Lowering, Sum
from zonojax.maths.affine.program import written
from zonojax.maths.kernels.tapes import at_points
from zonojax.maths.numerics.pytrees import namespace
from zonojax.size_limits import check_limit


class Tables(NamedTuple):
    """A tape's numbers in one floating type. Each doubt bounds the error of its coefficient."""

    weights: Float[np.ndarray, "levels operands slots atoms"]
    doubts: Float[np.ndarray, "levels operands slots atoms"]
    slots: Int[np.ndarray, "levels slots"]
    results: Float[np.ndarray, "outputs atoms"]
    result_doubts: Float[np.ndarray, "outputs atoms"]


def _levels(lowering: Lowering) -> list[list[int]]:
    """The atoms of the operations that the outputs need, in levels of about even width."""
    needs = {
        lowering.first + index: {
            a for term in operation.operands for a in term if a >= lowering.first
        }
        for index, operation in enumerate(lowering.operations)
    }
    wanted = {atom for term in lowering.outputs for atom in term if atom >= lowering.first}
    for atom in reversed(needs):
        wanted |= needs[atom] if atom in wanted else set()

    def scheduled(width: int) -> list[list[int]]:
        levels, level_of = list[list[int]](), dict[int, int]()
        for atom in sorted(wanted):
            level = 1 + max((level_of[need] for need in needs[atom]), default=-1)
            while level < len(levels) and len(levels[level]) == width:
                level += 1
            if level == len(levels):
                levels.append([])
            levels[level].append(atom)
            level_of[atom] = level
        return levels

    widest = max(map(len, scheduled(len(wanted))), default=1)
    # A level costs about as much as four more operations.
    tried = map(scheduled, range(1, widest + 1))
    return min(tried, key=lambda levels: len(levels) * (4 + max(map(len, levels), default=0)))


class Tape:
    """A function of its graph's inputs, less those that are `fixed`. It is hashable, for `jit`.

    Its atoms are the number 1, the inputs, and then each level's slots.

    Attributes:
        kinds, slots: the operations' kinds, and each slot's index among them; -1 for none.
        used: the atoms of the slots that hold an operation.
        curves: those of the kinds that are functions of one number.
        sizes: the options that tell its kernels how large it is.
    """

    def __init__(self, graph: Graph, fixed: Mapping[int, float] = {}) -> None:
        lowering = Lowering(graph, fixed)
        levels, self.first = _levels(lowering), lowering.first
        operations = {a: lowering.operations[a - self.first] for level in levels for a in level}
        check_limit("nonlinear operations in a step", len(operations))
        width = max(map(len, levels), default=0)
        arity = max((len(operation.operands) for operation in operations.values()), default=1)
        self.kinds = tuple(sorted({operation.kind for operation in operations.values()}, key=repr))
        self.curves = {
            kind: kind.curve() if isinstance(kind, Lookup) else CURVES[kind]
            for kind in self.kinds
            if kind not in COMBINATIONS
        }
        self.atoms, self.slots = self.first + len(levels) * width, np.full((len(levels), width), -1)
        places = {a: (i, j) for i, level in enumerate(levels) for j, a in enumerate(level)}

        def row(term: Sum) -> Float[np.ndarray, "2 atoms"]:
            entries = np.zeros((2, self.atoms))
            for atom, entry in term.items():
                level, slot = places.get(atom, (0, atom - self.first))
                entries[:, self.first + level * width + slot] = entry
            return entries

        table = np.zeros((2, len(levels), arity, width, self.atoms))
        for atom, (level, slot) in places.items():
            self.slots[level, slot] = self.kinds.index(operations[atom].kind)
            for place, term in enumerate(operations[atom].operands):
                table[:, level, place, slot] = row(term)
        results = np.stack(list(map(row, lowering.outputs)), axis=1)
        if not np.isfinite(table.sum() + results.sum()):
            raise InputError("the function has a constant that is not finite. Mend it.")
        self._table, self._results = table, results
        self._programs: dict[np.dtype, np.ndarray] = {}
        self.used = self.first + np.flatnonzero(self.slots >= 0).astype(np.int32)
        self.sizes = {"outputs": results.shape[1], "symbols": self.first - 1 + len(self.used)}
        self.terms = 4 + int(max((m != 0).sum(axis=-1).max(initial=0) for m in (table, results)))
        content = repr((self.kinds, self.slots.tolist(), table.shape, results.shape)).encode()
        self._digest = hashlib.sha256(content + table.tobytes() + results.tobytes()).hexdigest()

    def __repr__(self) -> str:
        return f"Tape({self._digest})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tape) and other._digest == self._digest

    def reads(self, inputs: slice) -> bool:
        """Whether the outputs depend on any of these inputs."""
        return any(m[..., 1 : self.first][..., inputs].any() for m in (self._table, self._results))

    def require_inputs(self, count: int) -> None:
        """Refuse any other number of inputs, as the native kernels check no shape."""
        if count != self.first - 1:
            raise InputError(f"the function takes {self.first - 1} numbers, not {count}.")

    def tables(self, dtype: np.dtype) -> Tables:
        """The coefficients of the atoms in the operands, and in the outputs."""

        def cast(values: np.ndarray, doubts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A coefficient that is too small for the type lives on as a doubt.
            floor = np.where((values != 0) | (doubts != 0), 2 * np.finfo(dtype).tiny, 0)
            with np.errstate(over="ignore"):
                return values.astype(dtype), np.maximum(doubts, floor).astype(dtype)

        return Tables(*cast(*self._table), self.slots.astype(np.int32), *cast(*self._results))

    def program(self, dtype: np.dtype) -> Float[np.ndarray, " words"]:
        """The same as the native kernels read it."""
        if dtype not in self._programs:
            self._programs[dtype] = written(self, dtype)
        return self._programs[dtype]

    def _level(
        self,
        xp: ModuleType,
        values: Array,
        weights: Array,
        slots: Array | np.ndarray,
        lenient: bool,
    ) -> Array:
        operands = _combined(xp, weights, values)
        x, y, found = operands[0], operands[min(1, len(operands) - 1)], xp.zeros_like(operands[0])
        for index, kind in enumerate(self.kinds):
            here = (slots == index).reshape(-1, *[1] * (x.ndim - 1))
            if kind in self.curves:
                t = xp.where(x < 0, 0, x) if lenient and self.curves[kind].clipped else x
                value = self.curves[kind].value(xp, xp.where(here, t, 1), xp.where(here, y, 1))
            else:
                value = COMBINATIONS[kind].value(xp, *xp.where(here, operands, 1))
            found = xp.where(here, value, found)
        return found

    def __call__(self, inputs: Float[Any, "inputs *batch"], lenient: bool = False) -> Any:
        """The outputs; NaN where they are undefined. If `lenient`, roots take t < 0 as 0."""
        if namespace(inputs) is np:
            return self.by_levels(inputs, lenient)
        self.require_inputs(len(inputs))
        batch = inputs.shape[1:]
        points = inputs.reshape(len(inputs), math.prod(batch))
        program, options = self.program(inputs.dtype), {"lenient": lenient, **self.sizes}
        found = at_points(True, points, program, in_jax=self.by_levels, **options)
        return found.reshape(len(found), *batch)

    def by_levels(self, inputs: Float[Any, "inputs *batch"], lenient: bool) -> Any:
        """The same by NumPy or `jax.numpy`, with no kernel."""
        xp, width = namespace(inputs), self.slots.shape[1]
        blank = xp.zeros((self.atoms - self.first, *inputs.shape[1:]), inputs.dtype)
        values = xp.concatenate([xp.ones((1, *inputs.shape[1:]), inputs.dtype), inputs, blank])
        levels = self.first + width * np.arange(len(self.slots), dtype=np.int32)
        entries = levels, self._table[0].astype(inputs.dtype), self.slots.astype(np.int32)

        def step(values: Array, entry: tuple) -> tuple:
            first, weights, slots = entry
            found = self._level(xp, values, weights, slots, lenient)
            return lax.dynamic_update_slice_in_dim(values, found, first, 0), None

        with np.errstate(all="ignore"):
            if xp is np:
                for first, weights, slots in zip(*entries):
                    values[first : first + width] = self._level(np, values, weights, slots, lenient)
            elif width:
                values = lax.scan(step, values, entries)[0]
            return _combined(xp, self._results[0].astype(inputs.dtype), values)


def _combined(xp: ModuleType, weights: Array | np.ndarray, values: Array) -> Array:
    """Sums of the atoms, in which only a weight that is not 0 passes a NaN on."""
    finite = xp.isfinite(values)
    exactly = {} if xp is np else {"precision": "highest"}
    sums = xp.tensordot(weights, xp.where(finite, values, 0), 1, **exactly)
    return xp.where(xp.tensordot(abs(weights), (~finite).astype(sums.dtype), 1) > 0, xp.nan, sums)
