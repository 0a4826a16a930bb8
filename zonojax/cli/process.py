"""Settings for the whole process, which only the command may make."""

import gc
import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from zonojax.cli.cache_folder import keep_compiled_code


def configure() -> None:
    """Draw without a screen, print in any locale, share the GPU, and cache compiled code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "agg")
    # JAX would take three quarters of a GPU's memory, which a notebook or a colleague may need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    keep_compiled_code()
    # Logs and analyses run on the CPU, whichever device was asked for.
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
    # Tracing makes millions of objects, and each full collection would walk all the imports too.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


class Terminated(KeyboardInterrupt):
    """SIGTERM, with which a scheduler ends a job."""


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Let SIGTERM end the block as Ctrl-C does, which frees the results folder."""

    def terminate(*_: object) -> None:
        raise Terminated

    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
