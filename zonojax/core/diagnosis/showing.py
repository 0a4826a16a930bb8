"""How many steps a plant's inputs need to show in its outputs. It is worked out on the host.

A response is what an input that is held at its extreme adds to an output. It is counted in that
output's noise, so no unit matters. It is late if its first step is within the noise, and its second
is over three times as large. Through one state it at most doubles, and through two it grows
fourfold, so a plant that is merely slow or noisy is not late.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from zonojax.core.systems.model import Model
from zonojax.core.systems.points import point_step
from zonojax.maths.numerics.pytrees import take
from zonojax.maths.sets.input_sets import Ball, InputSet

_MOST_STEPS = 50
_LATE_GROWTH = 3
# A response that never reaches this share of the noise is of no use.
_NEGLIGIBLE = 0.01


def _held_inputs(inputs: InputSet) -> Float[np.ndarray, "inputs cases"]:
    """Each input at its upper end with the others at their middle, and then all at their middle."""
    if isinstance(inputs, Ball):
        lower, upper = inputs.center - inputs.radius, inputs.center + inputs.radius
    else:
        lower, upper = inputs.vertices.min(axis=0), inputs.vertices.max(axis=0)
    half = np.asarray(upper - lower) / 2
    return np.asarray(lower + half)[:, None] + np.c_[np.diag(half), 0 * half]


def _as_the_rule_sees(models: Model, mode: int) -> Model:
    """A mode's model in the middle of its schedule. The one-step rule makes no use of a D."""
    model = take(models, mode)
    if model.scheduling is None and model.D is None:
        return model
    return dataclasses.replace(model.over_all_parameters(), D=None)


def _responses(model: Model, start: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
    """Each output's response to each input, from the first step that no delay hides."""
    x: Any = np.tile(start[:, None], held.shape[1])
    for step in itertools.count():
        x, y = point_step(model, x, held)
        if step > model.lag:
            response = y[:, :-1] - y[:, -1:]
            yield np.where(np.abs(response) > 1e-12 * np.abs(y[:, -1:]), response, 0)


def _noise(model: Model) -> Float[np.ndarray, " outputs"]:
    """What the noise and one step's disturbance can add to each output."""
    n = model.sizes[0]
    shared = np.abs(model.shared.generators[:, : model.shared_noises]).sum(axis=1)
    moved = np.abs(model.C.center) @ (model.disturbance.radius + shared[:n])
    return np.maximum(model.noise.radius + shared[n:] + moved, 1e-150)


def _is_late(first: np.ndarray, second: np.ndarray) -> Bool[np.ndarray, " count"]:
    return (first < 1) & (_LATE_GROWTH * first <= second)


def _steps_if_late(sizes: Iterator[np.ndarray], most: int) -> Int[np.ndarray, " count"]:
    """When each late response reaches the noise, or else half of its peak; 0 for the others."""
    seen = [next(sizes), next(sizes)]
    is_late = _is_late(*seen)
    while len(seen) < most and (is_late & (np.max(seen, axis=0) < 1)).any():
        seen.append(next(sizes))
    peaks = np.max(seen, axis=0)
    has_shown = np.array(seen) >= np.where(peaks < 1, peaks / 2, 1)
    return np.where(is_late & (peaks > _NEGLIGIBLE), 1 + has_shown.argmax(axis=0), 0)


def _differences(responses: Sequence[np.ndarray]) -> Float[np.ndarray, "pairs outputs inputs"]:
    first, second = np.triu_indices(len(responses), 1)
    return np.array(responses)[first] - np.array(responses)[second]


def steps_to_show(models: Model, start: np.ndarray, inputs: InputSet, steps: int) -> int:
    """The steps that the inputs need to tell these modes apart, past any delays.

    It is 1 if the one-step rule sees enough. For more, an input or an output must be late, and so
    must the difference between two modes' responses.
    """
    count, most = len(models.bias), min(steps - models.lag, _MOST_STEPS)
    if count < 2 or most < 2:
        return 1
    healthy, held = _as_the_rule_sees(models, 0), _held_inputs(inputs)
    noise = _noise(healthy)[:, None]

    def sizes(responses: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(responses) / noise, posinf=0)

    with np.errstate(all="ignore"):
        plain = map(sizes, _responses(healthy, start, held))
        signals = _steps_if_late((np.r_[own.max(axis=1), own.max(axis=0)] for own in plain), most)
        needed = max(2, int(signals.max()))
        # Where all outputs answer at once, the rule copes with an input that is one step behind.
        if needed == 2 and not signals[: len(noise)].any():
            return 1
        modes = [_as_the_rule_sees(models, mode) for mode in range(count)]
        each = zip(*(_responses(model, start, held) for model in modes))
        pairs = [sizes(_differences(next(each))).max(axis=(1, 2)) for _ in range(needed + 2)]
    is_unseen = _is_late(pairs[0], pairs[1]) & (np.max(pairs, axis=0) > _NEGLIGIBLE**2)
    return needed if is_unseen.any() else 1
