"""The NVIDIA GPUs of this process, and all that a self-check on them depends on."""

import ctypes
import functools
import hashlib
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib

from zonojax.maths.kernels.native.cuda import nvrtc


def gpus() -> list[jax.Device]:
    """One of each kind. With none, code can be lowered for CUDA here, but it cannot run."""
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError:
        return []
    return list({device.device_kind: device for device in reversed(devices)}.values())


def capability(gpu: jax.Device) -> tuple[int, ...]:
    """Its compute capability, such as (7, 5) for a T4."""
    return tuple(map(int, str(gpu.compute_capability).split(".")))


@functools.cache
def driver() -> str:
    """The driver's version, or nothing if it does not say."""
    with suppress(OSError, AttributeError):
        management, text = ctypes.CDLL("libnvidia-ml.so.1"), ctypes.create_string_buffer(96)
        if management.nvmlInit_v2() == 0:
            management.nvmlSystemGetDriverVersion(text, len(text))
            management.nvmlShutdown()
        if text.value:
            return text.value.decode(errors="replace")
    with suppress(OSError):
        return Path("/sys/module/nvidia/version").read_text().strip()
    return ""


@functools.cache
def _sources_digest() -> str:
    package = Path(__file__).parents[2]
    texts = [path.read_text("utf-8") for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256("".join([*nvrtc.headers().values(), *texts]).encode()).hexdigest()


def identity() -> str:
    """A digest of the GPUs, driver, compilers and kernels; nothing if the driver is unknown."""
    if not driver():
        return ""
    kinds = sorted((gpu.device_kind, gpu.client.platform_version) for gpu in gpus())
    versions = driver(), jax.__version__, jaxlib.__version__, nvrtc.version()
    return hashlib.sha256(repr((kinds, *versions, _sources_digest())).encode()).hexdigest()[:24]
