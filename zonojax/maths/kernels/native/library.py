"""Finds the native library that suits this processor, and hands its kernels to XLA."""

import ctypes
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax

from zonojax.errors import unknown
from zonojax.maths.kernels.native.build import FAILURE, SOURCES, library_name

SWITCH = "ZONOJAX_KERNELS"
_KERNELS = (
    "radius gram kalman advance least_squares direction witnesses window window_sums safe_shares "
    "enclosure at_points"
)
TARGETS = [f"zonojax_{name}" for name in _KERNELS.split()]
_CHOICES = ("native", "portable", "jax")
# This builds on the headers of the jaxlib that is installed, which installing again would not.
_REBUILD = f'run: python "{SOURCES / "build.py"}"'
_SHOWN_LINES = 12


class Library(NamedTuple):
    """The loaded library, or else why there is none. `problem` is empty if the user asked so."""

    handle: ctypes.CDLL | None
    problem: str = ""


def _why_not_built() -> str:
    if not (SOURCES / FAILURE).exists():
        return (
            "the native kernels are not built. "
            f"Install a C++ compiler, such as g++ or clang++, and then {_REBUILD}"
        )
    message = (SOURCES / FAILURE).read_text("utf-8").splitlines()
    errors = [line for line in message[1:] if "error" in line.lower()] or message[1:]
    shown = "\n  ".join([*message[:1], *errors[:_SHOWN_LINES]])
    return f"the native kernels could not be built: {shown}\nMend that, and then {_REBUILD}"


def chosen_kernels() -> str:
    """What the user has asked for."""
    choice = os.environ.get(SWITCH, "").strip().lower() or "native"
    if choice not in _CHOICES:
        raise unknown(SWITCH, choice, _CHOICES)
    return choice


@functools.cache
def is_built() -> bool:
    """Whether there is a library of the present sources."""
    return (SOURCES / library_name("portable")).exists()


@functools.cache
def library() -> Library:
    """The library of this process, loaded on first use."""
    choice = chosen_kernels()
    if choice == "jax":
        return Library(None)
    portable = SOURCES / library_name("portable")
    if not portable.exists():
        return Library(None, _why_not_built())
    try:
        handle = ctypes.CDLL(str(portable))
        if choice == "native" and handle.zonojax_has_avx2():
            handle = ctypes.CDLL(str(SOURCES / library_name("avx2")))
        # XLA checks a kernel against its own version only once the CPU's back end is up.
        jax.local_devices(backend="cpu")
        for target in TARGETS:
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(handle, target)), "cpu")
    except (OSError, RuntimeError) as error:
        return Library(None, f"the native kernels do not load ({error}). To mend it, {_REBUILD}")
    return Library(handle)


exports_native_calls = ContextVar("exports_native", default=False)


@contextmanager
def exporting_native_calls() -> Iterator[None]:
    """Keep the native form in code that is exported in this block, for this installation alone.

    JAX's caches do not see this. They keep a lowering by its outermost function, so export only
    a function that is new and that no one else can reach.
    """
    token = exports_native_calls.set(True)
    try:
        yield
    finally:
        exports_native_calls.reset(token)
