"""The process in which CUDA programs are compared with the CPU's kernels, before any is used.

It reads programs from its standard input, and answers each with a line.
"""

import functools
import pickle
import sys
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax

from zonojax.maths.kernels import generators, shares, solvers, tapes, windows
from zonojax.maths.kernels.check_cases import BATCH, CASES
from zonojax.maths.kernels.dispatch import Kernel
from zonojax.maths.kernels.native.cuda import machine
from zonojax.maths.kernels.native.cuda.checker import Finding, answer
from zonojax.maths.kernels.native.cuda.forms import Form
from zonojax.maths.kernels.native.cuda.launch import launch
from zonojax.maths.kernels.native.cuda.nvrtc import Program
from zonojax.maths.numerics.precision import float64_enabled, host_device

KERNELS = {
    kernel.name: kernel
    for module in (generators, shares, solvers, tapes, windows)
    for kernel in vars(module).values()
    if isinstance(kernel, Kernel)
}
# From a program and its operands, whose first axis counts the launches, to its results.
Runner = Callable[..., Sequence[np.ndarray]]


def on_the_cpu(form: Form, *operands: np.ndarray, twin: bool = False) -> list[np.ndarray]:
    """The results of the CPU's kernel or of its twin, for operands with one axis of members."""
    kernel = KERNELS[form.kernel]
    options = {name: dict(form.sizes)[name] for name in kernel.signature.options}
    one_member: Callable = kernel.twin if twin else kernel
    with jax.default_device(host_device()):
        results = jax.jit(jax.vmap(functools.partial(one_member, **options)))(*operands)
    return [np.asarray(result) for result in jax.tree.leaves(results)]


def compare(program: Program, run: Runner) -> str:
    """How the program's results differ from the CPU's, if they do."""
    form, case = program.form, CASES[program.form.kernel]
    random = np.random.default_rng(0)
    needed = random.random(BATCH) < 0.9
    arguments = [array.astype(form.dtype) for array in case.arguments(form, random)]
    with float64_enabled():
        found = [np.asarray(result)[needed] for result in run(program, needed, *arguments)]
        given = [np.broadcast_to(a, (*BATCH, *a.shape[len(BATCH) :]))[needed] for a in arguments]
        expected = on_the_cpu(form, needed[needed], *given)
    in_double = ([array.astype(float) for array in own] for own in (given, found, expected))
    with np.errstate(all="ignore"):
        return case.fault(form, *in_double)


def on_the_gpus(program: Program, *operands: np.ndarray) -> list[np.ndarray]:
    """The results, from launches in a loop, which XLA replays as it does a study's."""
    # With so few warps, each uses its workspace for several members, as in a large study.
    once = functools.partial(launch, program, most_warps=4)
    looped = jax.jit(lambda *all: lax.map(lambda own: once(*own), all))
    first, *others = (
        jax.device_get(looped(*jax.device_put(operands, gpu))) for gpu in machine.gpus()
    )
    for other in others:
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, other)):
            raise RuntimeError("two kinds of GPU give different results")
    return first


def serve(run: Runner) -> None:
    """Check programs until the input ends."""
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        program = pickle.load(sys.stdin.buffer)
        try:
            finding = Finding(compare(program, run), is_mismatch=True)
        except Exception as error:  # XLA and the driver have many.
            finding = Finding(f"{type(error).__name__}: {error}")
        print(answer(program, finding), flush=True)


if __name__ == "__main__":
    serve(on_the_gpus)
