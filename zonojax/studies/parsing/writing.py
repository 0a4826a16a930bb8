"""Writing files so that a crash leaves no half of one, and nothing is overwritten."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from zonojax.errors import InputError, RunError, unknown

FORMATS = ("png", "pdf", "svg")


@contextmanager
def replacing(path: Path, mode: str = "w") -> Iterator[IO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open(
            mode, **({} if "b" in mode else {"encoding": "utf-8", "newline": ""})
        ) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise RunError(
            f"{path} cannot be written ({error.strerror}). "
            "Mend that and run the same command again."
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def refuse_to_overwrite(path: Path) -> None:
    """Stop before any work is done if the output would replace a file."""
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name, or delete it.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written. Choose another folder.")


def has_locks(folder: Path) -> bool:
    """Whether the folder's file system has `flock`. Some of those on clusters and drives do not."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def figure_format(path: Path) -> str:
    """The format that a figure's name asks for."""
    if path.suffix[1:].lower() not in FORMATS:
        raise unknown("figure format", path.suffix[1:], FORMATS)
    return path.suffix[1:].lower()
