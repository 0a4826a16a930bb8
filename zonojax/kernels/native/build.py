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
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
# The rounding bounds assume IEEE arithmetic, so CXXFLAGS, which may ask for fast-math, is not read.
_FLAGS = ("-std=c++17", "-O3", "-DNDEBUG", "-shared", "-fPIC", "-fvisibility=hidden")
_VARIANTS = {"portable": (), "avx2": ("-mavx2", "-mfma")}


class BuildError(Exception):
    """There is no compiler, or it failed."""


def library_name(variant: str) -> str:
    """The file of one build. The name follows the sources, so that a stale one is never loaded."""
    files = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")])
    digest = hashlib.sha256("".join(path.read_text("utf-8") for path in files).encode())
    return f"kernels-{digest.hexdigest()[:10]}-{variant}.so"


def _compiler() -> list[str]:
    if named := os.environ.get("CXX"):
        return shlex.split(named)
    for name in ("c++", "g++", "clang++"):
        if found := shutil.which(name):
            return [found]
    raise BuildError("no C++ compiler was found")


def _headers() -> Path:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("jaxlib, which has XLA's headers, is not installed")
    return Path(jaxlib.origin).with_name("include")


def build(folder: Path, flags: Sequence[str] = ()) -> list[Path]:
    """Compile a library for any processor of this kind and, on x86-64, one for AVX2."""
    command = [*_compiler(), *_FLAGS, *flags, "-isystem", _headers(), SOURCES / "kernels.cc"]

    def compile_variant(variant: str) -> Path:
        library = folder / library_name(variant)
        words = list(map(str, [*command, *_VARIANTS[variant], "-o", library]))
        try:
            done = subprocess.run(words, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise BuildError(f"{words[0]} cannot be run ({error.strerror})") from None
        if done.returncode or not library.exists():
            raise BuildError(f"{words[0]} failed.\n{done.stderr}")
        return library

    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    with ThreadPoolExecutor() as pool:
        return list(pool.map(compile_variant, _VARIANTS if on_x86 else ["portable"]))


if __name__ == "__main__":
    try:
        built = build(SOURCES, sys.argv[1:])
    except BuildError as error:
        sys.exit(f"error: {error}")
    for stale in set(SOURCES.glob("kernels-*.so")) - set(built):
        stale.unlink()
