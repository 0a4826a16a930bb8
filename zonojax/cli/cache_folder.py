"""The command's folder of compiled code: bounded in size, and healed where an entry is damaged."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from zonojax.files.text import has_locks
from zonojax.kernels.cache import keep_programs_in

_MAX_BYTES = 500_000_000


def _prune(folder: Path, pattern: str, most_bytes: int) -> None:
    """Delete the oldest of these files until the rest fit."""
    entries = sorted(
        ((path.stat(), path) for path in folder.glob(pattern)), key=lambda e: -e[0].st_mtime
    )
    for status, path in entries:
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)


def _bound(folder: Path) -> None:
    _prune(folder, "*.program", _MAX_BYTES // 10)
    if not has_locks(folder):
        # JAX's own limit takes a lock for every entry, which a killed run would leave behind.
        _prune(folder, "*-cache", _MAX_BYTES)
        return
    # Its eviction fails on an entry that was written with no limit, and so has no time of use.
    for entry in folder.glob("*-cache"):
        used = entry.with_name(f"{entry.name.removesuffix('-cache')}-atime")
        if not used.exists():
            used.write_bytes(time.time_ns().to_bytes(8, "little"))
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that a kill has cut short, and never replaces it. It has no hook."""
    with suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time

        def read_or_delete(key: str, *arguments: Any, **keywords: Any) -> Any:
            try:
                return read(key, *arguments, **keywords)
            except Exception:  # Decompressing and loading have many errors.
                (folder / f"{key}-cache").unlink(missing_ok=True)
                return None, None

        compilation_cache.get_executable_and_time = read_or_delete  # type: ignore[assignment]


def keep_compiled_code() -> None:
    """Turn the caches on. A folder that the user names is the user's to bound."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if "://" in named:
        return
    with suppress(OSError, RuntimeError):  # With no home folder to write to, compile each time.
        folder = Path(
            named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "zonojax")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        keep_programs_in(folder)
        _replace_damaged_entries(folder)
        if not named:
            _bound(folder)
