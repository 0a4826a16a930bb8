"""The CUDA source, built for this CPU. It adds in a warp's order, and so gives the GPU's bits."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import subprocess
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from zonojax.maths.kernels import dispatch
from zonojax.maths.kernels.native import build
from zonojax.maths.kernels.native.cuda import nvrtc
from zonojax.maths.kernels.native.cuda.launch import plan
from zonojax.maths.kernels.self_check import KERNELS

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / ".pytest_cache" / "d" / "cuda-on-host"
FLAGS = ["-std=c++17", "-O2", "-march=native", "-ffp-contract=off", "-shared", "-fPIC"]
# GCC 12 sees bounds passed in branches that cannot run.
FLAGS += ["-Wall", "-Wextra", "-Wshadow", "-Werror", "-fno-gnu-unique", "-Wno-array-bounds"]
# With AVX-512, it clears an array of 12 floats by a store that the stack is not aligned for.
FLAGS += ["-mno-avx512f"] * (platform.machine() == "x86_64")
UNWRITTEN = -7e7
BUILDING = threading.Lock()


def library(source, *flags):
    """Builds are kept, under a digest of all that went into them."""
    texts = [*nvrtc.headers().values(), *(path.read_text() for path in sorted(HERE.glob("*.h")))]
    digest = hashlib.sha256(repr((source, flags, FLAGS, texts, jax.__version__)).encode())
    path = BUILT / f"{digest.hexdigest()[:20]}.so"
    if not path.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        folders = [f"-I{own}" for own in (HERE, build.SOURCES / "cuda", build.SOURCES)]
        command = ["c++", *FLAGS, *flags, *folders, "-isystem", jax.ffi.include_dir()]
        subprocess.run([*command, "-xc++", "-", "-o", partial], input=source, text=True, check=True)
        partial.replace(path)
    return ctypes.CDLL(str(path))


@functools.cache
def built(form):
    source = f'#include "host_lanes.h"\n{form.source()}#include "host_entry.h"\n'
    with BUILDING:
        own = library(source, f"-DFUNCTION={form.name}")
        jax.ffi.register_ffi_target(form.name, jax.ffi.pycapsule(own.for_xla), "cpu")
    return own


def without_ptx(form):
    return nvrtc.Program(form, "", 32, 0)


def buffers(program, operands):
    """What XLA would pass. It does not clear the results, so they start as a strange number."""
    form, planned = program.form, plan(program, [np.shape(operand) for operand in operands])
    given = [np.array(own, order="C") for own in (planned.numbers, *operands) if np.size(own)]
    results = [np.full((*planned.batch, *shape), UNWRITTEN, form.dtype) for shape in form.results]
    return planned, given, results


def run(program, *operands):
    """The results, for NumPy arrays."""
    _, given, results = buffers(program, operands)
    pointers = [array.ctypes.data for array in (*given, *results)]
    built(program.form).for_numpy((ctypes.c_void_p * len(pointers))(*pointers))
    return results


_call = Primitive("call_on_host")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, target, results: results)
mlir.register_lowering(
    _call, lambda *given, target, results: dispatch.call_library(*given, target=target)
)


def launch(program, *operands, most_warps=None):
    form, planned = program.form, plan(program, [operand.shape for operand in operands])
    built(form)
    results = tuple(
        jax.core.ShapedArray((*planned.batch, *own), form.dtype) for own in form.results
    )
    given = (jax.numpy.asarray(own) for own in (planned.numbers, *operands) if own.size)
    return _call.bind(*given, target=form.name, results=results)


@contextlib.contextmanager
def lowering_as_for_cuda():
    """Code that is lowered for the CPU in this block gets what a GPU would. Yields the forms."""
    forms = set()

    def noting(program, *operands):
        forms.add(program.form)
        return launch(program, *operands)

    def register(rule):
        for kernel in KERNELS.values():
            mlir.register_lowering(kernel._primitive, getattr(kernel, rule), platform="cpu")
        jax.clear_caches()

    register("_lower_for_cuda")
    try:
        with mock.patch.object(dispatch, "launch", noting):
            yield forms
    finally:
        register("_lower_for_cpu")


@contextlib.contextmanager
def in_place_of_the_native_kernels():
    """The same, with no time spent on PTX."""
    with mock.patch.object(nvrtc, "compiled", without_ptx), lowering_as_for_cuda() as forms:
        yield forms
