"""A `jax.numpy` function as a graph of scalar operations, in which equal ones are shared."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from zonojax.errors import InputError
from zonojax.kernels.arithmetic import call_in_own_precision
from zonojax.limits import check_limit

# An operation's name and its operands' nodes; or "input" or "constant", and a number.
Node = tuple[Any, ...]
_BINARY = ("add", "sub", "mul", "div", "pow", "max", "min")
_OWN = (*_BINARY, "sqrt", "abs", "exp", "log", "sin", "tanh", "atan")
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}
# Primitives that only move entries, with the places of the operands that hold them.
_MOVES = dict.fromkeys(
    ("concatenate", "pad", "split", "rev", "stack", "unstack", "tile"), range(10_000)
) | {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}
# These are common, and NumPy spares compiling them.
_QUICK_MOVES: dict[str, Callable] = {
    "squeeze": lambda x, shape, **_: x.reshape(shape),
    "transpose": lambda x, shape, permutation, **_: x.transpose(permutation),
    "reshape": lambda x, shape, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        shape
    ),
    "slice": lambda x, shape, start_indices, limit_indices, strides, **_: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
}


class Nodes:
    """An array whose entries are nodes. A truth value is a node that is 0 or 1."""

    def __init__(self, numbers: Any) -> None:
        self.numbers = np.asarray(numbers, int)


def _entry(value: Any, index: Any) -> Any:
    return Nodes(value.numbers[index]) if isinstance(value, Nodes) else np.asarray(value)[index]


class Graph:
    """The graph of a function of vectors, whose entries in order are the first inputs.

    Attributes:
        nodes, outputs, shape: every node after its operands, and those of the result.
        captured: traced arrays that the function closes over. Their entries are further inputs.
    """

    def __init__(self, function: Callable, sizes: Sequence[int], dtype: Any) -> None:
        self._numbers: dict[Node, int] = {}
        self.inputs = 0
        closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((n,), dtype) for n in sizes))
        self.captured: list[Any] = []
        results = self._run(closed, [self._new_inputs((size,)) for size in sizes])
        if len(results) != 1:
            raise InputError("the function must return one array. Use jnp.stack or jnp.array.")
        outputs = self._lifted(results[0])
        self.nodes, self.outputs, self.shape = list(self._numbers), outputs.ravel(), outputs.shape

    def _node(self, *node: Any) -> int:
        check_limit("scalar operations in a function", len(self._numbers))
        return self._numbers.setdefault(node, len(self._numbers))

    def _new_inputs(self, shape: tuple[int, ...]) -> Nodes:
        first, self.inputs = self.inputs, self.inputs + math.prod(shape)
        return Nodes(np.reshape([self._node("input", i) for i in range(first, self.inputs)], shape))

    def _lifted(self, value: Any) -> np.ndarray:
        if isinstance(value, Nodes):
            return value.numbers
        return np.vectorize(lambda v: self._node("constant", float(v)), otypes=[int])(value)

    def _apply(self, name: str, *operands: Any) -> Nodes:
        def one(*numbers: int) -> int:
            numbers = tuple(map(int, numbers))
            return self._node(name, *(sorted(numbers) if name in ("add", "mul") else numbers))

        return Nodes(np.vectorize(one, otypes=[int])(*map(self._lifted, operands)))

    def _run(self, closed: Any, arguments: list) -> list:
        jaxpr, constants = getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))
        for place, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                self.captured.append(constant)
                constants[place] = self._new_inputs(constant.shape)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments]))

        def read(variable: Any) -> Any:
            value = variable.val if isinstance(variable, Literal) else values[variable]
            return value if isinstance(value, Nodes) else np.asarray(value, variable.aval.dtype)

        for equation in jaxpr.eqns:
            found = self._equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, found if isinstance(found, list) else [found]))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, operands: list) -> Any:
        name, settings = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._run(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if name == "scan":
            return self._scan(equation, operands)
        uncertain = any(isinstance(operand, Nodes) for operand in operands)
        if name in _QUICK_MOVES:
            moved = getattr(operands[0], "numbers", operands[0])
            moved = _QUICK_MOVES[name](
                moved, **settings | {"shape": equation.outvars[0].aval.shape}
            )
            return Nodes(moved) if uncertain else moved
        if not uncertain:
            return _bound(equation, operands)
        if name in _MOVES or name == "scatter-add":
            return self._move(equation, operands)
        if name == "convert_element_type":
            source, target = equation.invars[0].aval.dtype, np.dtype(settings["new_dtype"])
            if source.kind != "f" or (target.kind == "f" and target.itemsize >= 4):
                return operands[0]
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name[7:]], self._lifted(operands[0]), settings["axes"])
        if name == "dot_general":
            left, right = map(self._lifted, operands)
            return self._product(left, right, settings["dimension_numbers"])
        if name == "cumsum":
            order = slice(None, None, -1 if settings["reverse"] else 1)
            sums = np.moveaxis(operands[0].numbers, settings["axis"], 0)[order].copy()
            for index in range(1, len(sums)):
                sums[index] = self._apply("add", Nodes(sums[index - 1]), Nodes(sums[index])).numbers
            return Nodes(np.moveaxis(sums[order], 0, settings["axis"]))
        if name == "cond":
            results = [self._run(branch, operands[1:]) for branch in settings["branches"]]
            return [self._select(operands[0], *choices) for choices in zip(*results)]
        return self._elementwise(name, settings, operands)

    def _select(self, index: Any, *choices: Any) -> Any:
        chosen = choices[0]
        for place, choice in enumerate(choices[1:]):
            chosen = self._apply("choose", self._apply("sub", index, place + 0.5), chosen, choice)
        return chosen

    def _elementwise(self, name: str, settings: dict, operands: list) -> Any:
        do = self._apply

        def above(x: Any, y: Any, yes: float = 1) -> Nodes:
            return do("choose", do("sub", x, y), 1 - yes, yes)

        def cosine(x: Any) -> Nodes:
            return do("sin", do("add", x, math.pi / 2))

        def both_ways(how: str, x: Any) -> Nodes:
            return do("div", do(how, do("exp", x), do("exp", do("sub", 0, x))), 2)

        rules: dict[str, Callable] = {own: functools.partial(do, own) for own in _OWN} | {
            "add_any": lambda x, y: do("add", x, y),
            "neg": lambda x: do("sub", 0, x),
            "square": lambda x: do("mul", x, x),
            "integer_pow": lambda x: do("pow", x, settings["y"]),
            "rsqrt": lambda x: do("div", 1, do("sqrt", x)),
            "cos": cosine,
            "tan": lambda x: do("div", do("sin", x), cosine(x)),
            "sinh": lambda x: both_ways("sub", x),
            "cosh": lambda x: both_ways("add", x),
            "expm1": lambda x: do("sub", do("exp", x), 1),
            "log1p": lambda x: do("log", do("add", x, 1)),
            "logistic": lambda x: do("div", do("add", do("tanh", do("div", x, 2)), 1), 2),
            "clamp": lambda low, x, high: do("min", do("max", x, low), high),
            "sign": lambda x: do("sub", above(x, 0), above(0, x)),
            "gt": above,
            "lt": lambda x, y: above(y, x),
            "le": lambda x, y: above(x, y, 0),
            "ge": lambda x, y: above(y, x, 0),
            "eq": lambda x, y: do("sub", above(x, y, 0), above(y, x)),
            "ne": lambda x, y: do("add", above(x, y), above(y, x)),
            "and": lambda x, y: do("min", x, y),
            "or": lambda x, y: do("max", x, y),
            "not": lambda x: do("sub", 1, x),
            "select_n": self._select,
            "copy": lambda x: x,
            "stop_gradient": lambda x: x,
        }
        if name not in rules:
            raise InputError(
                f"the function applies the primitive {name!r} to an uncertain value, and zonojax "
                "cannot enclose that. Write it with those that docs/nonlinear.md lists."
            )
        return rules[name](*operands)

    def _reduce(self, name: str, numbers: np.ndarray, axes: Sequence[int]) -> Any:
        kept = [size for axis, size in enumerate(numbers.shape) if axis not in axes]
        if numbers.size == 0:
            return np.full(kept, float(name == "mul"))
        terms = np.moveaxis(numbers, axes, range(len(axes))).reshape(-1, *kept)
        return functools.reduce(functools.partial(self._apply, name), map(Nodes, terms))

    def _product(self, left: np.ndarray, right: np.ndarray, axes: tuple) -> Any:
        """`lax.dot_general`, with each side laid out as batch, left, right and summed axes."""
        (summed, batch), sides, free = axes, [], []
        for side, own_summed, own_batch in zip((left, right), summed, batch):
            free.append(
                [axis for axis in range(side.ndim) if axis not in (*own_summed, *own_batch)]
            )
            sides.append(side.transpose(*own_batch, *free[-1], *own_summed))
        first, middle = len(batch[0]), len(batch[0]) + len(free[0])
        last = middle + len(free[1])
        left = np.expand_dims(sides[0], tuple(range(middle, last)))
        right = np.expand_dims(sides[1], tuple(range(first, middle)))
        terms = self._apply("mul", Nodes(left), Nodes(right)).numbers
        return self._reduce("add", terms, range(last, terms.ndim))

    def _move(self, equation: Any, operands: list) -> Any:
        """Apply the primitive to the nodes' numbers."""
        name = equation.primitive.name
        places = _MOVES.get(name, [0, 2])
        if any(isinstance(o, Nodes) and i not in places for i, o in enumerate(operands)):
            raise InputError(f"the primitive {name!r} has an uncertain index. Use jnp.where.")
        if name == "scatter-add":
            return self._scatter_add(equation, self._lifted(operands[0]).copy(), *operands[1:])
        operands = [self._lifted(o) * 1.0 if i in places else o for i, o in enumerate(operands)]
        if name == "concatenate":
            return Nodes(np.concatenate(operands, equation.params["dimension"]))
        moved = _bound(equation, operands)
        if any(np.isnan(part).any() for part in jax.tree.leaves(moved)):
            raise InputError("the function has an index that is out of range.")
        return jax.tree.map(Nodes, moved)

    def _scatter_add(self, equation: Any, total: np.ndarray, indices: Any, updates: Any) -> Nodes:
        updates, scatter = (
            self._lifted(updates),
            functools.partial(jax.lax.scatter_add, total * 0.0),
        )

        def targets(labels: Any) -> Any:
            numbers = equation.params["dimension_numbers"]
            return jax.vjp(lambda u: scatter(indices, u, numbers), updates * 0.0)[1](labels)[0]

        places = call_in_own_precision(targets, 1.0 + np.arange(total.size).reshape(total.shape))
        for place, update in zip(np.ravel(places).astype(int) - 1, updates.ravel()):
            if place >= 0:
                total.flat[place] = self._node("add", int(total.flat[place]), int(update))
        return Nodes(total)

    def _scan(self, equation: Any, operands: list) -> list:
        settings = equation.params
        fixed, carried = settings["num_consts"], settings["num_carry"]
        check_limit("scalar operations in a function", settings["length"])
        order = slice(None, None, -1 if settings["reverse"] else 1)
        carry, rows = operands[fixed : fixed + carried], []
        for index in range(settings["length"])[order]:
            entries = [_entry(operand, index) for operand in operands[fixed + carried :]]
            found = self._run(settings["jaxpr"], [*operands[:fixed], *carry, *entries])
            carry = found[:carried]
            rows.append(list(map(self._lifted, found[carried:])))
        return [*carry, *(Nodes(np.stack(column)[order]) for column in zip(*rows))]


def _bound(equation: Any, operands: list) -> Any:
    """The primitive's result on known values."""
    if equation.primitive.name == "convert_element_type":
        return np.asarray(operands[0], equation.params["new_dtype"])
    found = call_in_own_precision(
        lambda *x: equation.primitive.bind(*x, **equation.params), *operands
    )
    return list(found) if equation.primitive.multiple_results else found
