"""Identifies users' code by the program that it traces to.

JAX knows a function by its address, and a module by its class and fields. Neither changes when a
global that it reads is edited, or a helper that it calls.
"""

import dataclasses
import gc
import hashlib
import re
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import PyTree

# What these run is Python that no trace can see into.
_OPAQUE = ("pure_callback", "io_callback")


def has_users_code(tree: PyTree) -> bool:
    """Whether it holds a function or a module from outside this package, static fields included."""
    if isinstance(tree, eqx.Module):
        if not type(tree).__module__.startswith("zonojax."):
            return True
        return has_users_code([getattr(tree, field.name) for field in dataclasses.fields(tree)])
    if isinstance(tree, dict):
        return has_users_code(list(tree.values()))
    if isinstance(tree, list | tuple):
        return any(map(has_users_code, tree))
    return callable(tree) and not (getattr(tree, "__module__", "") or "").startswith("zonojax.")


def without_addresses(value: object) -> str:
    """The value's `repr`, the same in every process."""
    return re.sub(r" at 0x\w+", "", repr(value))


def _jaxpr_pieces(jaxpr: Jaxpr) -> Iterator[bytes]:
    numbers: dict[object, int] = {}

    def variables(atoms: Iterable) -> Iterator[bytes]:
        for atom in atoms:
            if hasattr(atom, "val"):
                yield from _pieces(np.asarray(atom.val))
            else:
                yield f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}".encode()

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield uuid.uuid4().bytes if name in _OPAQUE else name.encode()
        yield from variables([*equation.invars, *equation.outvars])
        yield from _pieces(sorted(equation.params.items()))
    yield from variables(jaxpr.outvars)


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, jax.core.Tracer):
        yield str(value.aval).encode()
    elif hasattr(value, "eqns"):
        yield from _jaxpr_pieces(getattr(value, "jaxpr", value))
        yield from _pieces(getattr(value, "consts", []))
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _pieces(entry)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.shape}{array.dtype}".encode() + array.tobytes()
    else:
        yield without_addresses(value).encode()


def tracing(program: str) -> AbstractContextManager:
    """A block whose code is traced anew for each new `program`, down to the body of a loop.

    The metadata is part of the key of all JAX's caches, and of no equation's operands.
    """
    return set_xla_metadata(zonojax_program=program) if program else nullcontext()


def _converted_constants(value: object) -> Iterator[np.ndarray]:
    """The NumPy constants in a jaxpr, as JAX has converted them."""
    if isinstance(value, np.ndarray) and type(value).__module__.startswith("jax"):
        yield value
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _converted_constants(entry)
    elif hasattr(value, "eqns"):
        parameters = [list(equation.params.values()) for equation in value.eqns]
        yield from _converted_constants([getattr(value, "consts", ()), parameters])


def _forget(constants: Iterable[np.ndarray]) -> bool:
    """Make JAX convert these constants anew, and say if it had kept any.

    JAX keeps its conversion of a NumPy array while any compiled code has it, even after an edit or
    for a trace in another precision. The callback of its weak reference makes JAX forget that one
    conversion, and leaves all compiled code as it is.
    """
    distinct = {id(constant): constant for constant in constants}
    references = [one for constant in distinct.values() for one in weakref.getweakrefs(constant)]
    references = [reference for reference in references if reference.__callback__]
    for reference in references:
        reference.__callback__(reference)
    return bool(references)


def forget_conversions() -> None:
    """Let a user's NumPy arrays be used in another precision next. Tracing that would fail."""
    kinds = [kind for kind in np.ndarray.__subclasses__() if kind.__module__.startswith("jax")]
    if kinds:
        _forget(found for found in gc.get_referrers(*kinds) if type(found) in kinds)


def traced_afresh(function: Callable, *arguments: PyTree) -> ClosedJaxpr:
    """The function's jaxpr, with the values that it reads now."""

    def trace() -> ClosedJaxpr:
        with tracing(uuid.uuid4().hex):
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    first = trace()
    return trace() if _forget(_converted_constants(first)) else first


def program_digest(function: Callable, *arguments: PyTree) -> str:
    """A digest of what the function computes from arguments like these, with its constants."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def of_arrays(arrays: PyTree) -> PyTree:
        return eqx.filter(function(*eqx.combine(arrays, rest)), eqx.is_array)

    return hashlib.sha256(b"".join(_pieces(traced_afresh(of_arrays, arrays)))).hexdigest()
