"""A closed loop: the controller, the limits, and the proofs that they are kept."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from zonojax.core.control.controller import Controller, law_of
from zonojax.core.control.following import MOST_ROWS
from zonojax.core.control.law import Law
from zonojax.core.control.limits import FAR, Limits, check_start
from zonojax.core.control.tubes import STRETCHES, Reachable, Tubes, tubes_of
from zonojax.core.gains.forecast import Context, Forecast
from zonojax.core.systems.delayed_start import initial_set_of
from zonojax.core.systems.instant import Instant
from zonojax.core.systems.model import Model
from zonojax.core.systems.plant import Plant
from zonojax.errors import InputError, inside
from zonojax.maths.numerics.pytrees import as_bytes, require_values, stack, take
from zonojax.maths.sets.input_bounds import InputBounds
from zonojax.maths.sets.input_sets import InputSet, Polytope
from zonojax.maths.sets.zonotope import Zonotope
from zonojax.size_limits import check_limit


class Certificates(NamedTuple):
    """Tubes of some signals, for each mode and each cover, and the ends that those must keep to."""

    # Each signal in terms of the true outputs, the states and the inputs.
    watched: Float[Array, "signals p+n+m"]
    ends: Float[Array, "2 signals"]
    of_models: Tubes
    of_covers: Tubes | None
    # For each mode, or for its cover if it has one.
    reachable: Reachable


class Loop(eqx.Module):
    """A controller with its saturation, and perhaps limits.

    Attributes:
        limits: the lower and upper limits of the true outputs and then the states.
        certificates: None if there are no limits, or none can be promised.
    """

    law: Law
    bounds: InputBounds | None
    limits: Float[Array, "2 outputs+states"] | None
    certificates: Certificates | None

    @classmethod
    def of(
        cls,
        plant: Plant,
        controller: object,
        limits: object,
        inputs: InputSet | None,
        models: Model,
        covers: Model | None,
    ) -> "Loop":
        """The loop around these stacked models. With no controller, the input stays at u₀."""
        with inside("controller"):
            law = law_of(Controller() if controller is None else Controller.of(controller), plant)
        polytope = inputs if isinstance(inputs, Polytope) and plant.sizes[1] > 1 else None
        require_values("inputs: saturating several inputs to a box or polytope", polytope)
        bounds = None if inputs is None else InputBounds.of(inputs)
        if polytope and bounds and not (polytope.is_box or bounds.facets.size):
            raise InputError(
                "inputs: a closed loop cannot saturate to this set. Give a box or a ball."
            )
        if limits is None:
            return cls(law, bounds, None, None)
        states, _, outputs = plant.sizes
        initial_set = initial_set_of(plant, models, covers)
        with inside("limits"):
            require_values("their proof", limits, law, bounds, models, covers, initial_set)
            ends = Limits.of(limits).ends(outputs, states)
            # The delay lines have no limits.
            ends = np.hstack([ends, np.tile([[-FAR], [FAR]], models.sizes[0] - states)])
            check_start(ends, take(models, 0), initial_set)
        loop = cls(law, bounds, ends, None)  # type: ignore[arg-type]
        if reason_for_no_promise(loop, models) or (np.abs(ends) == FAR).all():
            return loop
        certificates = _certificates(loop, initial_set, models, covers)
        return dataclasses.replace(loop, certificates=certificates)

    def limits_an_output(self, outputs: int) -> bool:
        """Whether it has a proof in which one of the plant's outputs is limited."""
        is_proved = self.certificates is not None
        return is_proved and bool(np.any(np.abs(np.asarray(self.limits)[:, :outputs]) < FAR))

    def saturated(self, input: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        """The input as the actuators apply it."""
        return input if self.bounds is None else self.bounds.saturated(input)

    def for_observers(self, modes: Sequence[int], follow_covers: np.ndarray) -> "Loop":
        """The loop for a bank with an observer for each of these modes."""
        if (own := self.certificates) is None:
            return self
        tubes, covers = take(own.of_models, np.array(modes)), None
        if own.of_covers is not None:
            pairs = zip(take(own.of_covers, np.array(modes)), tubes)
            covers = Tubes(*(np.where(follow_covers, a.T, b.T).T for a, b in pairs))  # type: ignore[arg-type]
        return dataclasses.replace(
            self, certificates=own._replace(of_models=tubes, of_covers=covers)
        )


def reason_for_no_promise(loop: Loop, models: Model) -> str:
    """Why no limit can be promised, or else an empty string."""
    if loop.law.function is not None:
        return "the controller is your own function"
    if models.maps is not None:
        return "the plant is nonlinear"
    if models.has_gaps:
        return "read_every or lost leaves the controller without samples"
    return "" if models.D is None else "the plant has feedthrough"


def _watched(
    loop: Loop,
) -> tuple[Float[np.ndarray, "signals p+n+m"], Float[np.ndarray, "2 signals"]]:
    """The limited signals, and those that keep the controller out of saturation; and their ends."""
    limits = np.asarray(loop.limits)
    inputs = len(loop.law.operating_input)
    of_plant, of_inputs = np.split(np.eye(limits.shape[1] + inputs), [limits.shape[1]])
    limited = (np.abs(limits) < FAR).any(axis=0)
    if (bounds := loop.bounds) is None:
        return of_plant[limited], limits[:, limited]
    # A ball is stood for by the box inside it.
    shrunk = 1 if bounds.radius is None else inputs**-0.5
    box = bounds.center + shrunk * (np.array([bounds.lower, bounds.upper]) - bounds.center)
    facets = np.array([np.full(len(bounds.facets), -FAR), 1 + bounds.facets @ bounds.center])
    rows = np.vstack([of_plant[limited], of_inputs, bounds.facets @ of_inputs])
    return rows, np.hstack([limits[:, limited], box, facets])


def _certificates(
    loop: Loop, initial_set: Zonotope, models: Model, covers: Model | None
) -> Certificates:
    watched, ends = _watched(loop)
    modes = len(models.bias)
    rows = min(len(loop.law.references), MOST_ROWS)
    with inside("limits"):
        check_limit(
            "numbers in a study's tables",
            modes * rows * 2 * STRETCHES * len(watched),
            "Use a shorter reference or feedforward, or limit fewer signals.",
        )
    probes = np.ones(len(loop.law.operating_input))
    if loop.bounds is not None:
        probes = np.asarray(loop.bounds.upper - loop.bounds.lower) / 2
    known: dict[bytes, tuple[Tubes, Reachable]] = {}

    def proved(stacked: Model) -> tuple[Tubes, Reachable]:
        each = [take(stacked, mode).over_all_parameters() for mode in range(modes)]
        for key, model in zip(keys := list(map(as_bytes, each)), each):
            if key not in known:
                known[key] = tubes_of(model, loop.law, watched, initial_set, probes)
        return stack([known[key] for key in keys])

    of_models, reachable = proved(models)
    of_covers = None
    if covers is not None:
        of_covers, reachable = proved(covers)
    return Certificates(watched, ends, of_models, of_covers, reachable)  # type: ignore[arg-type]


class ControlStep(NamedTuple):
    """One step of a loop, up to the choice of its input."""

    loop: Loop
    state: PyTree
    error: Float[Array, " outputs"]
    # The controller's output, and that output saturated: the input if nothing is added.
    asked: Float[Array, " inputs"]
    alone: Float[Array, " inputs"]
    # Draws admissible inputs, one a row, towards `alone` until they keep the limits.
    safe: Callable[[Array], Array] = lambda inputs: inputs

    @classmethod
    def of(
        cls, loop: Loop, state: PyTree, error: Float[Array, " outputs"], step: Int[Array, ""] | int
    ) -> "ControlStep":
        """The step from this state of the controller, with no filter."""
        asked = loop.law.output(state, error, step)
        return cls(loop, state, error, asked, loop.saturated(asked))

    def with_probe(self, probe: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        """The controller's output and a probe, which counts from the operating point, saturated."""
        return self.loop.saturated(self.asked + (probe - self.loop.law.operating_input))

    def forecast(self, estimate: Zonotope, now: Instant, context: Context = Context()) -> Forecast:
        """One mode's forecast if nothing is added."""
        now = eqx.tree_at(lambda at: at.input, now, self.alone)
        return Forecast.of(estimate, now, context=context)


def effect_of_a_move(
    model: Model, law: Law
) -> tuple[Float[Array, "z inputs"], Float[Array, "z inputs"]]:
    """A move d of the input moves the next z by effect d ± leeway |d|."""
    gain = model.actuator_gain
    effect = jnp.vstack([model.B.center * gain.center, law.B_applied])
    units = jnp.eye(effect.shape[1], dtype=effect.dtype)
    box = model.state_box(None, units * gain.magnitude, units)
    spread = jnp.abs(model.B.center) * gain.spread + jnp.transpose(box)
    leeway = jnp.pad(spread, ((0, len(law.A)), (0, 0))) + 1e-4 * jnp.abs(effect)
    return effect, leeway
