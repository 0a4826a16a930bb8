"""Which device code is for, and so which compiler options and cache it gets. GPUs are mocks."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from zonojax.maths.runtime import cache, compiler, devices


@pytest.fixture
def beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Turn the cache on, and list what it holds."""
    monkeypatch.setattr(cache, "_folder", tmp_path)
    return lambda: list(tmp_path.glob("*.program"))


def test_logs_get_the_cpu_s_options_and_kernels_beside_a_gpu(monkeypatch):
    def chosen():
        return devices.on_cpu(), devices.kernel_path(), compiler.known(compiler.FOR_ONE_STREAM)

    with devices.sequentially():
        alone = chosen()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with devices.sequentially():
        assert chosen() == alone
    assert alone[0] and not any("gpu" in name for name in alone[2])
    on_cpu, path, options = chosen()
    assert (on_cpu, path) == (False, "jax")
    assert options.items() <= dict(compiler.FOR_GPUS).items()


def test_the_default_device_may_be_named_by_its_platform(beside_a_gpu):
    with jax.default_device("cpu"):
        assert devices.on_cpu()


def test_logs_keep_the_cache_beside_a_gpu(beside_a_gpu, programs):
    doubled = compiler.jit_with(compiler.FOR_ONE_STREAM, stored=True)(lambda x: 2 * x)
    assert doubled(np.ones(1)) == 2 and not programs()
    with devices.sequentially():
        assert doubled(np.ones(1)) == 2 and len(programs()) == 1


def test_one_function_is_compiled_with_each_device_s_own_options(beside_a_gpu, monkeypatch):
    asked_on_cpu = []
    monkeypatch.setattr(compiler, "known", lambda _: asked_on_cpu.append(devices.on_cpu()) or {})
    doubled = compiler.jit_with(compiler.FOR_ONE_STREAM)(lambda x: 2 * x)
    for _ in range(2):
        doubled(np.ones(1))
        with devices.sequentially():
            doubled(np.ones(1))
    assert asked_on_cpu == [False, True]


def test_threads_that_start_together_share_one_stored_program(programs, monkeypatch):
    traces = []

    def doubled(x):
        traces.append(x)
        time.sleep(0.05)
        return 2 * x

    def call(_):
        with devices.sequentially():
            return stored(np.ones(1)).item()

    monkeypatch.setattr(compiler, "known", lambda _: time.sleep(0.05) or {})
    stored = compiler.jit_with(compiler.FOR_STUDIES, stored=True)(doubled)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(call, range(3))) == [2, 2, 2]
    assert len(traces) == 1


def test_an_option_that_this_jaxlib_lacks_is_left_out(as_users_compile):
    with devices.sequentially():
        assert compiler.known((("xla_no_such_option", 1),)) == {}


def test_a_stored_program_is_traced_once_and_again_if_it_is_damaged(programs):
    traces = []

    def doubled(x):
        traces.append(x)
        return 2 * x

    def traces_after_a_new_command():
        assert cache.Stored(doubled, {})(np.ones(1)) == 2
        return len(traces)

    assert [traces_after_a_new_command(), traces_after_a_new_command()] == [1, 1]
    (path,) = programs()
    path.write_bytes(path.read_bytes()[:-9])
    assert [traces_after_a_new_command(), traces_after_a_new_command()] == [2, 2]


@pytest.mark.parametrize(
    "files", [("nvidiactl", "nvidia0"), ("libcuda.so.1",)], ids=["linux", "wsl"]
)
def test_a_gpu_that_jax_misses_is_named(tmp_path, monkeypatch, files):
    monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(devices, "_WSL_DRIVER", tmp_path / "libcuda.so.1")
    config = SimpleNamespace(jax_platforms=None, jax_default_device="cpu")
    monkeypatch.setattr(devices, "jax", SimpleNamespace(config=config))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert devices.unseen_gpu_notice() == ""
    for name in files:
        (tmp_path / name).touch()
    assert devices.nvidia_gpus() == 1
    assert ".[cuda]" in devices.unseen_gpu_notice()
    config.jax_platforms = "cpu"
    assert devices.unseen_gpu_notice() == ""
    config.jax_platforms = None
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.unseen_gpu_notice() == ""
