import gc
import os
import sys

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
# Most of the tests' time goes to compiling code that runs once. Studies, tuning and logs set their
# own options, so they are compiled as they are for users.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # Later releases abort on this flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# The workers inherit this. With a thread for each core in each, small solves spin on one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 20)
jax.config.update("jax_enable_x64", True)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """Commands write below the working folder, and keep their cache out of the user's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "cache"))


@pytest.fixture(autouse=True)
def no_figure_left_open():
    """The next test would draw on its axes."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Each compiled kernel takes memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
