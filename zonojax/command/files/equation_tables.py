"""The [plant.equations] table of a study file, and the parameters of its modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zonojax.core.systems.arguments import shaped
from zonojax.core.systems.nonlinear import PureFunction
from zonojax.errors import InputError, inside
from zonojax.maths.affine.lookup import checked_points
from zonojax.size_limits import check_limit
from zonojax.studies.parsing.expressions import Expression, Table, is_name, parse
from zonojax.studies.parsing.section import Section

_KEYS = ("states", "inputs", "parameters", "tables", "rates", "next", "outputs", "substeps")


@dataclass(frozen=True)
class _Function(PureFunction):
    """Equal texts make equal functions, so the cells of a grid share their tapes."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    expressions: tuple[Expression, ...]

    def __call__(self, x: Array, u: Array, parameters: Mapping[str, Array] = {}) -> Array:
        values = {**dict(zip(self.states, x)), **dict(zip(self.inputs, u)), **parameters}
        return jnp.stack([expression(values) for expression in self.expressions])


def named_numbers(parent: Section, intervals: bool) -> dict[str, Any]:
    """The table `parameters`, whose names differ by their letter case too."""
    table, found = parent.get("parameters", {}), {}
    if not isinstance(table, Mapping):
        raise InputError("parameters must be a table, such as { a = 0.5 }.")
    for name in table:
        with inside("parameters"):
            own = Section({name: table[name]}, [name], parent.cell)
            found[name] = own.interval(name) if intervals else own.array(name)
            if np.size(getattr(found[name], "center", found[name])) != 1:
                raise InputError(f"{name} must be one number.")
    return found


def _lookup_tables(equations: Section) -> dict[str, Table]:
    given, tables = equations.get("tables", {}), {}
    if not isinstance(given, Mapping):
        raise InputError("tables must be such as { curve = { x = [0, 1], y = [0, 2] } }.")
    for name in given:
        with inside("tables"):
            own = Section({name: given[name]}, [name]).section(name, ("x", "y"))
            with inside(name):
                x = checked_points(own.array("x"))
                y = shaped(own.array("y"), "y", len(x))
        tables[name] = Table(tuple(x.tolist()), tuple(y.tolist()))
    return tables


def read_equations(plant: Section, continuous: bool) -> tuple[dict[str, Any], tuple[int, int, int]]:
    """The arguments of `nonlinear_plant` in the table, and the plant's sizes."""
    with plant.within("equations", _KEYS) as table:
        states = table.names("states")
        inputs = table.names("inputs") if table.get("inputs", []) else []
        parameters = named_numbers(table, intervals=True)
        check_limit("states", len(states))
        check_limit("inputs", len(inputs))
        names = [*states, *inputs, *parameters]
        tables = _lookup_tables(table)
        for name in [*names, *tables]:
            if not is_name(name) or [*names, *tables].count(name) > 1:
                raise InputError(
                    f"{name!r} cannot be a name. Use letters, digits and _, with each name once "
                    "and none of a function."
                )
        key, other = ("rates", "next") if continuous else ("next", "rates")
        if other in table:
            raise InputError(f"give rates with continuous = true, or else next; not {other} here.")

        def function(key: str) -> _Function:
            texts, expressions = table.get(key), []
            for number, text in enumerate(texts if isinstance(texts, list) else [texts], start=1):
                check_limit("outputs", number)
                with inside(f"{key}, entry {number}"):
                    expressions.append(parse(text, names, tables))
            if not expressions or (key != "outputs" and len(expressions) != len(states)):
                wanted = (
                    "at least one" if key == "outputs" else f"{len(states)}, one for each state"
                )
                raise InputError(f"{key} has {len(expressions)} entries. Give {wanted}.")
            return _Function(tuple(states), tuple(inputs), tuple(expressions))

        functions = {key: function(key), "outputs": function("outputs")}
        rest = {"parameters": parameters, "substeps": table.whole("substeps", 1)}
    return functions | rest, (len(states), len(inputs), len(functions["outputs"].expressions))
