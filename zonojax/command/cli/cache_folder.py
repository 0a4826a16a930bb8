"""The command's folder of compiled code: bounded in size, and healed where an entry is damaged."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from zonojax.maths.kernels.native.cache_folder import is_private, made
from zonojax.maths.runtime.cache import keep_programs_in

_MAX_BYTES = 500_000_000


def _prune(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit.

    JAX's own limit takes a lock for every entry, which some clusters' file systems cannot give.
    """
    statuses = {path: path.stat() for path in folder.iterdir() if path.is_file()}
    used = {path: max(status.st_atime, status.st_mtime) for path, status in statuses.items()}
    room = _MAX_BYTES
    for path in sorted(used, key=used.__getitem__, reverse=True):
        room -= statuses[path].st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that a kill has cut short, and never replaces it. It has no hook."""
    with suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time

        def read_or_delete(key: str, *arguments: Any, **keywords: Any) -> tuple:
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
        folder = made(named)
        if not is_private(folder.stat()):
            # The entries are code that will be run. JAX itself still uses a folder that is named.
            unused = "zonojax keeps no traced programs there" if named else "it is not used"
            mend = "For quicker starts, make it yours alone, as with chmod go-w."
            print(f"Others can write to the cache {folder}, so {unused}. {mend}", file=sys.stderr)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        keep_programs_in(folder)
        _replace_damaged_entries(folder)
        if not named:
            _prune(folder)
