"""Keeps traced programs on disk, so that a command that is run again need not trace them.

JAX's own cache keeps the machine code, but finds it only after tracing and lowering, which take as
long as a whole study on the native kernels. Only the command turns this on: it runs no code but
zonojax's, so the package's sources and the arguments' structure decide the program.
"""

import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.export
import jaxlib
from jaxtyping import PyTree

from zonojax.maths.kernels.native.cache_folder import is_private
from zonojax.maths.kernels.native.cuda import launch
from zonojax.maths.kernels.native.library import TARGETS, exporting_native_calls
from zonojax.maths.runtime.devices import on_cpu, stored_program_key

T = TypeVar("T")
_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """Turn the cache on for this process. Like JAX's, the folder holds code that will be run."""
    global _folder
    _folder = folder


def is_on() -> bool:
    """Whether programs for the default device are kept."""
    return _folder is not None and stored_program_key() is not None


@functools.cache
def _sources() -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(folder: Path, program_key: tuple[str, ...], name: str, signature: tuple) -> Path:
    versions = (jax.__version__, jaxlib.__version__, eqx.__version__)
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    key = repr((_sources(), versions, settings, program_key, name, signature))
    return folder / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.program"


def _export(function: Callable, arguments: tuple) -> tuple[bytes, PyTree]:
    """The program on the arguments' arrays, and its result with a number for each array."""
    dynamic, static = eqx.partition(arguments, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    outline = []

    def program(*arrays: jax.Array) -> list:
        result = function(*eqx.combine(jax.tree.unflatten(structure, arrays), static))
        leaves, shape = jax.tree.flatten(result)
        outline.append(jax.tree.unflatten(shape, range(len(leaves))))
        return leaves

    ours = [
        jax.export.DisabledSafetyCheck.custom_call(target) for target in (*TARGETS, launch.TARGET)
    ]
    platforms = ["cpu"] if on_cpu() else None
    with exporting_native_calls():
        exported = jax.export.export(jax.jit(program), platforms=platforms, disabled_checks=ours)(
            *arrays
        )
    return bytes(exported.serialize()), outline[0]


def _load_or_make(name: str, signature: tuple, make: Callable[[], T]) -> T:
    if _folder is None or (key := stored_program_key()) is None:
        return make()
    path = _path(_folder, key, name, signature)
    with suppress(OSError):
        with path.open("rb") as file:
            stored = file.read() if is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return pickle.loads(stored[32:])
    entry = make()
    if stored_program_key() != key:  # A self-check has failed meanwhile.
        return entry
    stored = pickle.dumps(entry)
    partial = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
    with suppress(OSError):  # With a full disk, trace each time.
        partial.touch(mode=0o600, exist_ok=False)
        partial.write_bytes(hashlib.sha256(stored).digest() + stored)
        partial.replace(path)
    return entry


def _signature(arguments: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(arguments)
    kinds = [(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves]
    return structure, *kinds, jax.dtypes.canonicalize_dtype(float)


def remembered(function: Callable[..., T], *arguments: PyTree) -> T:
    """A plain result that follows from the arguments' shapes alone, from the cache if it is on."""
    return _load_or_make(function.__name__, _signature(arguments), lambda: function(*arguments))


class Stored:
    """`equinox.filter_jit` for a function that returns only arrays, through the cache."""

    def __init__(self, function: Callable, compiler_options: dict[str, object]) -> None:
        self._function, self._options = function, compiler_options
        self._programs: dict[tuple, tuple[Callable, PyTree]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: PyTree) -> PyTree:
        compiled, outline, arrays = self._program(arguments)
        return jax.tree.map(compiled(*arrays).__getitem__, outline)

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        """As for `jax.jit`."""
        compiled, _, arrays = self._program(arguments)
        return compiled.lower(*arrays)

    def _program(self, arguments: tuple) -> tuple[Any, Any, list]:
        signature = _signature(arguments)
        arrays = list(filter(eqx.is_array, jax.tree.leaves(arguments)))
        if signature not in self._programs:
            # Tracing and lowering hold Python's lock anyway, and taking turns lets one compilation
            # start early.
            with self._lock:
                if signature not in self._programs:
                    self._programs[signature] = self._lowered(signature, arguments, arrays)
        return *self._programs[signature], arrays

    def _lowered(self, signature: tuple, arguments: tuple, arrays: list) -> tuple[Callable, PyTree]:
        export = functools.partial(_export, self._function, arguments)
        program, outline = _load_or_make(self._function.__name__, signature, export)
        call = jax.export.deserialize(bytearray(program)).call
        compiled = jax.jit(call, compiler_options=self._options)
        compiled.lower(*arrays)  # JAX keeps this for the call.
        return compiled, outline
