"""Reading users' files as text."""

import codecs
from pathlib import Path

from zonojax.errors import InputError
from zonojax.size_limits import check_limit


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
