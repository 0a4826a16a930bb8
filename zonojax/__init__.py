"""Set-based fault diagnosis with zonotopes, batched and differentiable in JAX.

api.py lists the exports. They are loaded on first use, so that `zonojax --help` needs no JAX.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from zonojax.former_paths import FormerPaths
from zonojax.version import __version__

sys.meta_path.append(FormerPaths())

if TYPE_CHECKING:
    from zonojax.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            api = vars(importlib.import_module("zonojax.api"))
            exports = {key: value for key, value in api.items() if not key.startswith("_")}
            globals().update(exports, __all__=["__version__", *exports])
        if name not in globals():
            raise AttributeError(f"module 'zonojax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
