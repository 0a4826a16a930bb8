"""Sizes past which zonojax refuses at once, rather than run out of memory or time."""

import math
from typing import Any

from zonojax.errors import InputError, TooLargeError

LIMITS = {
    "states": 200,
    "inputs": 200,
    "outputs": 200,
    "states of a controller": 1_000,
    "signals in a fit": 1_000,
    "modes": 256,
    "constant unknowns": 200,
    "generators": 10_000,
    "steps": 1_000_000,
    "grid cells": 100_000,
    "programs for a grid's groups": 150,
    "trials": 2_000_000_000,
    "skipped samples in a log": 1_000_000,
    "steps in a mean": 256,
    "scalar operations in a function": 200_000,
    "nonlinear operations in a step": 1_000,
    "characters in an expression": 5_000,
    "levels of nesting in an expression": 50,
    "vertices": 100_000,
    "vertices of an input set": 4_096,
    "determinants for a volume": 5_000_000,
    "stacked outputs of a window": 1_000,
    "numbers in one trial's sets": 20_000_000,
    "numbers in a proof of the limits": 2_000_000_000,
    "numbers in a batch of tuning": 1_000_000_000,
    "numbers in a study's tables": 100_000_000,
    "bytes in a study, design or matrix file": 64_000_000,
}


def check_limit(what: str, count: int, mend: str = "") -> None:
    """Refuse a `count` of `what` that is past its limit."""
    if count > LIMITS[what]:
        shown = f"{count:,}" if count < 10**15 else f"over 10^{len(str(count)) - 1}"
        raise TooLargeError(
            f"too many {what}: {shown}, and the limit is {LIMITS[what]:,}. {mend or 'Use fewer.'}"
        )


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, or the error that says what `name` should be."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value != int(value) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of {least} or more.")
    return int(value)
