"""Reading users' files as text, and writing ours so that a crash leaves no half of one."""

import codecs
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from zonojax.errors import InputError, RunError
from zonojax.limits import check_limit


def read_bytes(path: Path, limited: bool = True) -> bytes:
    """A file's bytes, or the error that says why not."""
    try:
        if limited:
            check_limit(
                "bytes in a study, design or matrix file",
                path.stat().st_size,
                "Check the file's name.",
            )
        return path.read_bytes()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cannot be read ({getattr(error, 'strerror', error)}). Check the path."
        ) from None


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or Windows-1252, less any byte-order mark, with newlines as \\n."""
    head = data[:400]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 4 * head.count(0) > len(head):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file. Save it as UTF-8.")


@contextmanager
def replacing(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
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


def check_format(found: Any, version: int) -> None:
    """Refuse a stored format that is not ours. Only a later one calls for an upgrade."""
    text = str(found).strip()
    if text in (str(version), f"{version}.0"):
        return
    later = text.isdecimal() and int(text[:9]) > version
    mend = "Upgrade zonojax." if later else f"Set it to {version}."
    raise InputError(f"format is {found!r}, and this zonojax reads format {version}. {mend}")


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
