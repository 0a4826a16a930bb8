"""The errors that users can mend, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, and what to change.

    Examples:
        >>> try:
        ...     zj.load_study("four-tank").replace(trials=0)
        ... except zj.InputError as error:
        ...     print(error)
        trials is 0. Give a whole number of 1 or more.
    """


class InfeasibleError(InputError):
    """A design problem has no solution. The message names the condition that fails.

    Examples:
        >>> plant = zj.Plant(2, 1, 0, disturbance=1, noise=1, initial_set=1)  # Not detectable.
        >>> try:
        ...     zj.h_infinity_gain(zj.Nominal.of(zj.Model.of(plant)))
        ... except zj.InfeasibleError:
        ...     print("No gain exists.")
        No gain exists.
    """


class TooLargeError(InputError):
    """A size is past its limit."""


class RunError(RuntimeError):
    """A run stopped early, say on a full disk. What it had finished is kept for a resume.

    Examples:
        >>> try:
        ...     results = zj.run("four-tank", methods=["aafd"], trials=10, out="long-run")
        ... except zj.RunError:
        ...     print("Free some space, and call it again to resume.")
    """


@contextmanager
def inside(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is none of `choices`, with the nearest one as a suggestion."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    listed = ", ".join(by_lower.values()) or "none"
    return InputError(f"unknown {kind} {name!r}.{hint} The choices are: {listed}.")


def exact_solver(module: str) -> ModuleType:
    """Import a solver of the `exact` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module}, which comes with zonojax's `exact` extra. "
            'In a clone of zonojax, run: pip install ".[exact]"'
        ) from None
