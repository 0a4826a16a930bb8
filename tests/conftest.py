import gc
import os
import sys

import jax
import pytest
import shape_checks
from hypothesis import HealthCheck, settings

shape_checks.install()
os.environ["MPLBACKEND"] = "agg"
# Most of the tests' time goes to compiling code that runs once. See `as_users_compile`.
os.environ.setdefault("ZONOJAX_COMPILE", "quick")
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # Later releases abort on this flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# The workers inherit this. With a thread for each core in each, small solves spin on one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 20)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Machine code is kept in .pytest_cache, under a digest of all that went into it."""
    # Nothing of the package is imported before the shape checks are installed.
    from zonojax.command.cli.cache_folder import keep_compiled_code
    from zonojax.maths.runtime.cache import keep_programs_in

    if hasattr(config, "cache"):
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
            patch.setenv("XDG_CACHE_HOME", str(config.cache.mkdir("compiled")))
            keep_compiled_code()
        # The traced programs would not notice a test's patches.
        keep_programs_in(None)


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


@pytest.fixture
def as_users_compile(monkeypatch):
    """Optimised code rounds in another order, so the main tests of soundness run on it."""
    monkeypatch.delenv("ZONOJAX_COMPILE", raising=False)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Each compiled kernel takes memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
