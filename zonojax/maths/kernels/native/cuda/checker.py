"""Runs the self-check in a process of its own, since a stray address ends a process's GPU work."""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import IO, NamedTuple

from zonojax.maths.kernels.native.cuda.nvrtc import Program

_ARGUMENTS = ("-P", "-m", "zonojax.maths.kernels.self_check")
_MOST_SECONDS = 300.0
# The process takes seconds to start, but holds some of the GPU's memory while it waits.
_IDLE_SECONDS = 45.0


class Finding(NamedTuple):
    """Why a program must not be used, if it must not."""

    problem: str = ""
    # Whether it ran and gave other results than the CPU. Any other problem may be a passing one.
    is_mismatch: bool = False


def _environment(gpus: Sequence[int]) -> dict[str, str]:
    own = {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path),  # noqa: PTH100
        "JAX_PLATFORMS": "cuda,cpu",
        "JAX_CUDA_VISIBLE_DEVICES": ",".join(map(str, gpus)),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        # The test data hold NaN on purpose.
        "JAX_DEBUG_NANS": "false",
        "JAX_DEBUG_INFS": "false",
        "JAX_DISABLE_JIT": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    return os.environ | own


def _start(gpus: Sequence[int]) -> tuple[subprocess.Popen, IO[bytes]]:
    """The process, and the file of its errors."""
    with ExitStack() as unless_started:
        log = unless_started.enter_context(tempfile.TemporaryFile())
        process = subprocess.Popen(
            [sys.executable, *_ARGUMENTS],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=_environment(gpus),
            # Ctrl-C must not reach it. It ends when its input does.
            start_new_session=True,
        )
        unless_started.pop_all()
    return process, log


class Checker:
    """Starts the process when a program needs it, and ends it when none has for a while."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen, IO[bytes]] | None = None
        self._idle: threading.Timer | None = None
        self._lock = threading.RLock()
        atexit.register(self._kill)

    def check(self, program: Program, gpus: Sequence[int]) -> Finding:
        """What the check finds on the GPUs of these numbers. It raises nothing but an interrupt."""
        with self._lock:
            if self._idle is not None:
                self._idle.cancel()
            try:
                finding = self._ask(program, gpus)
            except Exception as error:  # An embedded Python may have no executable, for one.
                finding = Finding(f"its process did not start ({error})")
            except BaseException:  # A late answer must never be taken for the next program's.
                self.close()
                raise
            if finding.problem:
                self.close()
            else:
                self._idle = _later(_IDLE_SECONDS, self.close)
            return finding

    def _ask(self, program: Program, gpus: Sequence[int]) -> Finding:
        if self._running is not None and self._running[0].poll() is not None:
            self.close()
        self._running = self._running or _start(gpus)
        process, log = self._running
        assert process.stdin is not None and process.stdout is not None
        started = time.monotonic()
        deadline = _later(_MOST_SECONDS, process.kill)
        try:
            with suppress(OSError):  # It has ended, which the reading will show.
                process.stdin.write(pickle.dumps(program))
                process.stdin.flush()
            # A library may print there too.
            for line in process.stdout:
                _, marker, answer = line.decode(errors="replace").partition(program.form.name + ":")
                if marker:
                    return _finding(answer.strip())
            code = process.wait()
        finally:
            deadline.cancel()
        if time.monotonic() - started >= _MOST_SECONDS:
            return Finding(f"it did not end within {_MOST_SECONDS:.0f} s")
        log.seek(0)
        said = log.read().decode(errors="replace").strip().splitlines()[-1:]
        return Finding(": ".join([f"its process ended with code {code}", *said])[:400])

    def _kill(self) -> None:
        if running := self._running:
            running[0].kill()

    def close(self) -> None:
        """End the process."""
        with self._lock:
            if self._running is None:
                return
            self._kill()
            process, log = self._running
            self._running = None
            with suppress(OSError, ValueError, subprocess.TimeoutExpired):
                process.communicate(timeout=5)
            log.close()


def answer(program: Program, finding: Finding) -> str:
    """The line with which the process answers."""
    word = "passed" if not finding.problem else "mismatch" if finding.is_mismatch else "error"
    return f"\n{program.form.name}:{word} {' '.join(finding.problem.split())[:400]}"


def _finding(answer: str) -> Finding:
    word, _, problem = answer.partition(" ")
    return Finding() if word == "passed" else Finding(problem or word, word == "mismatch")


def _later(seconds: float, action: Callable[[], None]) -> threading.Timer:
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
    return timer
