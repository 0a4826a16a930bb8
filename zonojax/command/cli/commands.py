"""The whole command line. Each command hands over to one task."""

import argparse
import functools

from zonojax.command.cli import browse_commands as browsing
from zonojax.command.cli import log_commands as diagnosing
from zonojax.command.cli import study_commands as simulating
from zonojax.command.cli.arguments import add_command
from zonojax.command.cli.descriptions import FIRST_STEPS, OVERVIEW
from zonojax.version import __version__


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = argparse.ArgumentParser(
        prog="zonojax",
        description=OVERVIEW,
        epilog=FIRST_STEPS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"zonojax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for group in (simulating, diagnosing, browsing):
        group.declare(functools.partial(add_command, commands))
    return top
