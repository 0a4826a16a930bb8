"""The `zonojax` command. Start with commands.py."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from zonojax.cli.cluster import join_hosts
from zonojax.cli.commands import parser
from zonojax.cli.process import Terminated, configure
from zonojax.errors import InputError, RunError


def execute(argv: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return its exit code."""
    arguments, seen = parser().parse_args(argv), set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            with join_hosts(arguments):
                return arguments.action(arguments) or 0
        except (InputError, RunError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interruption:
            resumes = " The same command resumes the run." if arguments.command == "run" else ""
            print(f"\nInterrupted.{resumes}", file=sys.stderr)
            return 143 if isinstance(interruption, Terminated) else 130


def main() -> None:
    """The command's entry point."""
    configure()
    try:
        code = execute()
        sys.stdout.flush()
    except BrokenPipeError:
        code = 141
    if code or not jax.distributed.is_initialized():
        # Do not wait for blocks that are still running or for a host that is gone, nor for half a
        # second while Python takes its modules apart.
        sys.stderr.flush()
        os._exit(code)
