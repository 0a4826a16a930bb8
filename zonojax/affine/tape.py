"""A graph as levels of nonlinear operations on linear combinations of earlier results.

One compiled loop runs all the levels, so the time to compile does not grow with the function.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from zonojax.affine.curves import CURVES
from zonojax.affine.graph import Graph
from zonojax.errors import InputError
from zonojax.kernels.arithmetic import namespace
from zonojax.limits import check_limit

_EPSILON = float(np.finfo(float).eps)
_HIGHEST_WHOLE_POWER = 64
# An atom is the number 1, an input, or the result of a nonlinear operation.
_ONE = 0
# For each atom, a coefficient and a bound on the error that working it out has made.
Sum = dict[int, tuple[float, float]]


class Operation(NamedTuple):
    """A curve, a "product", or "choose": operand 3 if operand 1 is over 0, or else 2."""

    kind: str
    operands: tuple[Sum, ...]


def _number(value: float, error: float = 0) -> Sum:
    return {_ONE: (value, error)}


def _is_number(term: Sum) -> bool:
    return term.keys() <= {_ONE}


def _added(one: Sum, other: Sum, sign: int = 1) -> Sum:
    total = dict(one)
    for atom, (value, error) in other.items():
        old, old_error = total.get(atom, (0.0, 0.0))
        new = old + sign * value
        total[atom] = new, old_error + error + _EPSILON * abs(new) * bool(old and value)
    return {atom: entry for atom, entry in total.items() if any(entry)}


def _scaled(term: Sum, factor: Sum) -> Sum:
    by, doubt = factor.get(_ONE, (0.0, 0.0))
    products = {
        atom: (
            value * by,
            error * abs(by) + (abs(value) + error) * doubt + _EPSILON * abs(value * by),
        )
        for atom, (value, error) in term.items()
    }
    return _added({}, products)


class _Lowering:
    """Gathers all that is linear into sums."""

    def __init__(self, graph: Graph, fixed: Mapping[int, float]) -> None:
        free = [index for index in range(graph.inputs) if index not in fixed]
        self.first, self.operations = 1 + len(free), list[Operation]()
        self._known: dict[tuple, Sum] = {}
        inputs = {index: {1 + place: (1.0, 0.0)} for place, index in enumerate(free)}
        inputs |= {index: _number(value) for index, value in fixed.items()}
        sums: list[Sum] = []
        for name, *operands in graph.nodes:
            if name in ("input", "constant"):
                sums.append(inputs[operands[0]] if name == "input" else _number(operands[0]))
            else:
                sums.append(self._lowered(name, *(sums[node] for node in operands)))
        self.outputs = [sums[node] for node in graph.outputs]

    def _operation(self, kind: str, *operands: Sum) -> Sum:
        if kind in CURVES and all(map(_is_number, operands)):
            (t, error), (p, _) = (
                term.get(_ONE, (0.0, 0.0)) for term in (operands[0], operands[-1])
            )
            with np.errstate(all="ignore"):
                values = CURVES[kind].value(np, t + np.array([0, -2 * error, 2 * error]), p)
            if np.isfinite(values).all():
                return _number(
                    float(values[0]), float(np.ptp(values) + 8 * _EPSILON * abs(values[0]))
                )
        key = (kind, *(tuple(sorted(term.items())) for term in operands))
        if key not in self._known:
            self._known[key] = {self.first + len(self.operations): (1.0, 0.0)}
            self.operations.append(Operation(kind, operands))
        return self._known[key]

    def _times(self, x: Sum, y: Sum) -> Sum:
        if _is_number(x) or _is_number(y):
            return _scaled(x, y) if _is_number(y) else _scaled(y, x)
        return self._operation("square", x) if x == y else self._operation("product", x, y)

    def _power(self, x: Sum, y: Sum) -> Sum:
        p, error = y.get(_ONE, (0.0, 0.0))
        if not _is_number(y) or not math.isfinite(p):
            return self._operation("exp", self._times(y, self._operation("log", x)))
        if p == 0.5:
            return self._operation("sqrt", x)
        if p != int(p) or abs(p) > _HIGHEST_WHOLE_POWER:
            return self._operation("power", x, _number(p, error))
        if p < 0:
            return self._operation("reciprocal", self._power(x, _number(-p)))
        half = self._power(x, _number(p // 2)) if p > 1 else _number(1)
        return self._times(self._times(half, half), x if p % 2 else _number(1))

    def _choice(self, test: Sum, no: Sum, yes: Sum) -> Sum:
        value, error = test.get(_ONE, (0.0, 0.0))
        if no == yes or (_is_number(test) and (abs(value) > error or error == 0)):
            return yes if value > 0 else no
        return self._operation("choose", test, no, yes)

    def _lowered(self, name: str, x: Sum, *rest: Sum) -> Sum:
        if name in ("add", "sub"):
            return _added(x, rest[0], 1 if name == "add" else -1)
        if name in ("mul", "div"):
            return self._times(
                x, rest[0] if name == "mul" else self._operation("reciprocal", *rest)
            )
        if name in ("max", "min"):
            # Built on the number, if there is one, the result's range keeps that end exactly.
            base, other = (x, rest[0]) if _is_number(x) else (rest[0], x)
            sign = 1 if name == "max" else -1
            if abs(base.get(_ONE, (0, 0))[0]) == math.inf:
                return other if sign * base[_ONE][0] < 0 else base
            beyond = _added(other, base, -1) if sign > 0 else _added(base, other, -1)
            return _added(base, self._operation("ramp", beyond), sign)
        if name == "choose":
            return self._choice(x, *rest)
        return self._power(x, *rest) if name == "pow" else self._operation(name, x)


def _levels(lowering: _Lowering) -> list[list[int]]:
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
            levels += [[]] * (level == len(levels))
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
        kinds, slots: the operations' names, and each slot's index among them; -1 for none.
        weights, results: the coefficients of the atoms in the operands, and in the outputs.
        doubts, result_doubts: bounds on those coefficients' errors.
    """

    def __init__(self, graph: Graph, fixed: Mapping[int, float] = {}, limited: bool = True) -> None:
        lowering = _Lowering(graph, fixed)
        levels, self.first = _levels(lowering), lowering.first
        operations = {a: lowering.operations[a - self.first] for level in levels for a in level}
        check_limit("nonlinear operations in a step", len(operations) * limited)
        width = max(map(len, levels), default=0)
        arity = max((len(operation.operands) for operation in operations.values()), default=1)
        self.kinds = tuple(sorted({operation.kind for operation in operations.values()}))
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
        (self.weights, self.doubts), (self.results, self.result_doubts) = table, results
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
        return any(m[..., 1 : self.first][..., inputs].any() for m in (self.weights, self.results))

    def _level(self, xp: Any, values: Any, weights: Any, slots: Any, lenient: bool) -> Any:
        operands = _combined(xp, weights, values)
        x, y, found = operands[0], operands[min(1, len(operands) - 1)], xp.zeros_like(operands[0])
        for index, kind in enumerate(self.kinds):
            here = (slots == index).reshape(-1, *[1] * (x.ndim - 1))
            if kind in CURVES:
                t = xp.where(x < 0, 0, x) if lenient and CURVES[kind].clipped else x
                value = CURVES[kind].value(xp, xp.where(here, t, 1), xp.where(here, y, 1))
            else:
                value = x * y if kind == "product" else xp.where(x > 0, operands[-1], y) + 0 * x
            found = xp.where(here, value, found)
        return found

    def __call__(self, inputs: Float[Any, "inputs *batch"], lenient: bool = False) -> Any:
        """The outputs; NaN where they are undefined. If `lenient`, roots take t < 0 as 0."""
        xp, width = namespace(inputs), self.slots.shape[1]
        blank = xp.zeros((self.atoms - self.first, *inputs.shape[1:]), inputs.dtype)
        values = xp.concatenate([xp.ones((1, *inputs.shape[1:]), inputs.dtype), inputs, blank])
        levels = self.first + width * np.arange(len(self.slots), dtype=np.int32)
        entries = levels, self.weights.astype(inputs.dtype), self.slots.astype(np.int32)

        def step(values: Any, entry: tuple) -> tuple:
            first, weights, slots = entry
            found = self._level(xp, values, weights, slots, lenient)
            return lax.dynamic_update_slice_in_dim(values, found, first, 0), None

        with np.errstate(all="ignore"):
            if xp is np:
                for first, *entry in zip(*entries):
                    values[first : first + width] = self._level(
                        np, values, entry[0], entry[1], lenient
                    )
            elif width:
                values = lax.scan(step, values, entries)[0]
            return _combined(xp, self.results.astype(inputs.dtype), values)


def _combined(xp: Any, weights: Any, values: Any) -> Any:
    """Sums of the atoms, in which only a weight that is not 0 passes a NaN on."""
    finite = xp.isfinite(values)
    exactly = {} if xp is np else {"precision": "highest"}
    sums = xp.tensordot(weights, xp.where(finite, values, 0), 1, **exactly)
    return xp.where(xp.tensordot(abs(weights), (~finite).astype(sums.dtype), 1) > 0, xp.nan, sums)
