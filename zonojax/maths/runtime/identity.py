"""Identifies users' code by the program that it traces to.

JAX knows a function by its address, and a module by its class and fields. Neither changes when a
global that it reads is edited, or a helper that it calls.
"""

import dataclasses
import gc
import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

# What these run is Python that no trace can see into.
_OPAQUE = ("pure_callback", "io_callback")


def has_users_code(tree: Any) -> bool:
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


def without_addresses(value: Any) -> str:
    """The value's `repr`, the same in every process."""
    return re.sub(r" at 0x\w+", "", repr(value))


def _jaxpr_pieces(jaxpr: Any) -> Iterator[bytes]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Any) -> Iterator[bytes]:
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


def _has_constants_of_another_precision(closed: Any) -> bool:
    constants = [own for own in getattr(closed, "consts", ()) if hasattr(own, "dtype")]
    return jax.dtypes.canonicalize_dtype(float) == "f4" and any(c.dtype == "f8" for c in constants)


def traced_afresh(function: Callable, *arguments: Any) -> Any:
    """The function's jaxpr, with the values that it reads now.

    JAX remembers what each function traced to, down to the body of a loop. It also keeps its
    float32 copy of a NumPy array while any compiled code has it, even after an edit, and even for
    a trace in float64, and the other way round. If any of that is out of date, JAX's caches are
    cleared.
    """

    def trace() -> Any:
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    def copies(closed: Any) -> set[int]:
        constants = getattr(closed, "consts", ())
        return {id(own) for own in constants if isinstance(own, np.ndarray) and own.dtype == "f4"}

    remembered = trace()
    # The metadata is part of every cache's key, and of no equation's operands or parameters.
    with set_xla_metadata(zonojax_trace=uuid.uuid4().hex):
        fresh = trace()
    is_current = _digest(remembered) == _digest(fresh) and not copies(remembered) & copies(fresh)
    if is_current and not _has_constants_of_another_precision(fresh):
        return remembered
    del remembered, fresh
    jax.clear_caches()
    gc.collect()
    return trace()


def _digest(closed: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(closed):
        digest.update(piece)
    return digest.hexdigest()


def program_digest(function: Callable, *arguments: Any) -> str:
    """A digest of what the function computes from arguments like these, with its constants."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def of_arrays(arrays: Any) -> Any:
        return eqx.filter(function(*eqx.combine(arrays, rest)), eqx.is_array)

    return _digest(traced_afresh(of_arrays, arrays))
