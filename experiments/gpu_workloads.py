"""Counts one workload's cost on a GPU, in a process of its own. It works on 08e3943 too."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", ZONOJAX_KERNELS="jax")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import jax.numpy as jnp
import numpy as np
from absent_gpu import Program, compile_for, device_bytes
from loop_trips import labelled

from zonojax.kernels import dispatch
from zonojax.kernels.dispatch import Kernel
from zonojax.study import engine
from zonojax.tasks.preparing import study_and_batches

Workload = tuple[Callable, list[tuple]]


def study(name: str, method: str, precision: str) -> Workload:
    """A whole study's block, and the arguments of each call."""
    loaded, batches = study_and_batches(name, {"methods": [method], "precision": precision})
    (batch,) = batches.values()
    layout = engine.choose_layout(batch, loaded)
    blocks = engine._blocks(range(len(loaded.cells) * loaded.trials), loaded.trials, layout)
    return lambda *own: engine.run_block(*own, layout), [(batch, block) for block in blocks]


def tuning_step(name: str, _: str, precision: str) -> Workload:
    """One step of the default descent. Its cost does not depend on the design's numbers."""
    from zonojax.design.aims import AIMS
    from zonojax.design.starts import Design
    from zonojax.design.tuning import Descents, prepare_descent

    loaded = study_and_batches(name, {"methods": ["aafd"]})[0]
    problem, steps = loaded.scenarios[0].problem, loaded.steps
    _, inputs, outputs = problem.models.sizes
    shape = len(problem.names), 128, (steps + 1) * outputs
    directions = np.random.default_rng(0).normal(size=shape)
    start = Design(np.ones((steps, inputs)), None, directions, steps).method()
    descent = prepare_descent(loaded, start, AIMS["rate"].loss, None, 200, precision)
    (state,) = Descents(descent, [start], precision)._states
    return lambda own, state: own.step(state, np.int32(0)), [(descent, state)]


def twin_in_place(kernel: Kernel, needed: Any, *arrays: Any, **options: Any) -> Any:
    """A kernel's call. Its twin is traced at once, for a GPU and where its loops can be counted."""
    dtype, options = jnp.result_type(*arrays, float), kernel.signature.options | options
    results = kernel.twin(jnp.asarray(needed), *(jnp.asarray(a, dtype) for a in arrays), **options)
    return results[0] if len(results) == 1 else tuple(results)


def counts(gpu: str, words: list[str], counted: bool) -> dict[str, int]:
    """The workload's device memory on the GPU and, if `counted`, its launches, waits and bytes."""
    jax.config.update("jax_enable_x64", words[-1] == "float64")
    if hasattr(dispatch, "Signature"):  # Without one, kernels do this by themselves.
        Kernel.__call__ = twin_in_place
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        function, calls = (tuning_step if words[1] == "tune" else study)(*words)
        traced = jax.make_jaxpr(function)(*calls[0])
    passes: Counter = Counter()
    counting = jax.jit(labelled(traced, passes))
    for call in calls * counted:
        jax.block_until_ready(counting(*jax.tree.leaves(call)))
    jax.effects_barrier()
    options = dict(engine.compiler.FOR_GPUS)
    compiled = compile_for(gpu, labelled(traced), jax.tree.leaves(calls[0]), options)
    totals = Program(compiled.as_text(), passes).totals(len(calls)) if counted else {}
    return {**totals, "memory": device_bytes(compiled)}


if __name__ == "__main__":
    print(json.dumps(counts(*json.loads(sys.argv[1]))))
