"""Finds sign(d) √(k |d|), the flow through an orifice, in a product that is written in any order.

Taken factor by factor, its enclosure loses the sign of its slope wherever d may be 0. As one curve
it does not.
"""

import functools
import itertools
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from zonojax.maths.affine.nodes import NodeList

_MOST_FACTORS = 16


def _split(graph: "NodeList", *numbers: int) -> tuple[list[int], list[int]]:
    """The factors and the divisors of these nodes' product."""
    waiting, factors, divisors = list(numbers), list[int](), list[int]()
    while waiting:
        number = waiting.pop()
        name, *operands = graph.nodes[number]
        has_room = len(waiting) + len(factors) + len(divisors) < _MOST_FACTORS
        if name == "mul" and has_room:
            waiting += operands
        elif name == "div" and has_room:
            waiting.append(operands[0])
            divisors.append(operands[1])
        else:
            factors.append(number)
    return factors, divisors


def _joined(graph: "NodeList", factors: list[int], divisors: list[int]) -> int:
    product = functools.reduce(functools.partial(graph.node, "mul"), factors, graph.constant(1))
    return functools.reduce(functools.partial(graph.node, "div"), divisors, product)


def _is_size_of(graph: "NodeList", size: int, number: int) -> bool:
    """Whether `size` is the absolute value of the node, or of its difference turned round."""
    name, *operands = graph.nodes[size]
    if name != "abs":
        return False
    own, other = graph.nodes[operands[0]], graph.nodes[number]
    return own == other or (other[0] == "sub" and own == ("sub", other[2], other[1]))


def _radicand(graph: "NodeList", number: int) -> int | None:
    name, *operands = graph.nodes[number]
    is_root = name == "sqrt" or (name == "pow" and graph.nodes[operands[1]] == ("constant", 0.5))
    return operands[0] if is_root else None


def with_signed_root(graph: "NodeList", x: int, y: int) -> int | None:
    """The product of two nodes, if a sign and a root in it can be made one."""
    factors, divisors = _split(graph, x, y)
    signs = [number for number in factors if graph.nodes[number][0] == "sign"]
    for sign, root in itertools.product(signs, factors):
        if (radicand := _radicand(graph, root)) is None:
            continue
        drop = graph.nodes[sign][1]
        inner, inner_divisors = _split(graph, radicand)
        size = next((number for number in inner if _is_size_of(graph, number, drop)), None)
        if size is not None:
            inner.remove(size)
            factors.remove(sign)
            factors.remove(root)
            scale = graph.node("sqrt", _joined(graph, inner, inner_divisors))
            coefficient = _joined(graph, [*factors, scale], divisors)
            return graph.node("mul", coefficient, graph.node("signed_sqrt", drop))
    return None
