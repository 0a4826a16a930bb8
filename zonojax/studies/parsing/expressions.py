"""Arithmetic expressions in a study file. They are parsed here, and never run as code."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from zonojax.errors import InputError, unknown
from zonojax.maths.numerics.pytrees import namespace
from zonojax.size_limits import LIMITS, check_limit

# Each function's name in NumPy, and its number of arguments.
FUNCTIONS = {
    **{name: (name, 1) for name in ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh"]},
    **{name: (name, 1) for name in ["tanh", "abs", "sign"]},
    "atan": ("arctan", 1),
    "arctan": ("arctan", 1),
    "atan2": ("arctan2", 2),
    "arctan2": ("arctan2", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "pow": ("power", 2),
    "clip": ("clip", 3),
    "where": ("where", 3),
}
# Older study files may have used the newer functions' names for their own variables.
_RESERVED = FUNCTIONS.keys() - {"atan2", "arctan2", "arctan"}
# From the loosest to the tightest.
_OPERATORS = [
    {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    {"+": "add", "-": "subtract"},
    {"*": "multiply", "/": "divide"},
]
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|({_NAME})|\*\*|[<>]=?|\S")


class Table(NamedTuple):
    """A function of one number that runs straight between these points, and is level beyond."""

    x: tuple[float, ...]
    y: tuple[float, ...]


_Step = float | str | Table | tuple[str, int]


def is_name(text: object) -> bool:
    """Whether an expression can use this as a variable."""
    return isinstance(text, str) and bool(re.fullmatch(_NAME, text)) and text not in _RESERVED


class Expression(NamedTuple):
    """Numbers, names and calls with their numbers of arguments, each after its arguments."""

    steps: tuple[_Step, ...]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, Table):
                xp = namespace(stack[-1])
                stack[-1] = xp.interp(stack[-1], np.array(step.x), np.array(step.y))
            elif isinstance(step, tuple):
                name, count = step
                arguments = stack[-count:]
                xp = namespace(arguments)
                with np.errstate(all="ignore"):
                    found = getattr(xp, name)(*arguments)
                stack[-count:] = [found.astype(float) if xp is jnp else float(found)]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]


class _Parser:
    def __init__(self, text: str, names: Collection[str], tables: Mapping[str, Table]) -> None:
        self.functions = {name: own for name, own in FUNCTIONS.items() if name not in names}
        self.tables = tables
        self.text = text
        self.names = names
        self.steps: list[_Step] = []
        self.tokens = list(_TOKEN.finditer(text.replace("−", "-")))[::-1]

    @property
    def ahead(self) -> str:
        return self.tokens[-1][0] if self.tokens else ""

    def fail(self, problem: str | InputError) -> NoReturn:
        place = self.tokens[-1].start() if self.tokens else len(self.text)
        first = max(0, place - 40)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : place + 30])
        raise InputError(
            f"at character {place + 1}: {problem}\n  {shown}\n  {'^':>{place - first + 1}}"
        )

    def expect(self, token: str) -> None:
        if self.ahead != token:
            self.fail(f"expected {token!r} or an operator." if token else "expected an operator.")
        self.tokens[-1:] = []

    def chain(self, depth: int, level: int = 0) -> None:
        if level == len(_OPERATORS):
            return self.signed(depth)
        self.chain(depth, level + 1)
        while self.ahead in _OPERATORS[level]:
            name = _OPERATORS[level][self.tokens.pop()[0]]
            self.chain(depth, level + 1)
            self.steps.append((name, 2))
            if level == 0 and self.ahead in _OPERATORS[0]:
                self.fail("comparisons do not chain. Write (a < b) * (b < c).")
        return None

    def signed(self, depth: int) -> None:
        """A sign binds more loosely than a power, which groups from the right."""
        if depth > (most := LIMITS["levels of nesting in an expression"]):
            self.fail(f"it is nested over {most} deep. Simplify it.")
        if self.ahead in ("+", "-"):
            negated = self.tokens.pop()[0] == "-"
            self.signed(depth + 1)
            if negated:
                self.steps.append(("negative", 1))
            return
        self.operand(depth)
        if self.ahead in ("^", "**"):
            self.tokens.pop()
            self.signed(depth + 1)
            self.steps.append(("power", 2))

    def operand(self, depth: int) -> None:
        number, name = self.tokens[-1].groups() if self.tokens else (None, None)
        if self.ahead == "(":
            self.tokens.pop()
            self.chain(depth + 1)
            self.expect(")")
        elif name in self.functions or name in self.tables:
            self.call(depth)
        elif name in self.names or name == "pi" or (number and math.isfinite(float(number))):
            self.tokens.pop()
            self.steps.append(name if name and name in self.names else float(number or math.pi))
        elif name and len(self.tokens) > 1 and self.tokens[-2][0] == "(":
            self.fail(unknown("function", name, [*FUNCTIONS, *self.tables]))
        elif name:
            self.fail(unknown("name", name, self.names))
        else:
            self.fail(
                "this number is too large." if number else "expected a number, a name or '('."
            )

    def call(self, depth: int) -> None:
        name = self.tokens.pop()[0]
        count = 1 if name in self.tables else FUNCTIONS[name][1]
        for mark in ["(", *[","] * (count - 1), ")"]:
            if self.ahead != mark:
                self.fail(f"expected {mark!r}: write {name}({', '.join('abc'[:count])}).")
            self.tokens.pop()
            if mark != ")":
                self.chain(depth + 1)
        self.steps.append(self.tables.get(name) or FUNCTIONS[name])


def parse(text: object, names: Collection[str], tables: Mapping[str, Table] = {}) -> Expression:
    """The expression in this text or number, over these variables and lookup tables."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError('must be text, such as "0.5 * x".')
    check_limit("characters in an expression", len(str(text)), "Simplify it.")
    parser = _Parser(str(text), names, tables)
    parser.chain(0)
    parser.expect("")
    return Expression(tuple(parser.steps))
