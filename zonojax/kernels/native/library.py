"""Finds the native library that suits this processor, and hands its kernels to XLA."""

import ctypes
import functools
import os
from typing import NamedTuple

import jax

from zonojax.errors import unknown
from zonojax.kernels.native.build import SOURCES, library_name

SWITCH = "ZONOJAX_KERNELS"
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
    except OSError as error:
        return Library(None, f"the native kernels do not load ({error}). {_MEND}")
    return Library(handle)


def register(name: str) -> str:
    """Tell XLA of one kernel, and return the name by which compiled code calls it."""
    target = f"zonojax_{name}"
    capsule = jax.ffi.pycapsule(getattr(library().handle, target))
    jax.ffi.register_ffi_target(target, capsule, platform="cpu")
    return target
