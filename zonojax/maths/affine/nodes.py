"""Scalar operations as the nodes of a graph, in which equal ones are shared."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonojax.maths.affine.lookup import Kind
from zonojax.maths.affine.signed_roots import with_signed_root
from zonojax.size_limits import check_limit

# An operation's name and its operands' nodes; or "input" or "constant", and a number.
# The name of a table's operation is its `Lookup`.
Node = tuple[Any, ...]
_BINARY = ("add", "sub", "mul", "div", "pow", "max", "min", "atan2")
_OWN = (*_BINARY, "sqrt", "abs", "exp", "log", "sin", "tanh", "atan", "sign")


class Nodes:
    """An array whose entries are nodes. A truth value is a node that is 0 or 1."""

    def __init__(self, numbers: ArrayLike) -> None:
        self.numbers = np.asarray(numbers, int)


# An array in a traced function: known numbers, or nodes.
Value = Nodes | np.ndarray | float


class NodeList:
    """The nodes so far, each after its operands."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._undefined: dict[int, int | None] = {}

    def node(self, *node: Any) -> int:
        """The number of this node."""
        if node[0] in ("add", "mul"):
            node = (node[0], *sorted(node[1:]))
        if node[0] == "mul" and (joined := with_signed_root(self, *node[1:])) is not None:
            return joined
        if node not in self._numbers:
            check_limit("scalar operations in a function", len(self.nodes))
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def constant(self, value: float) -> int:
        """The node of a number."""
        return self.node("constant", float(value))

    def lifted(self, value: Value) -> np.ndarray:
        """The numbers of an array's nodes, which are constants if it is known."""
        if isinstance(value, Nodes):
            return value.numbers
        return np.vectorize(self.constant, otypes=[int])(value)

    def _each(self, function: Callable[..., int], *operands: Value) -> Nodes:
        each = np.vectorize(lambda *numbers: function(*map(int, numbers)), otypes=[int])
        return Nodes(each(*map(self.lifted, operands)))

    def apply(self, name: Kind, *operands: Value) -> Nodes:
        """One operation, entry by entry."""
        return self._each(functools.partial(self.node, name), *operands)

    def _above(self, x: int, y: int, yes: float = 1) -> int:
        """`yes` where x > y, and else the other truth value."""
        return self.node("choose", self.node("sub", x, y), *map(self.constant, (1 - yes, yes)))

    def _where(self, truth: int, no: int, yes: int) -> int:
        name, *operands = self.nodes[truth]
        if name == "choose":
            values = [self.nodes[branch] for branch in operands[1:]]
            if values == [("constant", 0), ("constant", 1)]:
                return self.node("choose", operands[0], no, yes)
            if values == [("constant", 1), ("constant", 0)]:
                return self.node("choose", operands[0], yes, no)
        return self.node("choose", self.node("sub", truth, self.constant(0.5)), no, yes)

    def select(self, index: Value, *choices: Value) -> Value:
        """The choice that a whole number picks."""
        if len(choices) == 2:
            return self._each(self._where, index, *choices)
        chosen = choices[0]
        for place, choice in enumerate(choices[1:]):
            chosen = self.apply("choose", self.apply("sub", index, place + 0.5), chosen, choice)
        return chosen

    def _either(self, *truths: int | None) -> int | None:
        possible = sorted({truth for truth in truths if truth is not None})
        return functools.reduce(functools.partial(self.node, "max"), possible) if possible else None

    def _own_undefined(self, name: Kind, *operands: int) -> int | None:
        inherited, zero = [self._undefined[operand] for operand in operands], self.constant(0)
        if name == "choose":
            if inherited[1:] == [None, None]:
                return None
            return self.node(name, operands[0], *(zero if u is None else u for u in inherited[1:]))
        restricted = name in ("sqrt", "log")
        if name == "pow":
            kind, *exponent = self.nodes[operands[1]]
            if kind == "constant" and exponent[0] == 0:
                return None
            restricted = kind != "constant" or not exponent[0].is_integer()
            if kind != "constant":  # It may yet turn out to be a whole number.
                return self._either(*inherited, self.node("not_real", *operands))
        return self._either(*inherited, self._above(zero, operands[0]) if restricted else None)

    def undefined(self, number: int) -> int | None:
        """The truth of a node's being NaN, for want of a root or a logarithm; None for never."""
        waiting = [number]
        while waiting:
            name, *operands = self.nodes[waiting[-1]]
            if name in ("input", "constant"):
                self._undefined[waiting.pop()] = None
            elif missing := [operand for operand in operands if operand not in self._undefined]:
                waiting += missing
            else:
                self._undefined[waiting.pop()] = self._own_undefined(name, *operands)
        return self._undefined[number]

    def _compare(self, name: str, x: int, y: int) -> int:
        """A comparison as JAX makes it: with a NaN, only "not equal" is true."""
        if name in ("lt", "ge"):
            x, y = y, x
        if name in ("eq", "ne"):
            truth = self.node("add", self._above(x, y), self._above(y, x))
            if name == "eq":
                truth = self.node("sub", self.constant(1), truth)
        else:
            truth = self._above(x, y, yes=name in ("gt", "lt"))
        undefined = self._either(self.undefined(x), self.undefined(y))
        if undefined is None:
            return truth
        return self._where(undefined, truth, self.constant(name == "ne"))

    def rules(self, settings: Mapping[str, Value]) -> dict[str, Callable[..., Value]]:
        """JAX's primitives that work entry by entry, in terms of the graph's own operations."""
        do = self.apply

        def cosine(x: Value) -> Nodes:
            return do("sin", do("add", x, math.pi / 2))

        def both_ways(how: str, x: Value) -> Nodes:
            return do("div", do(how, do("exp", x), do("exp", do("sub", 0, x))), 2)

        def polynomial(x: Value, *rising: Value) -> Nodes:
            total = do("mul", x, 0)
            for coefficient in reversed(rising):
                total = do("add", do("mul", total, x), coefficient)
            return total

        comparisons = {
            name: functools.partial(self._each, functools.partial(self._compare, name))
            for name in ("gt", "lt", "ge", "le", "eq", "ne")
        }
        return {
            **{name: functools.partial(do, name) for name in _OWN},
            **comparisons,
            "add_any": lambda x, y: do("add", x, y),
            "neg": lambda x: do("sub", 0, x),
            "square": lambda x: do("mul", x, x),
            "one_minus_square": lambda x: do("sub", 1, do("mul", x, x)),
            "polynomial": polynomial,
            "integer_pow": lambda x: do("pow", x, settings["y"]),
            "rsqrt": lambda x: do("div", 1, do("sqrt", x)),
            "cos": cosine,
            "tan": lambda x: do("div", do("sin", x), cosine(x)),
            "sinh": lambda x: both_ways("sub", x),
            "cosh": lambda x: both_ways("add", x),
            "exp2": lambda x: do("exp", do("mul", x, math.log(2))),
            "expm1": lambda x: do("sub", do("exp", x), 1),
            "log2": lambda x: do("div", do("log", x), math.log(2)),
            "log1p": lambda x: do("log", do("add", x, 1)),
            "logistic": lambda x: do("div", do("add", do("tanh", do("div", x, 2)), 1), 2),
            "clamp": lambda low, x, high: do("min", do("max", x, low), high),
            "and": lambda x, y: do("min", x, y),
            "or": lambda x, y: do("max", x, y),
            "not": lambda x: do("sub", 1, x),
            "select_n": self.select,
            "copy": lambda x: x,
            "stop_gradient": lambda x: x,
        }
