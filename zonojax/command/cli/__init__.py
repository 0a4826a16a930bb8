"""The `zonojax` command. Start with commands.py.

Nothing here imports JAX until a command runs, so that `--help` and `list` answer at once.
"""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence

from zonojax.command.cli.commands import parser
from zonojax.command.cli.process import Terminated, configure
from zonojax.errors import InputError, RunError

_RESUMES = {
    "run": " The same command resumes the run.",
    "tune": " The same command resumes the tuning.",
}


def execute(argv: Sequence[str] | None = None, prepare: Callable[[], None] = lambda: None) -> int:
    """Carry out a command line, and return its exit code. One that needs JAX calls `prepare`."""
    arguments, seen = parser().parse_args(argv), set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            if arguments.computes:
                prepare()
            return arguments.action(arguments) or 0
        except (InputError, RunError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interruption:
            resumes = _RESUMES.get(arguments.command, "")
            print(f"\nInterrupted.{resumes}", file=sys.stderr)
            return 143 if isinstance(interruption, Terminated) else 130


def main() -> None:
    """The command's entry point."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Print in any locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = execute(prepare=configure)
        sys.stdout.flush()
    except BrokenPipeError:
        code = 141
    if code or "jax" not in sys.modules or not sys.modules["jax"].distributed.is_initialized():
        # Do not wait for blocks that are still running or for a host that is gone, nor for half a
        # second while Python takes its modules apart.
        sys.stderr.flush()
        os._exit(code)
