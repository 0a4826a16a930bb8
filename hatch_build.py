"""Builds the native kernels into the wheel. If that fails, the wheel has the JAX ones alone."""

import runpy
import shutil
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = "zonojax/kernels/native"


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = Path(self.root, NATIVE)
        builder = runpy.run_path(str(sources / "build.py"))
        self._scratch = tempfile.TemporaryDirectory()
        try:
            libraries = builder["build"](Path(self._scratch.name))
        except builder["BuildError"] as error:
            self.app.display_warning(f"zonojax's native kernels were not built: {error}")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        for library in libraries:
            if version != "editable":
                build_data["force_include"][str(library)] = f"{NATIVE}/{library.name}"
            # Python that is started in the clone imports the clone, whatever is installed.
            with suppress(OSError):
                (sources / library.name).unlink(missing_ok=True)
                shutil.copy(library, sources)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
