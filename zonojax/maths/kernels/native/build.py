"""Compiles the C++ kernels. Run it to rebuild them in place; further arguments go to the compiler.

The wheel's build runs this file on its own, so it imports nothing from zonojax.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
# The rounding bounds assume IEEE arithmetic, so CXXFLAGS, which may ask for fast-math, is not read.
_FLAGS = ("-std=c++17", "-O3", "-DNDEBUG", "-shared", "-fvisibility=hidden")
_VARIANTS = {"portable": (), "avx2": ("-mavx2", "-mfma")}
# Where a build that failed leaves the compiler's message, which installers hide.
FAILURE = "build-failure.txt"


class BuildError(Exception):
    """There is no compiler, or it failed."""


class NoCompilerError(BuildError):
    """There is no compiler."""


def library_name(variant: str) -> str:
    """The file of one build. The name follows the sources, so that a stale one is never loaded."""
    files = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")])
    digest = hashlib.sha256("".join(path.read_text("utf-8") for path in files).encode())
    suffix = "dll" if sys.platform == "win32" else "so"
    return f"kernels-{digest.hexdigest()[:10]}-{variant}.{suffix}"


def _compiler() -> list[str]:
    if named := os.environ.get("CXX"):
        if os.path.isfile(named):  # noqa: PTH113 (a path with spaces needs no quotes)
            return [named]
        if sys.platform == "win32":  # There a backslash escapes nothing.
            return [word.strip('"') for word in shlex.split(named, posix=False)]
        return shlex.split(named)
    for name in ("c++", "g++", "clang++"):
        if found := shutil.which(name):
            return [found]
    raise NoCompilerError("no C++ compiler was found")


def _headers() -> Path:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, which has XLA's headers, is not installed")
    return Path(jaxlib.origin).with_name("include")


def _platform_flags() -> list[str]:
    if sys.platform == "win32":  # Python would not find MinGW's own libraries.
        return ["-static"]
    if sys.platform == "darwin":  # Python may be running under Rosetta.
        return ["-fPIC", "-arch", platform.machine()]
    return ["-fPIC"]


def _variants() -> list[str]:
    # On Windows, GCC puts AVX registers at addresses that are not aligned for them.
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return list(_VARIANTS) if on_x86 and sys.platform != "win32" else ["portable"]


def build(folder: Path, flags: Sequence[str] = ()) -> list[Path]:
    """Compile a library for any processor of this kind and, where that is safe, one for AVX2."""
    command = [*_compiler(), *_FLAGS, *_platform_flags(), *flags]
    command += ["-isystem", str(_headers()), str(SOURCES / "kernels.cc")]

    def compile_variant(variant: str) -> Path:
        library = folder / library_name(variant)
        words = list(map(str, [*command, *_VARIANTS[variant], "-o", library]))
        try:
            done = subprocess.run(words, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise BuildError(f"{words[0]} cannot be run ({error.strerror})") from None
        if done.returncode or not library.exists():
            raise BuildError(f"{words[0]} failed.\n{done.stdout}{done.stderr}".rstrip())
        return library

    with ThreadPoolExecutor() as pool:
        return list(pool.map(compile_variant, _variants()))


def install(files: Sequence[Path], folder: Path) -> None:
    """Put the files of a build in the place of any earlier build's."""
    # A library that is loaded must be replaced, never written over.
    for old in [*folder.glob("kernels-*"), folder / FAILURE]:
        old.unlink(missing_ok=True)
    for file in files:
        shutil.copy(file, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            install(build(Path(scratch), sys.argv[1:]), SOURCES)
        except (BuildError, OSError) as error:
            sys.exit(f"error: {error}")
