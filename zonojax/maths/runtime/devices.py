"""The devices that JAX runs on, and which form of the kernels they get."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from zonojax.maths.kernels.native.cuda import machine
from zonojax.maths.kernels.native.cuda.path import CUDA
from zonojax.maths.kernels.native.library import library
from zonojax.maths.numerics.precision import float64_enabled, host_device
from zonojax.wording import counted

# The NVIDIA GPUs whose float64 runs at half the speed of float32: P100, V100, A100, H100 and B200.
# The others, such as the T4 and L4, take 32 to 64 times as long.
_FAST_CAPABILITIES = ("6.0", "7.0", "8.0", "9.0", "10.0")
_DEVICE_FILES = Path("/dev")
# Under WSL a GPU has no device file of its own.
_WSL_DRIVER = Path("/usr/lib/wsl/lib/libcuda.so.1")


def _platform() -> str:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    """Whether batches run on a CPU, which wants them to fit its cache, or on an accelerator."""
    return _platform() == "cpu"


def has_coarse_curves() -> bool:
    """Whether exp, log and their like may be far less accurate than on a CPU or a GPU."""
    return _platform() not in ("cpu", "gpu", "cuda", "rocm")


def has_float64() -> bool:
    """Whether the default device computes in float64."""
    return jax.default_backend() in ("cpu", "gpu")


def slow_in_float64() -> bool:
    """Whether the default device is a GPU with few float64 units."""
    capability = str(getattr(jax.local_devices()[0], "compute_capability", ""))
    return bool(re.fullmatch(r"\d+\.\d+", capability)) and capability not in _FAST_CAPABILITIES


def nvidia_gpus() -> int:
    """How many NVIDIA GPUs the system offers this process. It does not start JAX's devices."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return len(list(_DEVICE_FILES.glob("nvidia[0-9]*"))) or int(_WSL_DRIVER.exists())
    return sum(name.strip() not in ("", "-1", "NoDevFiles") for name in listed.split(","))


def unseen_gpu_notice() -> str:
    """What to tell a user who has an NVIDIA GPU, did not ask for the CPU, and got it."""
    has_driver = (_DEVICE_FILES / "nvidiactl").exists() or _WSL_DRIVER.exists()
    if not (on_cpu() and has_driver and nvidia_gpus()) or jax.config.jax_platforms:  # type: ignore[attr-defined]
        return ""
    return 'JAX does not see the NVIDIA GPU here. To use it: pip install ".[cuda]" in the clone.'


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_devices() -> str:
    """The local devices, in words."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return f"CPU, {counted(usable_cores(), 'core')}"
    return f"{len(devices)} × {devices[0].device_kind}"


def on_cuda() -> bool:
    """Whether the default device is an NVIDIA GPU."""
    return _platform() in ("gpu", "cuda") and bool(machine.gpus())


def kernel_path() -> str:
    """The form of the kernels on the default device: "native", "cuda" or "jax"."""
    if on_cpu():
        return "jax" if library().handle is None else "native"
    return "cuda" if on_cuda() and CUDA.is_open() else "jax"


def stored_program_key() -> tuple[str, ...] | None:
    """What a program that is lowered now is good for, or None if it is not to be kept.

    Its CUDA kernels have passed the self-check, which holds for this driver alone.
    """
    if kernel_path() == "cuda":
        return ("cuda", identity) if (identity := machine.identity()) else None
    return (_platform(), kernel_path()) if on_cpu() or on_cuda() else None


def slow_path_notice() -> str:
    """What to tell a user whose CPU should have had the native kernels; else nothing."""
    problem = library().problem
    return f"This is the slow JAX path, as {problem}" if problem else ""


@contextmanager
def sequentially() -> Iterator[None]:
    """One stream of samples cannot fill an accelerator, and a CPU always has float64."""
    with float64_enabled(), jax.default_device(host_device()):
        yield
