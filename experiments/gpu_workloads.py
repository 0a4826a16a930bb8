"""Counts one workload's cost on a GPU, in a process of its own."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import jax.numpy as jnp
import numpy as np
from absent_gpu import GPUS, Program, assemble, compile_for, device_bytes, ptx_in
from loop_trips import labelled
from workloads import random_study

from zonojax.command.files.bundled import bundled_studies
from zonojax.command.files.study_file import load_study
from zonojax.command.tasks.preparing import study_and_batches
from zonojax.maths.kernels.dispatch import Kernel
from zonojax.studies.trials import engine

Workload = tuple[Callable, list[tuple]]


def study(name: str, method: str, precision: str) -> Workload:
    """A whole study's block, and the arguments of each call."""
    source = random_study(10, 120, 7, 12).replace(trials=2048) if name == "12 states" else name
    loaded, batches = study_and_batches(source, {"methods": [method], "precision": precision})
    batch = batches[method].at(0)
    layout = engine.choose_layout(batch, loaded)
    blocks = engine._blocks(np.arange(len(loaded.cells) * loaded.trials), loaded.trials, layout)
    return lambda *own: engine.run_block(*own, layout), [(batch, block) for block in blocks]


def tuning_step(name: str, _: str, precision: str) -> Workload:
    """One step of the default descent. Its cost does not depend on the design's numbers."""
    from zonojax.studies.design.starts import Design
    from zonojax.studies.design.stepper import Stepper
    from zonojax.studies.design.tunable import Tunable
    from zonojax.studies.design.tuning import Recipe, prepare_descent

    loaded = study_and_batches(name, {"methods": ["aafd"]})[0]
    problem, steps = loaded.scenarios[0].problem, loaded.steps
    _, inputs, outputs = problem.models.sizes
    shape = len(problem.names), 128, (steps + 1) * outputs
    directions = np.random.default_rng(0).normal(size=shape)
    start = Tunable(Design(np.ones((steps, inputs)), None, directions, steps).method())
    descent = prepare_descent(loaded, start, Recipe(precision=precision))
    state = Stepper(descent, precision).state(start)
    return lambda own, state: own.step(state, np.int32(0)), [(descent, state)]


_call_kernel = Kernel.__call__


def kernel_or_twin(kernel: Kernel, needed: Any, *arrays: Any, **options: Any) -> Any:
    """A kernel's call. If a GPU gets its twin, that is traced at once, so its loops are counted."""
    dtype, options = jnp.result_type(*arrays, float), kernel.signature.options | options
    if os.environ.get("ZONOJAX_KERNELS") != "jax":
        own = {name: options[name] for name in kernel.signature.options}
        if kernel.cuda_form(dtype, [array.shape for array in arrays], own).suits_a_warp():
            return _call_kernel(kernel, needed, *arrays, **options)
    results = kernel.twin(jnp.asarray(needed), *(jnp.asarray(a, dtype) for a in arrays), **options)
    return results[0] if len(results) == 1 else tuple(results)


def _processor_seconds() -> float:
    return sum(os.times()[:4])


def counts(
    gpu: str, name: str, method: str, counted: bool = True, also: Sequence[str] = ()
) -> dict[str, float]:
    """The workload's memory on the GPU, its kernels, and the CPU seconds to compile all of it.

    If `counted`, also its launches, waits and bytes. The kernels are assembled for `also` too.
    """
    precision = "float64" if gpu == "A100" and method != "tune" else "float32"
    jax.config.update("jax_enable_x64", precision == "float64")
    Kernel.__call__ = kernel_or_twin
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        function, calls = (tuning_step if method == "tune" else study)(name, method, precision)
        started = _processor_seconds()
        traced = jax.make_jaxpr(function)(*calls[0])
    options = dict(engine.compiler.FOR_GPUS)
    compiled = compile_for(gpu, labelled(traced), jax.tree.leaves(calls[0]), options)
    # The driver would do this when it loads the kernels.
    kernels = ptx_in(compiled.as_text())
    spilled = sum(assemble(ptx, gpu) for ptx in kernels)
    found = {"seconds": round(_processor_seconds() - started, 1), "kernels": len(kernels)}
    spilled += sum(assemble(ptx, other) for other in set(also) - {gpu} for ptx in kernels)
    found |= {"spilled": spilled, "memory": device_bytes(compiled)}
    passes: Counter = Counter()
    counting = jax.jit(labelled(traced, passes))
    for call in calls * counted:
        jax.block_until_ready(counting(*jax.tree.leaves(call)))
    jax.effects_barrier()
    return found | (Program(compiled.as_text(), passes).totals(len(calls)) if counted else {})


def spills(precision: str) -> dict[str, Any]:
    """How many CUDA programs the bundled studies' methods have, and how many spill on each GPU."""
    jax.config.update("jax_enable_x64", precision == "float64")
    kernels = set()
    for name in bundled_studies():
        for method in load_study(name).methods:
            with mock.patch.object(jax, "default_backend", lambda: "gpu"):
                function, calls = study(name, method, precision)
                traced = jax.jit(function).trace(*calls[0])
            text = traced.lower(lowering_platforms=("cuda",)).as_text("hlo")
            kernels |= ptx_in(text)
    spilling = {gpu: sum(assemble(ptx, gpu) > 0 for ptx in kernels) for gpu in GPUS}
    return {"programs": len(kernels), "spilling": spilling}


if __name__ == "__main__":
    task, *given = json.loads(sys.argv[1])
    print(json.dumps({"counts": counts, "spills": spills}[task](*given)))
