"""Decides whether a kernel that is lowered for CUDA gets its own code, or its twin.

Where the process has a GPU, a program must first have matched the CPU's kernel on it. After one has
not, none is used.
"""

import threading
import warnings
from contextlib import suppress
from pathlib import Path

import jax

from zonojax.maths.kernels.native import cache_folder
from zonojax.maths.kernels.native.cuda import machine, nvrtc
from zonojax.maths.kernels.native.cuda.checker import Checker
from zonojax.maths.kernels.native.cuda.forms import Form
from zonojax.maths.kernels.native.cuda.nvrtc import Program
from zonojax.maths.kernels.native.library import SWITCH, chosen_kernels
from zonojax.wording import counted

# XLA's call for PTX came with this release.
_OLDEST_JAX = (0, 8, 0)
_MISMATCH = "mismatch"


def _lacking() -> str:
    if jax.__version_info__ < _OLDEST_JAX:
        return "they need jax {}.{} or later".format(*_OLDEST_JAX)
    if any(machine.capability(gpu) < nvrtc.OLDEST_GPU for gpu in machine.gpus()):
        return "they need a T4 or a later GPU"
    if not nvrtc.version():
        return "NVRTC is missing. To get it: pip install nvidia-cuda-nvrtc-cu12"
    return ""


def _record(name: str) -> Path | None:
    """The file that remembers a finding on this machine, if there is a safe place for one."""
    if machine.gpus() and (identity := machine.identity()):
        with suppress(OSError, RuntimeError):
            folder = cache_folder.made()
            if cache_folder.is_private(folder.stat()):
                return folder / f"self-check-{identity}-{name}"
    return None


def _recall(name: str) -> str | None:
    with suppress(OSError):
        if path := _record(name):
            return path.read_text("utf-8", "replace")
    return None


def _remember(name: str, text: str) -> None:
    with suppress(OSError):
        if path := _record(name):
            path.write_text(text, "utf-8")


def _forget(pattern: str) -> None:
    with suppress(OSError):
        if path := _record(pattern):
            for found in path.parent.glob(path.name):
                found.unlink()


class CudaPath:
    """What this process has found out about the CUDA kernels."""

    def __init__(self) -> None:
        self._checker = Checker()
        self._lock = threading.RLock()
        self._passed: set[Form] = set()
        self._problem: str | None = None
        self._has_warned = False
        self._recalls = True

    def problem(self) -> str:
        """Why they cannot be used, if they cannot."""
        if self._problem is None:
            with self._lock:
                mismatch = _recall(_MISMATCH) if self._recalls else None
                self._problem = self._problem or _lacking() or mismatch or ""
        return self._problem

    def is_open(self) -> bool:
        """Whether code that is lowered for CUDA now may get them."""
        return chosen_kernels() != "jax" and not self.problem()

    def warn_once(self) -> None:
        """Say why the twins are used, unless the user has asked for them."""
        if chosen_kernels() == "jax" or not self.problem() or self._has_warned:
            return
        self._has_warned = True
        warnings.warn(
            f"the CUDA kernels are not used, as {self.problem()}. Their slower twins in JAX run "
            f"instead, with the same guarantee. {SWITCH}=jax chooses those without this message.",
            stacklevel=2,
        )

    def program(self, form: Form) -> Program | None:
        """The form's program, or None if its twin must run."""
        found = None
        if form.suits_a_warp() and self.is_open():
            try:
                found = nvrtc.compiled(form)
            except nvrtc.CompileError as error:
                self._problem = f"{form} did not compile: {str(error).splitlines()[0]}"
        if found and machine.gpus() and not self._passes(found):
            found = None
        self.warn_once()
        return found

    def _passes(self, program: Program) -> bool:
        form = program.form
        with self._lock:
            if self.problem():
                return False
            if form in self._passed or (self._recalls and _recall(form.name) == str(form)):
                self._passed.add(form)
                return True
            finding = self._checker.check(
                program, [gpu.local_hardware_id for gpu in machine.gpus()]
            )
            if finding.is_mismatch:
                self._problem = f"{form} differs from the CPU's on this GPU: {finding.problem}"
                _forget("*")
                _remember(_MISMATCH, self._problem)
            elif finding.problem:
                self._problem = f"the self-check of {form} failed: {finding.problem}"
            else:
                self._passed.add(form)
                _remember(form.name, str(form))
            return not finding.problem

    def check_afresh(self) -> None:
        """Forget what earlier processes have found, so that each program is checked again."""
        with self._lock:
            self._recalls, self._problem = False, None
            _forget(_MISMATCH)

    def report(self) -> str:
        """The state of the self-check, in words."""
        if chosen_kernels() == "jax":
            return f"not run, as {SWITCH} is jax"
        if self.problem():
            return f"the CUDA kernels are not used, as {self.problem()}"
        kernels = ", ".join(sorted({form.kernel for form in self._passed}))
        return f"passed by {counted(len(self._passed), 'program')} ({kernels})"


CUDA = CudaPath()
