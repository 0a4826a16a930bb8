"""A `jax.numpy` function traced to a graph of scalar operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from zonojax.errors import InputError
from zonojax.maths.affine.lookup import checked_points, probed
from zonojax.maths.affine.nodes import NodeList, Nodes, Value
from zonojax.maths.affine.refusals import explaining_slips, refusal
from zonojax.maths.numerics.precision import call_in_own_precision
from zonojax.maths.runtime.identity import traced_afresh
from zonojax.size_limits import check_limit

# On whole numbers these are not what they are on real ones.
_NOT_FOR_INTEGERS = ("div", "and", "or", "not", "reduce_and", "reduce_or")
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


class _Unsupported(Exception):
    """An equation cannot be enclosed. Any argument says why."""


def _entry(value: Value, index: int) -> Value:
    return Nodes(value.numbers[index]) if isinstance(value, Nodes) else np.asarray(value)[index]


class Graph(NodeList):
    """The graph of a function of vectors, whose entries in order are the first inputs.

    Attributes:
        nodes, outputs, shape: every node after its operands, and those of the result.
        captured: traced arrays that the function closes over. Their entries are further inputs.
    """

    def __init__(self, function: Callable, sizes: Sequence[int], dtype: DTypeLike) -> None:
        super().__init__()
        self.inputs = 0
        self._open_equations: list[JaxprEqn] = []
        with explaining_slips():
            closed = traced_afresh(function, *(jax.ShapeDtypeStruct((n,), dtype) for n in sizes))
        self.captured: list[jax.Array] = []
        try:
            results = self._run(closed, [self._new_inputs((size,)) for size in sizes])
        except _Unsupported as problem:
            raise refusal(self._open_equations, *problem.args) from None
        if len(results) != 1:
            raise InputError("the function must return one array. Use jnp.stack or jnp.array.")
        outputs = self.lifted(results[0])
        self.outputs, self.shape = outputs.ravel(), outputs.shape

    def _new_inputs(self, shape: tuple[int, ...]) -> Nodes:
        first, self.inputs = self.inputs, self.inputs + math.prod(shape)
        return Nodes(np.reshape([self.node("input", i) for i in range(first, self.inputs)], shape))

    def _run(self, closed: Any, arguments: list) -> list:
        jaxpr, constants = getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))
        for place, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                self.captured.append(constant)
                constants[place] = self._new_inputs(constant.shape)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments]))

        def read(variable: Any) -> Value:
            value = variable.val if isinstance(variable, Literal) else values[variable]
            return value if isinstance(value, Nodes) else np.asarray(value, variable.aval.dtype)

        for equation in jaxpr.eqns:
            self._open_equations.append(equation)
            found = self._equation(equation, list(map(read, equation.invars)))
            self._open_equations.pop()
            values.update(zip(equation.outvars, found if isinstance(found, list) else [found]))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, operands: list) -> Value | list:
        name, settings = equation.primitive.name, equation.params
        if name in _CALLS and settings.get("name") == "_interp" and isinstance(operands[0], Nodes):
            return self._table(equation, *operands)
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
            if target.kind == "b":
                return self.rules({})["ne"](operands[0], 0)
            wide_enough = target.kind in "fi" and target.itemsize >= 4
            if wide_enough and (source.kind != "f" or target.kind == "f"):
                return operands[0]
        if name in _NOT_FOR_INTEGERS and equation.invars[0].aval.dtype.kind in "iu":
            raise _Unsupported
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name[7:]], self.lifted(operands[0]), settings["axes"])
        if name == "dot_general":
            left, right = map(self.lifted, operands)
            return self._product(left, right, settings["dimension_numbers"])
        if name == "cumsum":
            order = slice(None, None, -1 if settings["reverse"] else 1)
            sums = np.moveaxis(operands[0].numbers, settings["axis"], 0)[order].copy()
            for index in range(1, len(sums)):
                sums[index] = self.apply("add", Nodes(sums[index - 1]), Nodes(sums[index])).numbers
            return Nodes(np.moveaxis(sums[order], 0, settings["axis"]))
        if name == "cond":
            results = [self._run(branch, operands[1:]) for branch in settings["branches"]]
            return [self.select(operands[0], *choices) for choices in zip(*results)]
        if name not in (rules := self.rules(settings)):
            raise _Unsupported
        return rules[name](*operands)

    def _table(self, call: Any, t: Nodes, points: Any, *values: Any) -> Nodes:
        """`jnp.interp`, whose `values` are those at the points and any beyond the ends."""
        if isinstance(points, Nodes) or np.ndim(points) != 1:
            raise _Unsupported("Give its points as one list of known numbers.")
        if "remainder" in str(call.params["jaxpr"]):
            raise _Unsupported("Leave its period out.")
        points = checked_points(points)

        def lookup(values: Sequence[np.ndarray]) -> Nodes:
            def at(place: float) -> float:
                given = zip(call.invars, [place, points, *values])
                typed = [np.full(own.aval.shape, value, own.aval.dtype) for own, value in given]
                return float(np.ravel(_bound(call, typed)[0])[0])

            table, jumps = probed(points, np.asarray(values[0], float), at)
            found = self.apply(table, t)
            for jump, beyond in zip(jumps, [(points[0], t), (t, points[-1])]):
                if jump:
                    step = self.apply("choose", self.apply("sub", *beyond), 0, jump)
                    found = self.apply("add", found, step)
            return found

        # The table is linear in its values, so each uncertain one scales a table of its own.
        known = [np.zeros(v.numbers.shape) if isinstance(v, Nodes) else v for v in values]
        total = lookup(known)
        for place, value in enumerate(values):
            if isinstance(value, Nodes):
                for index, number in np.ndenumerate(value.numbers):
                    alone = [np.zeros(np.shape(other)) for other in known]
                    alone[place][index] = 1
                    total = self.apply(
                        "add", total, self.apply("mul", lookup(alone), Nodes(number))
                    )
        return total

    def _reduce(self, name: str, numbers: np.ndarray, axes: Sequence[int]) -> Value:
        kept = [size for axis, size in enumerate(numbers.shape) if axis not in axes]
        if numbers.size == 0:
            return np.full(kept, float(name == "mul"))
        terms = np.moveaxis(numbers, axes, range(len(axes))).reshape(-1, *kept)
        return functools.reduce(functools.partial(self.apply, name), map(Nodes, terms))

    def _product(self, left: np.ndarray, right: np.ndarray, axes: tuple) -> Value:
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
        terms = self.apply("mul", Nodes(left), Nodes(right)).numbers
        return self._reduce("add", terms, range(last, terms.ndim))

    def _move(self, equation: JaxprEqn, operands: list) -> Nodes | list:
        """Apply the primitive to the nodes' numbers."""
        name = equation.primitive.name
        places = _MOVES.get(name, [0, 2])
        if any(isinstance(o, Nodes) and i not in places for i, o in enumerate(operands)):
            raise _Unsupported("Use jnp.where or jnp.interp in place of an uncertain index.")
        if name == "scatter-add":
            return self._scatter_add(equation, self.lifted(operands[0]).copy(), *operands[1:])
        operands = [self.lifted(o) * 1.0 if i in places else o for i, o in enumerate(operands)]
        if name == "concatenate":
            return Nodes(np.concatenate(operands, equation.params["dimension"]))
        moved = _bound(equation, operands)
        if any(np.isnan(part).any() for part in jax.tree.leaves(moved)):
            raise InputError("the function has an index that is out of range.")
        return jax.tree.map(Nodes, moved)

    def _scatter_add(
        self, equation: JaxprEqn, total: np.ndarray, indices: np.ndarray, added: Value
    ) -> Nodes:
        updates = self.lifted(added)
        scatter = functools.partial(jax.lax.scatter_add, total * 0.0)

        def targets(labels: jax.Array) -> jax.Array:
            numbers = equation.params["dimension_numbers"]
            return jax.vjp(lambda u: scatter(indices, u, numbers), updates * 0.0)[1](labels)[0]

        places = call_in_own_precision(targets, 1.0 + np.arange(total.size).reshape(total.shape))
        for place, update in zip(np.ravel(places).astype(int) - 1, updates.ravel()):
            if place >= 0:
                total.flat[place] = self.node("add", int(total.flat[place]), int(update))
        return Nodes(total)

    def _scan(self, equation: JaxprEqn, operands: list) -> list:
        settings = equation.params
        if "ft_in" in settings:  # From jax 0.11 on.
            fixed, carried, _ = (len(list(part)) for part in settings["ft_in"].unpack())
        else:
            fixed, carried = settings["num_consts"], settings["num_carry"]
        check_limit("scalar operations in a function", settings["length"])
        order = slice(None, None, -1 if settings["reverse"] else 1)
        carry, rows = operands[fixed : fixed + carried], []
        for index in range(settings["length"])[order]:
            entries = [_entry(operand, index) for operand in operands[fixed + carried :]]
            found = self._run(settings["jaxpr"], [*operands[:fixed], *carry, *entries])
            carry = found[:carried]
            rows.append(list(map(self.lifted, found[carried:])))
        return [*carry, *(Nodes(np.stack(column)[order]) for column in zip(*rows))]


def _bound(equation: JaxprEqn, operands: list) -> PyTree:
    """The primitive's result on known values."""
    if equation.primitive.name == "convert_element_type":
        return np.asarray(operands[0], equation.params["new_dtype"])
    found = call_in_own_precision(
        lambda *x: equation.primitive.bind(*x, **equation.params), *operands
    )
    return list(found) if equation.primitive.multiple_results else found
