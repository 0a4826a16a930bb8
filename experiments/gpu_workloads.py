"""Counts one workload's cost on a GPU, in a process of its own. Studies work on 93b1fd2 too."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable
from unittest import mock

# With no native library the kernels' twins are traced in place, where their loops can be counted.
os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", ZONOJAX_KERNELS="jax")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import numpy as np
from absent_gpu import Program, compile_for, device_bytes
from loop_trips import labelled

from zonojax.study import engine
from zonojax.tasks.running import study_and_batches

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


def counts(gpu: str, words: list[str], counted: bool) -> dict[str, int]:
    """The workload's device memory on the GPU and, if `counted`, its launches, waits and bytes."""
    jax.config.update("jax_enable_x64", words[-1] == "float64")
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        function, calls = (tuning_step if words[1] == "tune" else study)(*words)
        traced = jax.make_jaxpr(function)(*calls[0])
    passes: Counter = Counter()
    counting = jax.jit(labelled(traced, passes))
    for call in calls * counted:
        jax.block_until_ready(counting(*jax.tree.leaves(call)))
    jax.effects_barrier()
    options = dict(getattr(engine.compiler, "FOR_GPUS", ()))  # 93b1fd2 has none.
    compiled = compile_for(gpu, labelled(traced), jax.tree.leaves(calls[0]), options)
    totals = Program(compiled.as_text(), passes).totals(len(calls)) if counted else {}
    return {**totals, "memory": device_bytes(compiled)}


if __name__ == "__main__":
    print(json.dumps(counts(*json.loads(sys.argv[1]))))
