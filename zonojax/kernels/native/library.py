"""Finds the native library that suits this processor, and hands its kernels to XLA."""

import ctypes
import functools
import os
from typing import NamedTuple

import jax

from zonojax.errors import unknown
from zonojax.kernels.native.build import SOURCES, library_name

SWITCH = "ZONOJAX_KERNELS"
_KERNELS = "radius gram kalman advance least_squares direction witnesses window"
TARGETS = [f"zonojax_{name}" for name in _KERNELS.split()]
_CHOICES = ("native", "portable", "jax")
_MEND = "Install a C++ compiler, such as g++ or clang++, and then install zonojax again."


class Library(NamedTuple):
    """The loaded library, or else why there is none. `problem` is empty if the user asked so."""

    handle: ctypes.CDLL | None
    problem: str = ""


@functools.cache
def library() -> Library:
    """The library of this process, loaded on first use."""
    choice = os.environ.get(SWITCH, "").strip().lower() or "native"
    if choice not in _CHOICES:
        raise unknown(SWITCH, choice, _CHOICES)
    if choice == "jax":
        return Library(None)
    portable = SOURCES / library_name("portable")
    if not portable.exists():
        return Library(None, f"the native kernels are not built. {_MEND}")
    try:
        handle = ctypes.CDLL(str(portable))
        if choice == "native" and handle.zonojax_has_avx2():
            handle = ctypes.CDLL(str(SOURCES / library_name("avx2")))
        # XLA checks a kernel against its own version only once the CPU's back end is up.
        jax.local_devices(backend="cpu")
        for target in TARGETS:
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(handle, target)), "cpu")
    except (OSError, RuntimeError) as error:
        return Library(None, f"the native kernels do not load ({error}). {_MEND}")
    return Library(handle)
