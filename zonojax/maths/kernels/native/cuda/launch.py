"""Launches a program through XLA's own call for PTX, so no code of ours runs on the host."""

import json
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int32

from zonojax.maths.kernels.native.cuda.nvrtc import Program
from zonojax.maths.kernels.native.signature import Shape

TARGET = "__gpu$xla.gpu.ptx"
# Where each warp needs a workspace, only so many run, and each takes one member after another.
_MOST_WORKSPACE_BYTES, _MOST_WARPS_WITH_WORKSPACE = 128 << 20, 4096


class Plan(NamedTuple):
    """A launch on one batch. cuda/batch.h describes `numbers`."""

    batch: Shape
    numbers: Int32[np.ndarray, " count"]
    blocks: int
    workspace_bytes: int


def can_index(shapes: Sequence[Shape]) -> bool:
    """Whether buffers of these shapes are well within the kernels' 32-bit offsets."""
    return max(map(math.prod, shapes)) < 2**30


def plan(
    program: Program, shapes: Sequence[Shape], most_warps: int = _MOST_WARPS_WITH_WORKSPACE
) -> Plan:
    """For the shapes of `needed` and the arguments, with a length of 1 where they are shared."""
    depth = len(shapes[0])
    batch = np.broadcast_shapes(*(shape[:depth] for shape in shapes))
    axes = [axis for axis in reversed(range(depth)) if batch[axis] > 1]
    numbers = [math.prod(batch), len(axes)]
    for axis in axes:
        strides = [math.prod(shape[axis + 1 :]) * (shape[axis] > 1) for shape in shapes]
        numbers += [batch[axis], *strides]
    warps, each = math.prod(batch), program.workspace_bytes_a_warp
    if each:
        warps = min(warps, most_warps, max(1, _MOST_WORKSPACE_BYTES // each))
    warps_a_block = program.threads_a_block // 32
    blocks = -(-warps // warps_a_block)
    # XLA may give no address for an empty buffer.
    workspace_bytes = max(1, blocks * warps_a_block * each)
    return Plan(batch, np.array(numbers, np.int32), blocks, workspace_bytes)


def _configuration(program: Program, blocks: int) -> str:
    """An MLIR dictionary. Its strings take JSON's escapes, as PTX is plain ASCII."""
    texts = {"name": program.form.name, "kernel_type": "ptx", "kernel_data": program.ptx}
    numbers = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
    numbers |= {"block_x": program.threads_a_block, "block_y": 1, "block_z": 1}
    entries = [f"{key} = {json.dumps(text)}" for key, text in texts.items()]
    entries += [f"{key} = {number} : i32" for key, number in numbers.items()]
    return f"{{{', '.join(entries)}}}"


def launch(
    program: Program, *operands: Array, most_warps: int = _MOST_WARPS_WITH_WORKSPACE
) -> list[Array]:
    """The kernel's results for `needed` and its arguments. It can be lowered only for CUDA."""
    form = program.form
    planned = plan(program, [operand.shape for operand in operands], most_warps)
    results = [jax.ShapeDtypeStruct((*planned.batch, *shape), form.dtype) for shape in form.results]
    workspace = jax.ShapeDtypeStruct((planned.workspace_bytes,), np.uint8)
    call = jax.ffi.ffi_call(
        TARGET,
        [*results, workspace],
        custom_call_api_version=2,
        legacy_backend_config=_configuration(program, planned.blocks),
    )
    return list(call(planned.numbers, *(operand for operand in operands if operand.size))[:-1])
