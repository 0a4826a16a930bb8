"""The user's folder for what zonojax keeps between runs."""

import os
import stat
from pathlib import Path


def made(named: str = "") -> Path:
    """That folder, or the one named. It is made if it is not there."""
    folder = Path(
        named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "zonojax")
    )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def is_private(status: os.stat_result) -> bool:
    """Whether nobody else can write to this file or folder. Windows has no such bits to read."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
