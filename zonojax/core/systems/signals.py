"""How a plant's signals travel: their delays, and sensors that round, pause or lose samples."""

import copy
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from zonojax.core.systems.arguments import as_zonotope, shaped
from zonojax.errors import InputError
from zonojax.maths.numerics.pytrees import is_traced, require_values
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit, whole_number

if TYPE_CHECKING:
    from zonojax.core.systems.plant import Plant

CHANNEL_KEYS = ("input_delay", "output_delay", "resolution", "read_every", "lost")
SIGNAL_KEYS = (*CHANNEL_KEYS, "earlier_inputs")


class Channels(NamedTuple):
    """What compiled code has to know of the signals. `states` counts the plant's own."""

    states: int
    input_delay: tuple[int, ...]
    output_delay: tuple[int, ...]
    # For a sampled plant, the input delays again: the lengths of the lines that carry |u|.
    size_delay: tuple[int, ...]
    is_rounded: bool
    has_gaps: bool

    @classmethod
    def of(cls, plant: "Plant") -> "Channels | None":
        """The plant's channels, or None if it has nothing to say of them."""
        if all(getattr(plant, key) is None for key in CHANNEL_KEYS):
            return None
        states, inputs, outputs = plant.sizes
        input_delay = plant.input_delay or (0,) * inputs
        output_delay = plant.output_delay or (0,) * outputs
        size_delay = (0,) * inputs if plant.sampling is None else input_delay
        is_rounded = plant.resolution is not None
        has_gaps = plant.read_every is not None or plant.lost is not None
        return cls(states, input_delay, output_delay, size_delay, is_rounded, has_gaps)

    @property
    def lag(self) -> int:
        """The most steps that the delays put between an input and its reading."""
        return max(self.input_delay, default=0) + max(self.output_delay)


def state_count(plant: "Plant") -> int:
    """The number of states of the plant's models, with those of the delay lines."""
    if (channels := Channels.of(plant)) is None:
        return plant.sizes[0]
    return channels.states + sum(channels.input_delay + channels.output_delay + channels.size_delay)


def _for_each(values: object, name: str, count: int) -> Any:
    """One number for each channel, from as many or from one for all."""
    if count == 0:
        raise InputError(f"{name} needs a plant with an input. Remove it.")
    numbers = shaped(values, name, None)
    if len(numbers) not in (1, count):
        raise InputError(f"{name} has {len(numbers)} numbers. Give {count}, or one for all.")
    return numbers * np.ones(count)


def _steps(values: object, name: str, count: int, least: int) -> tuple[int, ...]:
    require_values(name, values)
    return tuple(whole_number(one, name, least) for one in _for_each(values, name, count))


def _earlier_inputs(plant: "Plant", is_needed: bool) -> Zonotope | None:
    given = plant.earlier_inputs
    if given is None and is_needed:
        raise InputError(
            "with this delay, inputs from before step 0 still show. Give earlier_inputs, a set "
            "that holds them, or 0 if they rested at the operating input."
        )
    if given is None:
        return None
    if plant.input_delay is None and plant.output_delay is None:
        raise InputError("earlier_inputs matters only with a delay. Remove it.")
    bounds = as_zonotope(given, "earlier_inputs", plant.sizes[1], "one for each input")
    return bounds if isinstance(given, Zonotope) else bounds + plant.operating_input


def checked_signals(plant: "Plant") -> dict[str, Any]:
    """The attributes of a plant that are about its signals, with an entry for each channel."""
    states, inputs, outputs = plant.sizes
    checked: dict[str, Any] = {}
    counted = ("input_delay", inputs, 0), ("output_delay", outputs, 0), ("read_every", outputs, 1)
    for name, count, least in counted:
        if getattr(plant, name) is not None:
            checked[name] = _steps(getattr(plant, name), name, count, least)
    check_limit("steps", max(checked.get("read_every", [1])), "Lower read_every.")
    for name, most, mend in ("resolution", np.inf, "0 or more"), ("lost", 1, "shares from 0 to 1"):
        if getattr(plant, name) is not None:
            checked[name] = values = _for_each(getattr(plant, name), name, outputs)
            if not is_traced(values) and np.any((values < 0) | (values > most)):
                raise InputError(f"{name} is {values.tolist()}. Give {mend}.")
    if not is_traced(lost := checked.get("lost", 0)) and np.all(lost == 1):
        warnings.warn("lost is 1 for every output, so a study measures nothing.", stacklevel=4)
    of_inputs = sum(checked.get("input_delay", ()))
    of_outputs = sum(checked.get("output_delay", ()))
    lines = of_inputs * (1 if plant.sampling is None else 2) + of_outputs
    check_limit("states", states + lines, "Each step of a delay is a state. Shorten the delays.")
    if lines and plant.means is not None:
        raise InputError("means do not go with input_delay or output_delay. Remove them.")
    is_needed = bool(of_inputs or (of_outputs and inputs and plant.D is not None))
    return checked | {"earlier_inputs": _earlier_inputs(plant, is_needed)}


def without_signals(plant: "Plant") -> "Plant":
    """The plant between its delays, with sensors that read every step and do not round."""
    bare = copy.copy(plant)
    vars(bare).update(dict.fromkeys(SIGNAL_KEYS))
    return bare
