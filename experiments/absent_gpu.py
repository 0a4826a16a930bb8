"""Compiles for a GPU that is not there, and reads the cost off the optimised program.

It needs only the `gpu-compiler` extra: XLA goes down to machine code without a device.
"""

import functools
import importlib.util
import json
import math
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies


class Gpu(NamedTuple):
    """From the data sheets."""

    capability: tuple[int, int]
    cores: int
    threads_a_core: int
    shared_bytes: int
    cache_mebibytes: int
    gibibytes: int
    bytes_a_second: float
    gigahertz: float


GPUS = {
    "T4": Gpu((7, 5), 40, 1024, 65_536, 4, 15, 320e9, 1.59),
    "L4": Gpu((8, 9), 58, 1536, 102_400, 48, 22, 300e9, 2.04),
    "A100": Gpu((8, 0), 108, 2048, 167_936, 40, 40, 1555e9, 1.41),
}
_SINE_STACK = 40


def absent_device(name: str) -> Any:
    """A device to compile for, on which nothing can run."""
    gpu = GPUS[name]
    fields = {
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*gpu.capability),
        "core_count": gpu.cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": gpu.gigahertz,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": gpu.threads_a_core,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": gpu.shared_bytes,
        "shared_memory_per_core": gpu.shared_bytes,
        "registers_per_core_limit": 1 << 16,
        "registers_per_block_limit": 1 << 16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": int(gpu.bytes_a_second),
        "l2_cache_size": gpu.cache_mebibytes << 20,
        "device_memory_size": gpu.gibibytes << 30,
    }
    info = " ".join(f"{key}: {value}" for key, value in fields.items())
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{name}"'
    target += " dnn_version_info { major: 9 minor: 10 }"
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def compile_for(name: str, function: Any, arguments: Any, options: Mapping[str, Any]) -> Any:
    """The function, compiled for that GPU."""
    sharding = jax.sharding.SingleDeviceSharding(absent_device(name))
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*shapes).compile(dict(options))


def device_bytes(compiled: Any) -> int:
    """The memory that the program needs."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def ptx_in(program: str) -> set[str]:
    """The PTX of each kernel of ours in an optimised program's text."""
    return set(map(json.loads, re.findall(r'kernel_data = (".*?[^\\]")', program)))


def assemble(ptx: str, name: str) -> int:
    """Have ptxas make machine code for that GPU. Returns the bytes of stack, spills included.

    Those of CUDA's sine do not count. It uses them only to reduce huge arguments.
    """
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    ptxas = next(path for own in folders for path in Path(own).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "kernel.ptx").write_text(ptx, "utf-8")
        command = [ptxas, "-v", "-arch=sm_{}{}".format(*GPUS[name].capability), "kernel.ptx"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    allowed = _SINE_STACK * ("__cudart_i2opi" in ptx)
    functions = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", done.stderr)
    return max(max(int(stack) - allowed, int(spills)) for stack, spills in functions)


class Instruction(NamedTuple):
    """One line of the optimised program."""

    size: int
    operation: str
    operands: list[str]
    details: str

    def called(self, key: str) -> str:
        return re.search(rf"\b{key}=%([^\s,]+)", self.details)[1]


_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_READ_IN_PART = {"gather", "dynamic-slice", "slice"}
# For each operation that works in place, the operand that it writes.
_IN_PLACE = {"scatter": 2, "dynamic-update-slice": 1}


def _size(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, lengths.split(","))))
        for bits, lengths in _ARRAY.findall(shape)
    )


class Program:
    """An optimised program, with how often each loop's body and each branch was run.

    A launch is taken to read each operand once and write its result once, but for the parts that
    a slice, a gather or a scatter leaves alone. Caches are not modelled.
    """

    def __init__(self, text: str, passes: Mapping[tuple[str, int], int]) -> None:
        self._computations: dict[str, dict[str, Instruction]] = {}
        self._passes = passes
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                own = self._computations.setdefault("entry" if head[1] else head[2], {})
            elif self._computations and (found := _LINE.match(line)):
                name, shape, operation, operands, details = found.groups()
                operands = re.findall(r"%([^\s,]+)", operands)
                own[name] = Instruction(_size(shape), operation, operands, details)

    def _moved(self, launch: Instruction, scope: Mapping[str, Instruction]) -> int:
        if launch.operation != "fusion":
            # A library call's scratch space is among its results, and is not traffic.
            scratch = 4 << 20 if "cublas" in launch.details else 0
            return max(launch.size - scratch, 0) + sum(scope[name].size for name in launch.operands)
        inner, moved = self._computations[launch.called("calls")], launch.size

        def read(name: str) -> int:
            nonlocal moved
            parts = 0
            for other, user in inner.items():
                if name not in user.operands:
                    continue
                if user.operation == "bitcast":
                    parts += read(other)
                elif user.operands[0] == name and user.operation in _READ_IN_PART:
                    parts += user.size
                elif user.operands[0] == name and user.operation in _IN_PLACE:
                    moved -= user.size - inner[user.operands[_IN_PLACE[user.operation]]].size
                else:
                    parts += inner[name].size
            return min(parts, inner[name].size)

        reads = sum(read(name) for name, one in inner.items() if one.operation == "parameter")
        return max(moved, 0) + reads

    def launches(self, name: str = "entry", times: int = 1) -> list[tuple[Instruction, int, int]]:
        """Each launch, loop or branch, with how often it starts and the bytes of each start."""
        scope, found = self._computations[name], []
        for one in scope.values():
            site = re.findall(r"site\d+", one.details)[-1:]
            passes = functools.partial(self._passes_of, *site or [None])
            if one.operation == "while":
                fixed = re.search(r'known_trip_count":\{"n":"(\d+)', one.details)
                trips = times * int(fixed[1]) if fixed else passes(0)
                found += self.launches(one.called("body"), trips)
                if not fixed:
                    found += [(one, times + trips, 0)]
                    found += self.launches(one.called("condition"), times + trips)
            elif one.operation == "conditional":
                listed = re.search(r"branch_computations=\{(.*?)\}", one.details)
                branches = (
                    re.findall(r"%([^\s,]+)", listed[1])
                    if listed
                    else [one.called(f"{side}_computation") for side in ("false", "true")]
                )
                found += [(one, times, 0)]
                for index, branch in enumerate(branches):
                    found += self.launches(branch, passes(index))
            elif one.operation == "call":
                found += self.launches(one.called("to_apply"), times)
            elif one.operation not in _NO_LAUNCH and not one.operation.endswith("-done"):
                found.append((one, times, self._moved(one, scope)))
        return found

    def _passes_of(self, site: str | None, branch: int) -> int:
        if site is None:
            raise ValueError("a loop or a branch has lost its label")
        return self._passes.get((site, branch), 0)

    def totals(self, runs: int = 1) -> Counter:
        """The launches, our kernels and library calls among them, the waits, and the bytes."""
        counts: Counter = Counter()
        for one, times, moved in self.launches(times=runs):
            counts["waits" if one.operation in ("while", "conditional") else "launches"] += times
            is_ours = "xla.gpu.ptx" in one.details
            counts["ours"] += times * is_ours
            counts["library"] += times * (one.operation == "custom-call" and not is_ours)
            counts["bytes"] += times * moved
        return counts
