"""Builds the native kernels into the wheel. If that fails, the wheel has the JAX ones alone."""

import runpy
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags

NATIVE = "zonojax/maths/kernels/native"


def _platform_tag() -> str:
    """This machine's own tag, and none of those that promise to suit other Linux systems."""
    return next(tag for tag in tags.platform_tags() if not tag.startswith(("many", "musl")))


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = Path(self.root, NATIVE)
        builder = runpy.run_path(str(sources / "build.py"))
        self._scratch = tempfile.TemporaryDirectory()
        scratch = Path(self._scratch.name)
        try:
            files = builder["build"](scratch)
            build_data.update(pure_python=False, tag=f"py3-none-{_platform_tag()}")
        except builder["BuildError"] as error:
            self.app.display_warning(f"zonojax's native kernels were not built: {error}")
            if isinstance(error, builder["NoCompilerError"]):
                return
            files = [scratch / builder["FAILURE"]]
            files[0].write_text(str(error), "utf-8")
        if version != "editable":
            build_data["force_include"] |= {str(file): f"{NATIVE}/{file.name}" for file in files}
        if files:
            # Python that is started in the clone imports the clone, whatever is installed.
            with suppress(OSError):
                builder["install"](files, sources)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
