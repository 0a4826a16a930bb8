"""Gathers all that is linear in a graph into sums, which leaves its nonlinear operations."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zonojax.maths.affine.curves import CURVES
from zonojax.maths.affine.graph import Graph
from zonojax.maths.affine.lookup import Kind

_EPSILON = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)
# The operations that have no bound near some argument.
_POLES = ("reciprocal", "log", "power")
# An atom is the number 1, an input, or the result of a nonlinear operation.
_ONE = 0
# For each atom, a coefficient and a bound on the error that working it out has made.
Sum = dict[int, tuple[float, float]]


class Operation(NamedTuple):
    """A curve, a `Lookup`, or one of the `COMBINATIONS` of several operands."""

    kind: Kind
    operands: tuple[Sum, ...]


def _number(value: float, error: float = 0) -> Sum:
    return {_ONE: (value, error)} if value or error else {}


def _is_number(term: Sum) -> bool:
    return term.keys() <= {_ONE}


def _added(one: Sum, other: Sum, sign: int = 1) -> Sum:
    total = dict(one)
    for atom, (value, error) in other.items():
        old, old_error = total.get(atom, (0.0, 0.0))
        new = old + sign * value
        total[atom] = new, old_error + error + (_EPSILON * abs(new) if old and value else 0)
    return {atom: entry for atom, entry in total.items() if any(entry)}


def _scaled(term: Sum, factor: Sum) -> Sum:
    by, doubt = _value(factor)
    products = {}
    for atom, (value, error) in term.items():
        product = value * by
        if by or doubt:
            rounding = _EPSILON * abs(product) + _TINY
            products[atom] = product, error * abs(by) + (abs(value) + error) * doubt + rounding
    return products


def _negated(term: Sum) -> Sum:
    return _added({}, term, -1)


def _value(term: Sum) -> tuple[float, float]:
    """The constant part, and its error."""
    return term.get(_ONE, (0.0, 0.0))


def _whole(term: Sum) -> int | None:
    """The whole number that a term is, up to its error."""
    value, error = _value(term)
    if _is_number(term) and math.isfinite(value) and abs(value - round(value)) <= error:
        return round(value)
    return None


def _multiple(term: Sum, other: Sum) -> float | None:
    """The factor by which one term follows the other, constants aside."""
    atoms = term.keys() - {_ONE}
    if not atoms or atoms != other.keys() - {_ONE} or not all(other[a][0] for a in atoms):
        return None
    ratios = [term[atom][0] / other[atom][0] for atom in sorted(atoms)]
    return ratios[0] if np.allclose(ratios, ratios[0], rtol=1e-12, atol=0) else None


class Lowering:
    """A graph's `outputs` as sums of atoms. The `operations` give the atoms from `first` on."""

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

    def _operation(self, kind: Kind, *operands: Sum) -> Sum:
        if kind in CURVES and all(map(_is_number, operands)):
            (t, error), p = _value(operands[0]), _value(operands[-1])[0]
            with np.errstate(all="ignore"):
                values = CURVES[kind].value(np, t + np.array([0, -2 * error, 2 * error]), p)
            if np.isfinite(values).all() and not (kind == "power" and _value(operands[-1])[1]):
                return _number(
                    float(values[0]), float(np.ptp(values) + 8 * _EPSILON * abs(values[0]))
                )
        key = (kind, *(tuple(sorted(term.items())) for term in operands))
        if key not in self._known:
            self._known[key] = {self.first + len(self.operations): (1.0, 0.0)}
            self.operations.append(Operation(kind, operands))
        return self._known[key]

    def _times(self, x: Sum, y: Sum) -> Sum:
        if _number(1) in (x, y):
            return y if x == _number(1) else x
        if _is_number(x) or _is_number(y):
            return _scaled(x, y) if _is_number(y) else _scaled(y, x)
        return self._operation("square", x) if x == y else self._operation("product", x, y)

    def _power(self, x: Sum, y: Sum) -> Sum:
        (p, error), whole = _value(y), _whole(y)
        if not _is_number(y) or not math.isfinite(p):
            return self._operation("exp", self._times(y, self._operation("log", x)))
        if whole is None:
            return (
                self._operation("sqrt", x) if y == _number(0.5) else self._operation("power", x, y)
            )
        result = _number(1)
        for bit in f"{abs(whole):b}":
            result = self._times(result, result)
            if bit == "1":
                result = self._times(result, x)
        if whole < 0:
            result = self._operation("reciprocal", result)
        # No float has a logarithm past 750, and the exponent's error counts that often.
        return _scaled(result, _number(1, 1500 * error)) if error else result

    def _larger(self, x: Sum, y: Sum) -> Sum:
        for one, other in (x, y), (y, x):
            if math.isinf(_value(one)[0]):
                return one if _value(one)[0] > 0 else other
        if _is_number(x) and _is_number(y):
            return _number(*map(max, _value(x), _value(y)))
        return x if x == y else self._operation("max", x, y)

    def _needed(self, term: Sum) -> list[int]:
        """The atoms of the operations that a term rests on, each after its own."""
        found, waiting = set[int](), list(term)
        while waiting:
            atom = waiting.pop()
            if atom >= self.first and atom not in found:
                found.add(atom)
                waiting += [a for own in self.operations[atom - self.first].operands for a in own]
        return sorted(found)

    def _guarded(self, branch: Sum, test: Sum) -> Sum:
        """A term that equals the branch where the test is 0 or more, and avoids poles elsewhere.

        So `where(x > 0.1, log(x), 0)` takes the logarithm of max(x, 0.1).
        """
        if not any(operation.kind in _POLES for operation in self.operations):
            return branch
        needed, changed = self._needed(branch), dict[int, Sum]()
        if not any(self.operations[atom - self.first].kind in _POLES for atom in needed):
            return branch

        def renewed(term: Sum) -> Sum:
            total = {atom: entry for atom, entry in term.items() if atom not in changed}
            for atom in sorted(term.keys() & changed.keys()):
                total = _added(total, _scaled(changed[atom], _number(*term[atom])))
            return total

        def held_back(term: Sum) -> Sum:
            if (factor := _multiple(term, test)) is None:
                return renewed(term)
            return _added(term, _scaled(_added(self._larger(test, {}), test, -1), _number(factor)))

        for atom in needed:
            kind, operands = self.operations[atom - self.first]
            if (new := tuple(map(held_back, operands))) != operands:
                changed[atom] = self._operation(kind, *new)
        return renewed(branch)

    def _choice(self, test: Sum, no: Sum, yes: Sum) -> Sum:
        value, error = _value(test)
        settled = math.isinf(value) or (_is_number(test) and (abs(value) > error or error == 0))
        if settled or no == yes:
            return yes if value > 0 else no
        branches = self._guarded(no, _negated(test)), self._guarded(yes, test)
        return self._operation("choose", test, *branches)

    def _lowered(self, name: Kind, x: Sum, *rest: Sum) -> Sum:
        match name:
            case "add":
                return _added(x, rest[0])
            case "sub":
                return _added(x, rest[0], -1)
            case "mul":
                return self._times(x, rest[0])
            case "div":
                return self._times(x, self._operation("reciprocal", rest[0]))
            case "pow":
                return self._power(x, rest[0])
            case "max":
                return self._larger(x, rest[0])
            case "min":
                return _negated(self._larger(_negated(x), _negated(rest[0])))
            case "sign":
                one = _number(1)
                return _added(self._choice(x, {}, one), self._choice(_negated(x), {}, one), -1)
            case "not_real":
                return self._choice(_negated(x), {}, _number(1)) if _whole(rest[0]) is None else {}
            case "choose":
                return self._choice(x, *rest)
        return self._operation(name, x, *rest)
