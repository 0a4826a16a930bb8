"""The devices that JAX runs on, and which form of the kernels they get."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from zonojax.kernels.arithmetic import float64_enabled, host_device
from zonojax.kernels.native.library import library


def on_cpu() -> bool:
    """Whether batches run on a CPU, which wants them to fit its cache, or on an accelerator."""
    return jax.default_backend() == "cpu"


def has_float64() -> bool:
    """Whether the default device computes in float64."""
    return jax.default_backend() in ("cpu", "gpu")


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_devices() -> str:
    """The local devices, in words."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return f"CPU, {usable_cores()} core{'s' * (usable_cores() > 1)}"
    return f"{len(devices)} × {devices[0].device_kind}"


def kernel_path() -> str:
    """The form of the kernels on the default device: "native" or "jax"."""
    return "native" if on_cpu() and library().handle is not None else "jax"


def slow_path_notice() -> str:
    """What to tell a user whose CPU should have had the native kernels; else nothing."""
    problem = library().problem
    return f"This is the slow JAX path, as {problem}" if problem else ""


@contextmanager
def sequentially() -> Iterator[None]:
    """One stream of samples cannot fill an accelerator, and a CPU always has float64."""
    with float64_enabled(), jax.default_device(host_device()):
        yield
