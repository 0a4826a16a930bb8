"""Compiles a form to PTX with NVRTC, which JAX's CUDA packages bring. It needs no GPU."""

import ctypes
import functools
import importlib.util
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from zonojax.maths.kernels.native.cuda.forms import Form

_FOLDER = Path(__file__).parent
_SHARED_WITH_THE_CPU = (
    *("basics.h", "formulas.h", "interior_point.h", "ring.h"),
    *("chords.h", "enclosure.h", "tape.h"),
)
# The driver compiles the PTX for its own GPU, which may be this one or any later one.
OLDEST_GPU = (7, 5)
_OPTIONS = (
    "--gpu-architecture=compute_{}{}".format(*OLDEST_GPU),
    "--std=c++17",
    "--pre-include=lanes.h",
    "--device-as-default-execution-space",
    # Only the source's own fused operations, so that the tests' build for a CPU gives equal bits.
    "--fmad=false",
)
# A driver refuses PTX that names a later version than its own, whatever the instructions are.
_PTX_VERSION = ".version 6.3"


class CompileError(Exception):
    """NVRTC is missing, or it failed."""


class Program(NamedTuple):
    """A form's PTX, and what its launch needs."""

    form: Form
    ptx: str
    threads_a_block: int
    workspace_bytes_a_warp: int


def _installed() -> list[Path]:
    """The libraries of pip's packages for CUDA 12 and 13."""
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else None
    return [path for own in folders or () for path in sorted(Path(own).glob("*/lib/libnvrtc.so.*"))]


@functools.cache
def _library() -> ctypes.CDLL | None:
    for path in [*_installed(), Path("libnvrtc.so.13"), Path("libnvrtc.so.12")]:
        try:
            # NVRTC opens this one by its name, which pip's folder is not searched for.
            for builtins in (
                path.parent.glob("libnvrtc-builtins.so.*") if path.is_absolute() else ()
            ):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
        except OSError:
            continue
    return None


def version() -> str:
    """NVRTC's version, or nothing if there is none."""
    if (library := _library()) is None:
        return ""
    major, minor = ctypes.c_int(), ctypes.c_int()
    library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return f"{major.value}.{minor.value}"


@functools.cache
def headers() -> Mapping[str, str]:
    """The text of each header, by its name."""
    paths = [*sorted(_FOLDER.glob("*.h")), *(_FOLDER.parent / own for own in _SHARED_WITH_THE_CPU)]
    return {path.name: path.read_text("utf-8") for path in paths}


def _strings(texts: Sequence[str]) -> ctypes.Array:
    return (ctypes.c_char_p * len(texts))(*(text.encode() for text in texts))


def _fetched(library: ctypes.CDLL, what: str, handle: ctypes.c_void_p) -> str:
    size = ctypes.c_size_t()
    getattr(library, f"nvrtcGet{what}Size")(handle, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value + 1)
    getattr(library, f"nvrtcGet{what}")(handle, text)
    return text.value.decode(errors="replace")


def _ptx(source: str, included: Mapping[str, str]) -> str:
    if (library := _library()) is None:
        raise CompileError("NVRTC is not installed")
    handle = ctypes.c_void_p()
    files = len(included), _strings(list(included.values())), _strings(list(included))
    if library.nvrtcCreateProgram(ctypes.byref(handle), source.encode(), b"kernel.cu", *files):
        raise CompileError("NVRTC does not start")
    try:
        if library.nvrtcCompileProgram(handle, len(_OPTIONS), _strings(_OPTIONS)):
            raise CompileError(_fetched(library, "ProgramLog", handle).strip())
        return _fetched(library, "PTX", handle)
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(handle))


def compile_with(form: Form, included: Mapping[str, str]) -> Program:
    """The form's program, from these headers."""
    ptx = re.sub(r"\.version \S+", _PTX_VERSION, _ptx(form.source(), included), count=1)
    threads = re.search(r"\.maxntid (\d+)", ptx)
    # A zero has no initialiser.
    workspace = re.search(r" workspace_bytes(?: = (\d+))?;", ptx)
    if not (threads and workspace):
        raise CompileError("the PTX does not say how to launch it")
    return Program(form, ptx, int(threads[1]), int(workspace[1] or 0))


@functools.cache
def compiled(form: Form) -> Program:
    """The form's program."""
    return compile_with(form, headers())
