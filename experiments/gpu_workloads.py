"""Counts one workload's cost on a GPU, in a process of its own. Studies work on 93b1fd2 too."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

# With no native library the kernels' twins are traced in place, where their loops can be counted.
os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", ZONOJAX_KERNELS="jax")

import jax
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


def programs(gpus: list[str], *words: str) -> list[tuple[Program, int, int]]:
    """For each GPU the workload's program, its device memory, and how often it is called."""
    jax.config.update("jax_enable_x64", words[-1] == "float64")
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        function, calls = study(*words)
        traced = jax.make_jaxpr(function)(*calls[0])
        options = dict(getattr(engine.compiler, "FOR_GPUS", ()))
    passes: Counter = Counter()
    counting = jax.jit(labelled(traced, passes))
    for call in calls:
        jax.block_until_ready(counting(*jax.tree.leaves(call)))
    jax.effects_barrier()
    found = [compile_for(gpu, labelled(traced), jax.tree.leaves(calls[0]), options) for gpu in gpus]
    return [(Program(own.as_text(), passes), device_bytes(own), len(calls)) for own in found]


def counts(*arguments: Any) -> list[dict[str, int]]:
    return [own.totals(runs) | Counter(memory=memory) for own, memory, runs in programs(*arguments)]


if __name__ == "__main__":
    print(json.dumps(counts(*json.loads(sys.argv[1]))))
