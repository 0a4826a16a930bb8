"""Settings for the whole process, which only the command may make."""

import gc
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager


def configure() -> None:
    """Draw without a screen, share the GPU, and cache compiled code."""
    # Imports and tracing make millions of objects that stay, and each collection walks them all.
    gc.set_threshold(1_000_000, 20, 20)
    import jax

    from zonojax.command.cli.cache_folder import keep_compiled_code

    os.environ.setdefault("MPLBACKEND", "agg")
    # JAX would take three quarters of a GPU's memory, which a notebook or a colleague may need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    keep_compiled_code()
    # Logs and analyses run on the CPU, whichever device was asked for.
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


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
