"""Settings for the whole process, which only the command may make."""

import argparse
import gc
import io
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

from zonojax.cli.cache_folder import keep_compiled_code
from zonojax.errors import InputError, RunError
from zonojax.study.hosts import LOST

_JOIN_SECONDS = 120


def configure() -> None:
    """Draw without a screen, print in any locale, and keep compiled code between runs."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "agg")
    keep_compiled_code()
    # Logs and analyses run on the CPU, whichever device was asked for.
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
    # Tracing makes millions of objects, and each full collection would walk all the imports too.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def _keep_libraries_off_stdout() -> None:
    """Gloo announces its connections on standard output, which is for results alone."""
    encoding = sys.stdout.encoding
    if sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=encoding, errors="backslashreplace")
        os.dup2(2, 1)


@contextmanager
def _last_words(message: str) -> Iterator[None]:
    """Have a small process print the message if this one dies inside the block.

    When process 0 is lost, JAX's runtime may abort the others before they can say anything.
    """
    script = "import sys; sys.stdin.read() or print(sys.argv[1], file=sys.stderr)"
    command = [sys.executable, "-S", "-c", script, message]
    witness = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        witness.communicate(b"alive")


def join_hosts(arguments: argparse.Namespace) -> AbstractContextManager:
    """Join the other processes of a run that was started by flags or by SLURM's srun.

    Returns the context in which to run.
    """
    if arguments.command != "run":
        return nullcontext()
    flags = (arguments.coordinator, arguments.processes, arguments.process_id)
    by_slurm = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1
    if flags == (None, None, None) and not by_slurm:
        return nullcontext()
    address, count, number = flags
    valid = None not in flags and 0 <= number < count and address.rpartition(":")[2].isdecimal()
    if not by_slurm and not valid:
        raise InputError(
            "give --coordinator HOST:PORT, --processes N, and a --process-id from 0 to N - 1."
        )
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # Without this JAX aborts process 0 too when another is lost.
    jax.config.update("jax_enable_recoverability", True)
    # This service would catch SIGTERM and go on. A run that is ended can be resumed.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(*flags, initialization_timeout=_JOIN_SECONDS)
        _keep_libraries_off_stdout()
    except (RuntimeError, ValueError) as error:
        raise RunError(
            f"the processes could not join ({str(error).splitlines()[0]}). Check --coordinator."
        ) from None
    return _last_words(f"error: {LOST}")
