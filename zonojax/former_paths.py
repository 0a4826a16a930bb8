"""Keeps the import paths of earlier releases working, such as `zonojax.gains.base`."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# The folder in which each former one now lies.
_GROUPS = {
    "maths": "affine kernels numerics relations runtime sets",
    "core": "control diagnosis gains observers statistical systems",
    "studies": "analysis design exact methods parsing verification",
    "logs": "fitting monitoring",
    "command": "cli files plot tasks",
}
_MOVED = {name: f"{group}.{name}" for group, names in _GROUPS.items() for name in names.split()}
_MOVED |= {"study": "studies.trials", "logs": "logs.reading"}


def _present_name(name: str) -> str | None:
    parts = re.fullmatch(r"zonojax\.(?!logs\.reading)(\w+)(.*)", name)
    return f"zonojax.{_MOVED[parts[1]]}{parts[2]}" if parts and parts[1] in _MOVED else None


class FormerPaths:
    """An importer that is asked last, and answers only for modules of ours that have moved."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        present = _present_name(name)
        try:
            found = importlib.util.find_spec(present) if present else None
        except ModuleNotFoundError:
            found = None
        if found is None:
            return None
        is_package = found.submodule_search_locations is not None
        return ModuleSpec(name, self, origin=present, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = importlib.import_module(str(_present_name(module.__name__)))
        if hasattr(present, "__path__"):
            # A package stays a shell with no folder, or its files would be loaded a second time.
            vars(module).update(__doc__=present.__doc__, __file__=present.__file__)
            vars(module).update(__getattr__=present.__getattribute__, __dir__=present.__dir__)
        else:
            sys.modules[module.__name__] = present
